//! How long a sticky cookie lasts.

use crate::support::*;

/// A browser: gives the server's name, and whether the cookie was set.
fn visit(conn: &mut Conn, jar: &mut String) -> (String, bool) {
    let answer = conn.request("GET", "/", &[("Cookie", jar)], b"");
    let set = answer.header("set-cookie");
    if let Some((pair, _)) = set.and_then(|line| line.split_once(';')) {
        *jar = pair.into();
    }
    (answer.text(), set.is_some())
}

#[test]
fn a_busy_clients_cookie_is_renewed_for_the_same_server() {
    let [a, b] = ["a", "b"].map(HttpServer::start);
    let setup = Setup::new("http").pool("sticky = { by = 'cookie', ttl = '2s' }");
    let (_lb, front) = setup.server(&a).server(&b).start();
    let (mut conn, mut jar) = (Conn::open(front), "other=1".to_owned());
    let (first, _) = visit(&mut conn, &mut jar);
    eventually("the cookie is set again", || {
        let (server, set) = visit(&mut conn, &mut jar);
        assert_eq!(server, first);
        set
    });
}

#[test]
fn a_fresh_cookie_is_not_set_again() {
    let server = HttpServer::start("a");
    let setup = Setup::new("http").pool("sticky = { by = 'cookie', ttl = '1h' }");
    let (_lb, front) = setup.server(&server).start();
    let (mut conn, mut jar) = (Conn::open(front), "other=1".to_owned());
    let sets = (0..20).filter(|_| visit(&mut conn, &mut jar).1).count();
    // One renewal may fall within the test.
    assert!(matches!(sets, 1 | 2), "{sets}");
}

#[test]
fn same_site_is_written_only_if_set_and_none_makes_the_cookie_secure() {
    let server = HttpServer::start("a");
    let setup = Setup::new("http")
        .server(&server)
        .pool("sticky.by = 'cookie'");
    let (lb, front) = setup.start();
    for (line, end) in [
        ("", "; HttpOnly"),
        ("sticky.same_site = 'lax'", "; HttpOnly; SameSite=Lax"),
        ("sticky.same_site = 'strict'", "; HttpOnly; SameSite=Strict"),
        ("sticky.same_site = 'none'", "; Secure; SameSite=None"),
    ] {
        lb.reload(&setup.pool(line).text());
        let response = get(front, "/");
        let cookie = response.header("set-cookie").unwrap();
        assert!(cookie.ends_with(end), "{cookie}");
    }
}
