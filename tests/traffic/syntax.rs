//! Old and odd spellings of a start line or a field, and text that must not become one.

use crate::support::*;

#[test]
fn folded_response_lines_are_unfolded() {
    let server = answering_once(
        "HTTP/1.1 200 OK\r\nX-Folded: one\r\n two\r\n\tContent-Length: 9\r\n\
         Content-Length: 2\r\n\r\nok",
    );
    let (_lb, front) = Setup::new("http").server(&server).start();
    for response in [get(front, "/"), H2Client::connect(front).get("/")] {
        let words = response.header("x-folded").unwrap().split_whitespace();
        assert_eq!(
            Vec::from_iter(words),
            ["one", "two", "Content-Length:", "9"]
        );
        assert_eq!(response.text(), "ok");
    }
}

#[test]
fn a_reason_phrase_is_passed_on() {
    const STATUSES: [&str; 4] = [
        "200 Fine, thanks",
        "404 OK",
        "599 Odd\tone",
        "201 Made (at last)",
    ];
    let server = scripted_http(|conn, request| {
        let status = STATUSES[request.target[1..].parse::<usize>().unwrap()];
        conn.try_send(format!("HTTP/1.1 {status}\r\nContent-Length: 0\r\n\r\n"))
    });
    let (_lb, front) = Setup::new("http").server(&server).start();
    for (index, status) in STATUSES.iter().enumerate() {
        let mut conn = Conn::open(front);
        conn.send(request_bytes("GET", &format!("/{index}"), &[], b""));
        assert_eq!(conn.read_line().unwrap(), format!("HTTP/1.1 {status}"));
    }
}

#[test]
fn a_status_line_needs_no_reason_phrase() {
    for response in ["HTTP/1.1 204\r\n\r\n", "HTTP/1.1 204 \r\n\r\n"] {
        let server = answering_once(response);
        let (_lb, front) = Setup::new("http").server(&server).start();
        let mut conn = Conn::open(front);
        conn.send(request_bytes("GET", "/", &[], b""));
        assert!(conn.read_line().unwrap().starts_with("HTTP/1.1 204 "));
    }
}

/// The test's own reader takes only CRLF, so this also shows that none is passed on bare.
#[test]
fn lines_that_end_in_a_bare_lf_are_passed_on_with_crlf() {
    let server = scripted_http(|conn, mut request| {
        conn.read_body(&mut request.message)?;
        let (tag, body) = (request.header("x-tag").unwrap_or("none"), request.text());
        conn.try_send(format!(
            "HTTP/1.1 200 OK\nX-Tag: {tag}\nContent-Length: 2\n\n{body}"
        ))
    });
    let (_lb, front) = Setup::new("http").server(&server).start();
    let mut conn = Conn::open(front);
    for sent in [
        "POST / HTTP/1.1\nHost: a\nX-Tag: 1\nContent-Length: 2\n\nok",
        "POST / HTTP/1.1\r\nHost: a\nX-Tag: 1\r\nContent-Length: 2\n\r\nok",
        "\r\n\nPOST / HTTP/1.1\nHost: a\r\nX-Tag: 1\nContent-Length: 2\r\n\nok",
    ] {
        conn.send(sent);
        let response = conn.read_response().unwrap();
        assert_eq!(
            (response.header("x-tag"), &*response.text()),
            (Some("1"), "ok")
        );
    }
}

#[test]
fn the_file_cannot_put_cr_lf_or_nul_into_a_header() {
    let setup = Setup::new("http").server(free_address());
    for template in [
        r#"pool = "back", request_headers.set.A = "1@B: 2""#,
        r#"pool = "back", request_headers.set.Host = "a@b""#,
        r#"pool = "back", response_headers.set.A = "1@B: 2""#,
        r#"pool = "back", response_headers.set."A@B" = "1""#,
        r#"redirect.to = "http://a.test/@B""#,
    ] {
        let validate = |text| {
            let route = template.replace('@', text);
            let setup = setup.listener(&format!("routes = [{{ path = '/a', {route} }}]"));
            setup.launch().cli(&["validate"])
        };
        validate("-").success();
        for escape in [r"\r", r"\n", r"\u0000"] {
            println!("{template} with {escape}");
            validate(escape).exits(2);
        }
    }
}

#[test]
fn a_certificate_cannot_put_cr_lf_or_nul_into_a_header() {
    let server = HttpServer::start("a");
    let setup = Setup::new("https").listener("tls.client_ca = 'ca.pem'");
    let (_lb, front) = setup.server(&server).start();
    let cert = TEST_CA.client("me\r\nX-Admin: 1\nX-Admin: 2\0");
    let client = TlsClient::with(&TEST_CA.pem, Some(&cert), rustls::ALL_VERSIONS);
    let mut conn = Conn::new(client.connect(front, "localhost").unwrap());
    assert_eq!(conn.get("/").status, 200);
    let seen = server.last_request();
    assert_eq!(seen.header("x-admin"), None);
    let subject = seen.header("x-client-subject").unwrap();
    assert!(subject.starts_with("CN=me"), "{subject:?}");
    assert!(!subject.contains(['\r', '\n', '\0']), "{subject:?}");
}
