//! Hosts and paths.

use std::sync::LazyLock;

use fastrand::Rng;

use super::support::{parsed, text};
use crate::{
    config::{HostMatch, PathMatch, Pattern, Route},
    route::Router,
};

static TO_A_POOL: LazyLock<Route> = LazyLock::new(|| parsed("{ pool = 'p' }").remove(0));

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
        ..TO_A_POOL.clone()
    }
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
        assert_eq!(router.by_path(Some(host), ""), Some(wanted), "{host}");
    }
    assert_eq!(router.by_path(None, "/"), Some(0));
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
        assert_eq!(router.by_path(None, path), Some(wanted), "{path}");
    }
}

#[test]
fn only_the_best_hosts_routes_are_tried() {
    let router = Router::new(&[route("a.test", "/api"), route("*.test", ""), route("", "")]);
    assert_eq!(router.by_path(Some("a.test"), "/other"), None);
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
        router.by_path(Some(&format!("{labels}h9999.test")), "/"),
        Some(9999)
    );
    assert_eq!(
        router.by_path(Some(&format!("h10000.{labels}")), "/"),
        Some(10_000)
    );
    assert_eq!(
        router.by_path(Some(&labels), &format!("/p/11999{segments}")),
        Some(11_999)
    );
}

#[test]
fn the_first_of_many_patterns_wins() {
    let mut routes: Vec<_> = (0..200).map(|n| route("", &format!("~^/{n}"))).collect();
    routes.extend((0..200).map(|n| route(&format!("~^H{n}$"), "")));
    let router = Router::new(&routes);
    assert_eq!(router.by_path(None, "/77"), Some(7));
    assert_eq!(router.by_path(None, "/x"), None);
    assert_eq!(router.by_path(Some("H77"), "/77"), Some(277));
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
                router.by_path(Some(&host), &path),
                wanted,
                "{host} {path} {routes:?}"
            );
        }
    }
}
