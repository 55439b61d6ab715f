use fastrand::Rng;

use super::{path::normal, *};
use crate::config::{Action, Pattern, Piece};

fn pattern(text: &str, ignore_case: bool) -> Pattern {
    let mut builder = regex::RegexBuilder::new(text);
    Pattern(builder.case_insensitive(ignore_case).build().unwrap())
}

/// `~` starts a regular expression and `=` an exact path; `""` matches anything.
fn route(hosts: &str, path: &str) -> Route {
    let host = |host: &str| match (host.split_at(1), host.strip_suffix('*')) {
        (("~", regex), _) => HostMatch::Regex(pattern(regex, true)),
        (("*", end), _) => HostMatch::Suffix(end.into()),
        (_, Some(start)) => HostMatch::Prefix(start.into()),
        _ => HostMatch::Exact(host.into()),
    };
    Route {
        hosts: hosts.split_whitespace().map(host).collect(),
        path: match path.split_at_checked(1) {
            None => PathMatch::Any,
            Some(("~", regex)) => PathMatch::Regex(pattern(regex, false)),
            Some(("=", exact)) => PathMatch::Exact(exact.into()),
            Some(_) => PathMatch::Prefix(path.into()),
        },
        action: Action::Pool("p".into()),
        strip_prefix: false,
        request_headers: Default::default(),
        response_headers: Default::default(),
        rate_limit: None,
        compress: None,
    }
}

fn text(random: &mut Rng, pieces: &[&str], most: usize) -> String {
    let count = random.usize(..=most);
    (0..count)
        .map(|_| pieces[random.usize(..pieces.len())])
        .collect()
}

fn odd_path(random: &mut Rng) -> String {
    let pieces = [
        "/", "/", "/", ".", "..", "%2e", "%2E", "%2f", "a", "%61", "%", "%2", "%65", "é",
    ];
    format!("/{}", text(random, &pieces, 10))
}

#[test]
fn the_best_host_wins() {
    let hosts = [
        "",
        "~^w",
        "~^www",
        "www.*",
        "www.a.*",
        "*.test",
        "*.a.test",
        "www.a.test [::1]",
    ];
    let router = Router::new(&hosts.map(|host| route(host, "")));
    for (host, wanted) in [
        ("www.a.test", 7),
        ("WWW.A.Test.:8080", 7),
        ("[::1]:80", 7),
        ("x.y.a.test", 6),
        ("a.test", 5),
        ("www.xa.test", 5),
        ("www.a.example", 4),
        ("www.ab", 3),
        ("WWWx", 1),
        ("test", 0),
        (".test", 0),
        ("é", 0),
        ("", 0),
    ] {
        assert_eq!(router.find(Some(host), ""), Some(wanted), "{host}");
    }
    assert_eq!(router.find(None, "/"), Some(0));
}

#[test]
fn the_best_path_wins() {
    let paths = [
        "",
        "/api",
        "/api/v1",
        "/dir/",
        "~png$",
        "~^/api.*g$",
        "=/api/a.png",
        "/api",
        "/café",
    ];
    let router = Router::new(&paths.map(|path| route("", path)));
    for (path, wanted) in [
        ("/api", 1),
        ("/api/", 1),
        ("/api/v10", 1),
        ("/%61pi/v1/x", 2),
        ("/apix", 0),
        ("/API", 0),
        ("/api%2Fv1", 0),
        ("/api/../admin", 0),
        ("/api/%2e%2E/dir/x", 3),
        ("/dir", 0),
        ("/api/b.png", 4),
        ("/api/b.jpg", 5),
        ("/api/./a%2Epng", 6),
        ("/caf%c3%a9/x", 8),
        ("*", 0),
    ] {
        assert_eq!(router.find(None, path), Some(wanted), "{path}");
    }
}

#[test]
fn only_the_best_hosts_routes_are_tried() {
    let router = Router::new(&[route("a.test", "/api"), route("*.test", ""), route("", "")]);
    assert_eq!(router.find(Some("a.test"), "/other"), None);
}

#[test]
fn thousands_of_routes_and_huge_requests() {
    let routes = (0..12_000).map(|n| match n % 3 {
        0 => route(&format!("*.h{n}.test"), ""),
        1 => route(&format!("h{n}.*"), ""),
        _ => route("", &format!("/p/{n}")),
    });
    let router = Router::new(&routes.collect::<Vec<_>>());
    let (labels, segments) = ("a.".repeat(100_000), "/a/b/..".repeat(100_000));
    assert_eq!(
        router.find(Some(&format!("{labels}h9999.test")), "/"),
        Some(9999)
    );
    assert_eq!(
        router.find(Some(&format!("h10000.{labels}")), "/"),
        Some(10_000)
    );
    assert_eq!(
        router.find(Some(&labels), &format!("/p/11999{segments}")),
        Some(11_999)
    );
}

#[test]
fn the_first_of_many_patterns_wins() {
    let mut routes: Vec<_> = (0..200).map(|n| route("", &format!("~^/{n}"))).collect();
    routes.extend((0..200).map(|n| route(&format!("~^H{n}$"), "")));
    let router = Router::new(&routes);
    assert_eq!(router.find(None, "/77"), Some(7));
    assert_eq!(router.find(None, "/x"), None);
    assert_eq!(router.find(Some("H77"), "/77"), Some(277));
}

/// The rules as they are worded, by a search of every route.
fn by_the_book(routes: &[Route], host: &str, path: &str) -> Option<usize> {
    let longer = |part: &String| host.len() > part.len();
    let host_rank = |it: &HostMatch| match it {
        HostMatch::Exact(name) => (name == host).then_some((3, 0)),
        HostMatch::Suffix(end) => (longer(end) && host.ends_with(end)).then_some((2, end.len())),
        HostMatch::Prefix(it) => (longer(it) && host.starts_with(it)).then_some((1, it.len())),
        HostMatch::Regex(_) => unreachable!(),
    };
    let rank = |route: &Route| match route.hosts.is_empty() {
        true => Some((0, 0)),
        false => route.hosts.iter().filter_map(host_rank).max(),
    };
    let best = routes.iter().filter_map(rank).max()?;
    let path_rank = |route: &Route| match &route.path {
        PathMatch::Exact(exact) => (exact == path).then_some((3, 0)),
        PathMatch::Regex(regex) => regex.0.is_match(path).then_some((2, 0)),
        PathMatch::Prefix(start) => {
            let below = format!("{}/", start.strip_suffix('/').unwrap_or(start));
            (path == start || path.starts_with(&below)).then_some((1, start.len()))
        }
        PathMatch::Any => Some((0, 0)),
    };
    let fitting = routes
        .iter()
        .enumerate()
        .filter(|it| rank(it.1) == Some(best));
    let ranked = fitting.filter_map(|(at, it)| Some((std::cmp::Reverse(path_rank(it)?), at)));
    ranked.min().map(|(_, at)| at)
}

#[test]
fn the_index_agrees_with_a_plain_search() {
    let random = &mut Rng::with_seed(1);
    let name = |random: &mut Rng| format!("a{}", text(random, &[".a", ".b", "b"], 2));
    let path = |random: &mut Rng| format!("/{}", text(random, &["a", "b", "/"], 3));
    for _ in 0..200 {
        let mut routes = Vec::new();
        for _ in 0..random.usize(..20) {
            let (a, b, path) = (name(random), name(random), path(random));
            let hosts = [String::new(), format!("*.{a}"), format!("{a}.* {b}"), a];
            let paths = [String::new(), format!("={path}"), format!("~{path}$"), path];
            routes.push(route(&hosts[random.usize(..4)], &paths[random.usize(..4)]));
        }
        let router = Router::new(&routes);
        for _ in 0..50 {
            let (host, path) = (name(random), path(random));
            let wanted = by_the_book(&routes, &host, &path);
            assert_eq!(
                router.find(Some(&host), &path),
                wanted,
                "{host} {path} {routes:?}"
            );
        }
    }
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
            strip_prefix(raw.as_bytes(), prefix),
            wanted.as_bytes(),
            "{raw}"
        );
    }
}

#[test]
fn the_prefix_and_the_rest_make_up_the_path() {
    let (router, random) = (Router::new(&[route("", "/a/")]), &mut Rng::with_seed(3));
    let paths = (0..5000).map(|_| format!("/a{}", odd_path(random)));
    let matched: Vec<_> = paths.filter(|it| router.find(None, it).is_some()).collect();
    assert!(matched.len() > 1000);
    for raw in matched {
        let rest = String::from_utf8(strip_prefix(raw.as_bytes(), "/a/")).unwrap();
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
