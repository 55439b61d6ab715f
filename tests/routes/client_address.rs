//! `client_address = "forwarded"`.

use std::collections::HashSet;

use crate::*;

const XFF: &str = "X-Forwarded-For";

fn behind_a_proxy() -> Setup {
    (Setup::new("http").listener("client_address = 'forwarded'"))
        .listener("trusted_proxies = ['127.0.0.1', '10.0.0.0/8']")
}

#[test]
fn the_client_is_the_last_address_that_is_not_trusted() {
    let server = HttpServer::start("a");
    let (lb, front) = (behind_a_proxy().top(LOG).server(&server))
        .listener("request_headers.set.X-Client = { format = '{client_ip}' }")
        .listener("deny = '192.0.2.0/24'")
        .start();
    for (lines, wanted) in [
        (&["192.0.2.9, 192.0.2.1, 10.0.0.1"][..], "192.0.2.1"),
        (&["junk, 192.0.2.1", "10.0.0.1,10.0.0.2"], "192.0.2.1"),
        (&["192.0.2.1:4000"], "192.0.2.1"),
        (&["192.0.2.1, ::ffff:10.0.0.1"], "192.0.2.1"),
        (&["[2001:db8::1]:80"], "2001:db8::1"),
        (&["10.0.0.1, 10.0.0.2"], "10.0.0.1"),
        (&["192.0.2.1, unknown, 10.0.0.1"], "127.0.0.1"),
        (&[], "127.0.0.1"),
    ] {
        get_with(
            front,
            "/",
            &Vec::from_iter(lines.iter().map(|line| (XFF, *line))),
        );
        let seen = server.last_request();
        assert_eq!(seen.all("X-Real-IP"), [wanted], "{lines:?}");
        assert_eq!(seen.all("X-Client"), [wanted], "{lines:?}");
        assert!(seen.header(XFF).unwrap().ends_with("127.0.0.1"));
    }
    assert_eq!(logged(&lb, "/")["client"], "192.0.2.1:0");
    get_from("127.0.0.2", front, "/", &[(XFF, "192.0.2.1")]);
    assert_eq!(server.last_request().all("X-Real-IP"), ["127.0.0.2"]);
}

#[test]
fn conditions_and_hashing_use_it() {
    let (a, b) = (HttpServer::start("a"), HttpServer::start("b"));
    let (_lb, front) = (behind_a_proxy()
        .server(&a)
        .server(&b)
        .pool("strategy = 'hash'"))
    .listener("routes = { source = '198.51.100.1', respond.status = 403 }")
    .start();
    assert_eq!(get_with(front, "/", &[(XFF, "198.51.100.1")]).status, 403);
    let name = |n: u8| get_with(front, "/", &[(XFF, &format!("192.0.2.{n}"))]).text();
    let names = Vec::from_iter((0..40).map(name));
    assert_eq!(names, Vec::from_iter((0..40).map(name)));
    assert_eq!(HashSet::<String>::from_iter(names).len(), 2);
}
