use super::*;

fn status(peer: &str, line: &str, headers: &[(&str, &str)], token: Option<&str>) -> u16 {
    let (method, uri) = line.split_once(' ').unwrap();
    let mut request = http::Request::builder().method(method).uri(uri);
    for (name, value) in headers {
        request = request.header(*name, *value);
    }
    let (parts, ()) = request.body(()).unwrap().into_parts();
    let from = SocketAddr::new(peer.parse().unwrap(), 40_000);
    let to = SocketAddr::new(from.ip(), 9190);
    let verdict = check(Peer::Tcp { from, to }, &parts, token, false, |_, _| false);
    verdict.map_or_else(|failure| failure.status.as_u16(), |()| 200)
}

#[test]
fn another_host_needs_the_token_whatever_name_it_sends() {
    let (peer, host) = ("192.0.2.1", ("host", "localhost"));
    assert_eq!(status(peer, "GET /metrics", &[host], None), 200);
    assert_eq!(status(peer, "GET /", &[host], None), 403);
    assert_eq!(status(peer, "GET /", &[host], Some("secret")), 401);
    for (given, wanted) in [
        ("Bearer secret", 200),
        ("bearer  secret", 200),
        ("Bearer secre", 401),
        ("Bearer secrets", 401),
        ("Bearer ", 401),
        ("Basic secret", 401),
        ("secret", 401),
    ] {
        let headers = [host, ("authorization", given)];
        let got = status(peer, "GET /", &headers, Some("secret"));
        assert_eq!(got, wanted, "{given}");
    }
}

#[test]
fn every_name_in_a_request_must_be_loopback() {
    for host in ["LocalHost:9190", "localhost.", "127.0.0.2", "[::1]:9190"] {
        for peer in ["127.0.0.1", "::1", "::ffff:127.0.0.1"] {
            assert_eq!(status(peer, "GET /", &[("host", host)], None), 200);
        }
    }
    for host in [
        "127.0.0.1.example.test",
        "localhost@example.test",
        "[::]",
        "",
    ] {
        assert_eq!(status("::1", "GET /", &[("host", host)], None), 403);
    }
    let (local, other) = (("host", "localhost"), ("host", "example.test"));
    assert_eq!(status("::1", "GET /", &[local, other], None), 403);
    assert_eq!(
        status("::1", "GET http://example.test/", &[local], None),
        403
    );
}
