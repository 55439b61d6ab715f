//! Conditions, and the order in which routes are tried.

use fastrand::Rng;

use super::support::{parsed, router, text};
use crate::route::Router;

#[test]
#[rustfmt::skip]
fn each_kind_of_condition() {
    for (condition, holds, fails) in [
        ("method = ['post', 'PUT']", &["POST /", "PUT /"][..], &["GET /", "post /"][..]),
        ("method = 'GET'", &["GET /"], &["HEAD /"]),
        ("header.X-A = ['1', 'b']", &["GET /|x-a: 1", "GET /|X-A: 0|X-A: b"], &["GET /", "GET /|X-A: B", "GET /|X_A: 1", "GET /|X-A: 0, 1"]),
        ("header.A = { regex = '^v\\d' }", &["GET /|A: v2x"], &["GET /", "GET /|A: xv2"]),
        ("header.A = true", &["GET /|A:"], &["GET /|B: 1"]),
        ("header.A = false", &["GET /|B: 1"], &["GET /|a:"]),
        ("header.Upgrade = 'websocket'", &["GET /|Connection: upgrade|Upgrade: websocket"], &["GET /|Upgrade: websocket"]),
        ("cookie.id = 'a'", &["GET /|Cookie: x=1; id=a", "GET /|Cookie: x=1|Cookie: id=a"], &["GET /|Cookie: ID=a", "GET /|Cookie: xid=a; id=ab"]),
        ("query.'a b' = 'é+'", &["GET /?x&a+b=%C3%A9%2B", "GET /?a%20b=0&a%20b=é%2b"], &["GET /?a+b=é+", "GET /"]),
        ("query.a = true", &["GET /?a", "GET /?b=1&a="], &["GET /?aa=1", "GET /?b=a"]),
        ("query.a = '1', method = 'GET'", &["GET /?a=1"], &["PUT /?a=1", "GET /"]),
    ] {
        let router = router(&format!("{{ pool = 'p', {condition} }}"));
        router.assert_finds(Some(0), holds);
        router.assert_finds(None, fails);
    }
}

#[test]
fn sources_of_both_families() {
    let router =
        router("{ pool = 'p', source = ['fd00::/8', '10.1.0.0/16', '10.0.0.0/8', '192.0.2.1'] }");
    for client in [
        "10.0.0.0",
        "10.2.0.1",
        "192.0.2.1",
        "fd12::1",
        "::ffff:10.0.0.1",
    ] {
        assert_eq!(router.by_request(client, "GET /"), Some(0), "{client}");
    }
    for client in ["9.255.255.255", "11.0.0.0", "192.0.2.2", "::1", "fe00::"] {
        assert_eq!(router.by_request(client, "GET /"), None, "{client}");
    }
}

#[test]
fn a_request_falls_through_to_the_next_best_path_of_its_host() {
    let paths = [
        "",
        "path = '/a',",
        "path = '/a/b',",
        "path_regex = 'b',",
        "path_regex = 'a',",
        "path_exact = '/a/b',",
    ];
    let routes = paths.iter().enumerate();
    let routes =
        routes.map(|(n, path)| format!("{{ host = 'h', {path} query.n = '{n}', pool = 'p' }},"));
    let router = router(&(routes.collect::<String>() + "{ pool = 'p' }"));
    let mut query = String::new();
    router.assert_finds(None, &["GET /a/b|Host: h"]);
    for better in [0, 1, 2, 4, 3, 5] {
        query += &format!("&n={better}");
        router.assert_finds(Some(better), &[&format!("GET /a/b?{query}|Host: h")]);
    }
}

#[test]
fn a_large_group_gives_the_first_route_that_holds() {
    let random = &mut Rng::with_seed(4);
    for _ in 0..20 {
        let route = |_| {
            let (a, b) = (random.u8(..12), random.u8(..12));
            let condition = match random.u8(..8) {
                0 => format!("query.q = '{a}'"),
                1 => format!("header.A = {{ regex = '^{a}$' }}, method = 'PUT'"),
                2 => format!("header.A = '{a}', method = 'PUT'"),
                _ => format!("header.A = ['{a}', '{b}']"),
            };
            format!("{{ pool = 'p', {condition} }},")
        };
        let routes = parsed(&(0..25).map(route).collect::<String>());
        let alone = Vec::from_iter(routes.chunks(1).map(Router::new));
        let together = Router::new(&routes);
        for _ in 0..100 {
            let lines = text(random, &["|A: 1", "|A: 2", "|A: 7", "|A: 11", "|A: x"], 2);
            let method = if random.bool() { "GET" } else { "PUT" };
            let head = format!("{method} /?q={}{lines}", random.u8(..30));
            let wanted = alone
                .iter()
                .position(|it| it.by_request("::1", &head).is_some());
            together.assert_finds(wanted, &[&head]);
        }
    }
}
