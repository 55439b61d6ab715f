//! How many header fields a message may have, and their order.

use std::sync::LazyLock;

use crate::{assert_own_answer, pairings::*, support::*};

static NAMES: LazyLock<Vec<String>> =
    LazyLock::new(|| (0..1001).map(|nth| format!("x-{nth}")).collect());

fn numbered(count: usize) -> Fields {
    NAMES[..count].iter().map(|name| (&**name, "1")).collect()
}

fn count_numbered(message: &Message) -> usize {
    let numbered = |name: &String| {
        (name.strip_prefix("x-").or(name.strip_prefix("X-")))
            .is_some_and(|n| n.parse::<u32>().is_ok())
    };
    message
        .headers
        .iter()
        .filter(|(name, _)| numbered(name))
        .count()
}

/// Responds with as many fields as `Wanted` says, and with the number that it got as the body.
fn counting_server(version: Version) -> TcpServer {
    responding(version, |request| {
        let wanted = request.header("wanted").map_or(0, |it| it.parse().unwrap());
        (numbered(wanted), count_numbered(request).to_string().into())
    })
}

#[test]
fn hundreds_of_fields_pass_in_each_direction() {
    for version in VERSIONS {
        let server = counting_server(version);
        let (_lb, front) = toward(version).server(&server).start();
        for (client, count) in VERSIONS.into_iter().flat_map(|it| [(it, 120), (it, 990)]) {
            println!("{count} fields, {client:?} to {version:?}");
            let mut client = Client::open(client, front);
            let response = client.get("/", &[("Wanted", &count.to_string())]);
            assert_eq!(count_numbered(&response), count);
            assert_eq!(client.get("/", &numbered(count)).text(), count.to_string());
        }
    }
}

#[test]
fn the_limit_is_a_thousand_fields() {
    let server = counting_server(Http1);
    let (_lb, front) = Setup::new("http").server(&server).start();
    // `Host` or `Content-Length` is one more.
    let send = |fields: &[(&str, &str)]| request(front, "GET", "/", fields, b"");
    assert_eq!(send(&numbered(999)).text(), "999");
    assert_own_answer(&send(&numbered(1000)), 431);
    assert_eq!(count_numbered(&send(&[("Wanted", "999")])), 999);
    assert_own_answer(&send(&[("Wanted", "1000")]), 502);
}

#[test]
fn many_cookies_and_many_fields_in_early_hints_pass() {
    let server = scripted_http(|conn, _| {
        conn.try_send(response_bytes(103, &[("Link", "</a.css>"); 120], b""))?;
        conn.try_send(response_bytes(200, &[("Set-Cookie", "a=b"); 300], b""))
    });
    let (_lb, front) = Setup::new("http").server(&server).start();
    let mut conn = Conn::open(front);
    conn.send(request_bytes("GET", "/", &[], b""));
    assert_eq!(conn.read_response_head().unwrap().all("link").len(), 120);
    for response in [
        conn.read_response().unwrap(),
        H2Client::connect(front).get("/"),
    ] {
        assert_eq!(response.all("set-cookie").len(), 300);
    }
}

/// The fields with a name of one letter, as `a=1 b=2`.
fn lettered(message: &Message) -> String {
    let fields = message.headers.iter().filter(|(name, _)| name.len() == 1);
    let fields = fields.map(|(name, value)| format!("{}={value}", name.to_lowercase()));
    fields.collect::<Vec<_>>().join(" ")
}

#[test]
fn fields_keep_their_order_around_those_that_are_removed() {
    const SENT: [(&str, &str); 10] = [
        ("Connection", "keep-alive, H"),
        ("A", "1"),
        ("Keep-Alive", "timeout=5"),
        ("B", "2"),
        ("H", "hop"),
        ("A", "3"),
        ("R", "route"),
        ("X-Forwarded-For", "203.0.113.7"),
        ("C", "4"),
        ("B", "5"),
    ];
    let dying = answering_once("");
    let server = responding(Http1, |request| (SENT.into(), lettered(request).into()));
    let routes = "routes = [{ pool = 'back', request_headers.remove = ['R'], \
                  response_headers.remove = ['R'] }]";
    let setup = Setup::new("http")
        .routes_only()
        .listener(routes)
        .pool("strategy = 'failover'");
    for setup in [setup.server(&server), setup.server(&dying).server(&server)] {
        let (_lb, front) = setup.start();
        for body in ["", "body"] {
            let response = request(front, "PUT", "/", &SENT, body.as_bytes());
            assert_eq!(response.text(), "a=1 b=2 a=3 c=4 b=5");
            assert_eq!(lettered(&response), "a=1 b=2 a=3 c=4 b=5");
        }
    }
}

/// HTTP/2 peers get the fields of one name together, so here each name is used once.
#[test]
fn fields_keep_their_order_between_versions() {
    let fields = |version| {
        let hop = (version == Http1).then_some(("Connection", "keep-alive"));
        let rest = [
            ("D", "1"),
            ("X-Real-IP", "a"),
            ("A", "2"),
            ("C", "3"),
            ("B", "4"),
        ];
        Vec::from_iter(hop.into_iter().chain(rest))
    };
    for version in VERSIONS {
        let server = responding(version, move |request| {
            (fields(version), lettered(request).into())
        });
        let (_lb, front) = toward(version).server(&server).start();
        for client in VERSIONS {
            let response = Client::open(client, front).get("/", &fields(client));
            assert_eq!(
                response.text(),
                "d=1 a=2 c=3 b=4",
                "{client:?} to {version:?}"
            );
            assert_eq!(
                lettered(&response),
                "d=1 a=2 c=3 b=4",
                "{version:?} to {client:?}"
            );
        }
    }
}

#[test]
fn a_routes_edits_hold_for_trailers_and_early_hints() {
    let server = scripted_http(|conn, mut request| {
        conn.read_body(&mut request.message)?;
        conn.try_send(response_bytes(
            103,
            &[("X-Internal", "1"), ("Link", "</a>")],
            b"",
        ))?;
        let names = Vec::from_iter(request.trailers.iter().map(|(name, _)| &**name));
        conn.try_send(response_bytes(200, &[], names.join(",").as_bytes()))
    });
    let edits = "request_headers = { remove = ['X-Admin'], set = { X-Tier = 'a' } }, \
                 response_headers.remove = ['X-Internal']";
    let routes = format!("routes = [{{ path = '/', pool = 'back', {edits} }}]");
    let (_lb, front) = Setup::new("http").listener(&routes).server(&server).start();
    let headers = [
        ("Transfer-Encoding", "chunked"),
        ("Trailer", "X-Admin, X-Tier, X-Sum"),
    ];
    let body = b"0\r\nX-Admin: 1\r\nX-Tier: b\r\nX-Sum: 7\r\n\r\n";
    let mut conn = Conn::open(front);
    conn.send(request_bytes("POST", "/", &headers, body));
    assert_eq!(conn.read_response_head().unwrap().headers.len(), 1);
    assert_eq!(conn.read_response().unwrap().text(), "X-Sum");
}
