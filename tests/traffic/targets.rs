//! Request targets that browsers and old clients send though RFC 3986 forbids them, and long ones.

use std::{io::BufRead, net::SocketAddr};

use crate::{assert_own_answer, pairings::*, support::*};

const ODD_TARGETS: [&[u8]; 10] = [
    br#"/s?filter={"a":1}"#,
    b"/s?q=a<1",
    b"/s?q=a>1&r=`x`|^\\[0]",
    b"/a<b>/\"c\"/{d}/`e`",
    // GBK, Latin-1 and UTF-8.
    b"/s?q=\xd6\xd0\xce\xc4",
    b"/caf\xe9/\xff",
    "/é?q=中文".as_bytes(),
    b"/s?kept=%41%2f&q=\"",
    b"/100%?q=%zz<",
    b"/s??<",
];

fn get_bytes(front: SocketAddr, target: &[u8]) -> Response {
    let mut conn = Conn::open(front);
    conn.send([b"GET ", target, b" HTTP/1.1\r\nHost: localhost\r\n\r\n"].concat());
    conn.read_response().unwrap()
}

/// Responds with the bytes of the request's target.
fn target_server(version: Version) -> TcpServer {
    if version == Http2 {
        return responding(Http2, |request| {
            let target = request.target.strip_prefix("http://localhost").unwrap();
            (Vec::new(), target.into())
        });
    }
    TcpServer::start(|stream| {
        let mut conn = Conn::new(stream);
        loop {
            let mut line = Vec::new();
            conn.reader.read_until(b'\n', &mut line)?;
            while !conn.read_line()?.is_empty() {}
            let target = line.split(|&byte| byte == b' ').nth(1).unwrap_or_default();
            conn.try_send(response_bytes(200, &[], target))?;
        }
    })
}

fn percent_decoded(mut rest: &[u8]) -> Vec<u8> {
    let mut decoded = Vec::new();
    while let [first, tail @ ..] = rest {
        let digits = tail.get(..2).filter(|_| *first == b'%');
        let escaped = digits.and_then(|digits| hex::decode(digits).ok());
        rest = &tail[if escaped.is_some() { 2 } else { 0 }..];
        decoded.extend(escaped.unwrap_or(vec![*first]));
    }
    decoded
}

fn shown(bytes: &[u8]) -> String {
    bytes.escape_ascii().to_string()
}

#[test]
fn an_odd_target_is_forwarded_byte_for_byte_over_http1() {
    let (dying, server) = (answering_once(""), target_server(Http1));
    let setup = Setup::new("http").pool("strategy = 'failover'");
    for setup in [setup.server(&server), setup.server(&dying).server(&server)] {
        let (_lb, front) = setup.start();
        for target in ODD_TARGETS {
            assert_eq!(shown(&get_bytes(front, target).body), shown(target));
            let absolute = [b"http://localhost", target].concat();
            assert_eq!(shown(&get_bytes(front, &absolute).body), shown(target));
        }
    }
}

#[test]
fn an_odd_target_is_percent_encoded_toward_http2() {
    let server = target_server(Http2);
    let (_lb, front) = toward(Http2).server(&server).start();
    for target in ODD_TARGETS {
        let seen = get_bytes(front, target).message.body;
        let allowed = |byte: &u8| byte.is_ascii_graphic() && !b"\"<>".contains(byte);
        assert!(seen.iter().all(allowed), "{}", shown(&seen));
        assert_eq!(
            shown(&percent_decoded(&seen)),
            shown(&percent_decoded(target))
        );
    }
    let seen = get_bytes(front, b"/a%2fb;c?d=%41+&e=<").text();
    assert_eq!(seen, "/a%2fb;c?d=%41+&e=%3C");
}

#[test]
fn an_odd_target_is_routed_redirected_and_logged() {
    let server = target_server(Http1);
    let routes = "routes = [{ path = '/api', strip_prefix = true, pool = 'back' }, \
                  { path = '/old', redirect = { to = 'http://a.test{uri}' } }]";
    let setup = Setup::new("http").routes_only().listener(routes);
    let (lb, front) = setup
        .top("log.access = 'access.log'")
        .server(&server)
        .start();
    for target in ODD_TARGETS {
        let stripped = get_bytes(front, &[b"/api", target].concat());
        assert_eq!(shown(&stripped.body), shown(target));
        let moved = get_bytes(front, &[b"/old", target].concat());
        let location = moved.header("location").unwrap_or_default();
        assert!(location.starts_with("http://a.test/old/"), "{moved:?}");
        assert!(!location.contains('\u{fffd}'), "{location}");
        assert_own_answer(&get_bytes(front, &[b"/api/..", target].concat()), 404);
    }
    let logged = || std::fs::read(lb.path("access.log")).unwrap();
    let lines = || logged().iter().filter(|&&byte| byte == b'\n').count();
    eventually_eq("lines in the log", 3 * ODD_TARGETS.len(), lines);
    for line in String::from_utf8(logged()).unwrap().lines() {
        let line: serde_json::Value = serde_json::from_str(line).unwrap();
        assert!(
            line["path"]
                .as_str()
                .is_some_and(|path| path.starts_with('/')),
            "{line}"
        );
    }
}

#[test]
fn a_control_byte_in_a_target_is_still_refused() {
    let server = target_server(Http1);
    let (_lb, front) = Setup::new("http").server(&server).start();
    for byte in [0, 1, b'\t', 0x0b, b'\r', 0x1b, b' ', 0x7f] {
        for start in [&b"/a"[..], b"/a?b", b"/\xff?\xff"] {
            let target = [start, &[byte], b"c"].concat();
            println!("{}", shown(&target));
            assert_own_answer(&get_bytes(front, &target), 400);
        }
    }
    assert_eq!(server.accepted(), 0);
}

#[test]
fn a_target_that_is_too_long_gets_414() {
    let server = HttpServer::start("a");
    let setup = Setup::new("http").server(&server);
    for (setup, fits, too_long) in [
        (
            setup.listener("max_header_size = '2KiB'"),
            1500,
            [2100, 70_000],
        ),
        (setup, 60_000, [70_000, 300_000]),
    ] {
        let (_lb, front) = setup.start();
        for start in ["/", "/?q="] {
            let target = |length| format!("{start}{}", "x".repeat(length));
            assert_eq!(get(front, &target(fits)).status, 200);
            for length in too_long {
                let mut conn = Conn::open(front);
                assert_eq!(conn.get("/first").status, 200);
                assert_own_answer(&conn.get(&target(length)), 414);
                assert!(conn.is_closed());
            }
        }
        let large = "x".repeat(too_long[0]);
        assert_own_answer(&request(front, "GET", "/", &[("A", &large)], b""), 431);
    }
}

#[test]
fn a_larger_max_header_size_admits_a_longer_target() {
    let target = format!("/?q={}", "x".repeat(70_000));
    for version in VERSIONS {
        let server = target_server(version);
        let setup = toward(version).listener("max_header_size = '200KiB'");
        let (lb, front) = setup.server(&server).start();
        let response = get(front, &target);
        // Toward HTTP/2, a target has at most 65,534 bytes.
        match version {
            Http1 => assert!(response.text() == target, "{}", response.status),
            Http2 => assert_own_answer(&response, 414),
        }
        assert_no_server_is_blamed(&lb);
    }
}
