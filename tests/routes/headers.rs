//! Header edits: formats, patterns and replacements.

use base64::{Engine, prelude::BASE64_STANDARD};

use crate::*;

#[test]
fn a_format_is_filled_in_and_removes_the_clients_copies() {
    let server = HttpServer::start("a");
    let (lb, front) = (Setup::new("http").top(LOG).server(&server))
        .listener("request_headers.set.X-Url.format = '{{{scheme}://{host}:{port}}} {client_ip}'")
        .listener("request_headers.set.X-Id.format = '{request_id}'")
        .listener("request_headers.set.X-Cert.format = '{client_cert}'")
        .listener("response_headers.set.X-Id.format = '{request_id}'")
        .start();
    let forged = [
        ("Host", "A.test:1"),
        ("X_Cert", "1"),
        ("x-cert", "2"),
        ("X-Id", "3"),
        ("x_id", "4"),
    ];
    let response = get_with(front, "/first", &forged);
    let (seen, id) = (server.last_request(), response.header("X-Id").unwrap());
    let url = format!("{{http://a.test:{}}} 127.0.0.1", front.port());
    assert_eq!(
        (seen.all("X-Url"), seen.all("X-Id")),
        (vec![&*url], vec![id])
    );
    assert_eq!(
        ["X_Cert", "X-Cert", "X_Id"].map(|name| seen.header(name)),
        [None; 3]
    );
    assert_eq!(
        (id.len(), &logged(&lb, "/first")["request_id"]),
        (32, &id.into())
    );

    let response = get_with(front, "/", &[("Host", "a'b;c=d")]);
    assert_ne!(response.header("X-Id"), Some(id));
    assert!(
        server
            .last_request()
            .header("X-Url")
            .unwrap()
            .starts_with("{http://:")
    );
}

#[test]
fn a_format_passes_the_clients_certificate_on() {
    let (server, cert) = (HttpServer::start("a"), TEST_CA.client("me"));
    let (_lb, front) = (Setup::new("https").server(&server))
        .listener("tls.client_ca = 'ca.pem'")
        .listener("request_headers.set.X-Cert.format = '{scheme} {client_cert}'")
        .start();
    let client = TlsClient::with(&TEST_CA.pem, Some(&cert), rustls::ALL_VERSIONS);
    Conn::new(client.connect(front, "localhost").unwrap()).get("/");
    let wanted = format!("https {}", BASE64_STANDARD.encode(cert.der()));
    assert_eq!(server.last_request().all("X-Cert"), [wanted]);
}

#[test]
fn the_listeners_edits_come_first_and_cover_trailers() {
    let server = HttpServer::start("a");
    let (_lb, front) = (Setup::new("http").server(&server))
        .listener("request_headers = { remove = ['X-Inner-*', 'H*'], set = { A = '1', B = '1', C-D.format = '{port}' } }")
        .listener("routes = { pool = 'back', request_headers.set = { B = '2', X-Inner-Own = '2' } }")
        .start();
    let mut conn = Conn::open(front);
    conn.send(
        "POST / HTTP/1.1\r\nHost: a\r\nx-inner-a: 1\r\nX_Inner_B: 1\r\nX-Inner: 1\r\n\
         Trailer: X-Inner-C, A, C_D, Sum\r\n\
         Transfer-Encoding: chunked\r\n\r\n0\r\nX-Inner-C: 1\r\nA: 0\r\nC_D: 0\r\nSum: 1\r\n\r\n",
    );
    assert_eq!(conn.read_response().unwrap().status, 200);
    let seen = server.last_request();
    let names = [
        "Host",
        "A",
        "B",
        "X-Inner",
        "X-Inner-Own",
        "X-Inner-A",
        "X_Inner_B",
    ];
    assert_eq!(
        names.map(|name| seen.all(name).concat()),
        ["a", "1", "2", "1", "2", "", ""]
    );
    assert_eq!(seen.trailers, [("Sum".to_owned(), "1".to_owned())]);
}

#[test]
fn a_replacement_rewrites_each_line_that_matches() {
    let server = TcpServer::start(|stream| {
        let mut conn = Conn::new(stream);
        conn.read_request()?;
        let headers = [
            ("Location", "http://app:81/a?to=http://app:81/"),
            ("Set-Cookie", "a=1; Path=/app/x"),
            ("Set-Cookie", "b=2"),
            ("Set-Cookie", "c=3; Path=/app/"),
        ];
        conn.try_send(response_bytes(302, &headers, b""))
    });
    let (_lb, front) = (Setup::new("http").server(&server))
        .listener(
            "response_headers.replace = [
                { name = 'location', regex = 'http(://)app:81', with.format = 'https$1{host}' },
                { name = 'Set-Cookie', regex = '(Path=)/app', with = '$1' },
            ]",
        )
        .start();
    let response = get_with(front, "/", &[("Host", "a.test")]);
    assert_eq!(
        response.all("Location"),
        ["https://a.test/a?to=http://app:81/"]
    );
    assert_eq!(
        response.all("Set-Cookie"),
        ["a=1; Path=/x", "b=2", "c=3; Path=/"]
    );
}

#[test]
fn the_listeners_response_headers_are_on_what_evenkeel_generates() {
    let (_lb, front) = (Setup::new("http").server(free_address()))
        .listener("response_headers.set = { A = '1', B.format = '{scheme}{host}' }")
        .listener("routes = [{ path = '/r', redirect.to = '/' }, { path = '/f', respond = {} }]")
        .start();
    for (target, status) in [("/", 502), ("/r", 308), ("/f", 200), ("/a b c", 400)] {
        let response = get(front, target);
        assert_eq!((response.status, response.header("A")), (status, Some("1")));
        assert!(response.header("B").unwrap().starts_with("http"));
    }
}
