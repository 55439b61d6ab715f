//! The normal form of a path, changes to its prefix, and redirects.

use fastrand::Rng;

use super::support::{router, text};
use crate::{
    config::Piece,
    route::{path::normal, redirect_target, replace_prefix},
};

fn odd_path(random: &mut Rng) -> String {
    let pieces = [
        "/", "/", "/", ".", "..", "%2e", "%2E", "%2f", "a", "%61", "%", "%2", "%65", "é",
    ];
    format!("/{}", text(random, &pieces, 10))
}

#[test]
fn normal_form() {
    for (raw, wanted) in [
        ("/a/b/c/./../../g", "/a/g"),
        ("/../../a/..", "/"),
        ("/a/b/.", "/a/b/"),
        ("/a//../b", "/a/b"),
        ("//a/.../.b", "//a/.../.b"),
        ("/%7e%2f%3a%41", "/~%2F%3AA"),
        ("/%252e%252e/", "/%252e%252e/"),
        ("/%2%65%+1%", "/%252e%25+1%25"),
    ] {
        assert_eq!(normal(raw), wanted);
    }
    let random = &mut Rng::with_seed(2);
    for _ in 0..5000 {
        let once = normal(&odd_path(random)).into_owned();
        assert_eq!(normal(&once), once);
        assert!(once.split('/').all(|it| it != "." && it != ".."), "{once}");
    }
}

#[test]
fn stripping_keeps_the_clients_spelling() {
    for (raw, prefix, wanted) in [
        ("/api", "/api", "/"),
        ("/api/", "/api", "/"),
        ("/api/x/", "/api/", "/x/"),
        ("/%61pi/%7e%2f/é", "/api", "/%7e%2f/é"),
        ("/x/../api/v1/a", "/api/v1", "/a"),
        ("/api/../api/a", "/api", "/a"),
        ("/api/a/%2e%2e/b", "/api", "/b"),
        ("/a//b", "/", "/a//b"),
    ] {
        assert_eq!(
            replace_prefix(raw.as_bytes(), prefix, "/"),
            wanted.as_bytes(),
            "{raw}"
        );
    }
}

#[test]
fn the_prefix_and_the_rest_make_up_the_path() {
    let (router, random) = (
        router("{ path = '/a/', pool = 'p' }"),
        &mut Rng::with_seed(3),
    );
    let paths = (0..5000).map(|_| format!("/a{}", odd_path(random)));
    let matched: Vec<_> = paths
        .filter(|it| router.by_path(None, it).is_some())
        .collect();
    assert!(matched.len() > 1000);
    for raw in matched {
        let rest = String::from_utf8(replace_prefix(raw.as_bytes(), "/a/", "/")).unwrap();
        assert_eq!(normal(&format!("/a{rest}")), normal(&raw));
        assert_eq!(normal(&format!("/x{rest}")), format!("/x{}", normal(&rest)));
    }
}

#[test]
fn redirects_keep_the_clients_text_in_its_place() {
    let text = |text: &str| Piece::Text(text.into());
    let secure = [text("https://"), Piece::Host, Piece::Uri];
    for (host, path, query, wanted) in [
        (
            "a.test:80",
            "//%7e/../b",
            Some("q=/"),
            "https://a.test//%7e/../b?q=/",
        ),
        ("[::1]:80", "*", None, "https://[::1]/"),
        ("a/b?", "/é\\", Some(""), "https://a%2Fb%3F/%C3%A9%5C?"),
    ] {
        assert_eq!(redirect_target(&secure, host, path, query), wanted);
    }
    for to in [vec![Piece::Path], vec![text("/"), Piece::Path]] {
        assert_eq!(redirect_target(&to, "", "//b.test", Some("q")), "/b.test");
        assert_eq!(redirect_target(&to, "", "/\\b.test", None), "/%5Cb.test");
    }
}

#[test]
fn a_new_prefix_joins_the_rest_with_one_slash() {
    for (raw, old, new, wanted) in [
        ("/api", "/api", "/v2", "/v2"),
        ("/api", "/api", "/v2/", "/v2/"),
        ("/api/", "/api", "/v2", "/v2/"),
        ("/api/x", "/api", "/v2/", "/v2/x"),
        ("/api/x", "/api/", "/v2", "/v2/x"),
        ("/x", "/", "/app/", "/app/x"),
        ("/", "/", "/app", "/app/"),
        ("/api/a/../../api/%7e", "/api", "/v2", "/v2/%7e"),
    ] {
        assert_eq!(
            replace_prefix(raw.as_bytes(), old, new),
            wanted.as_bytes(),
            "{raw}"
        );
    }
}
