//! Denials against models of how servers read a request. The models share no code with the router.

use fastrand::Rng;
use percent_encoding::percent_decode_str;

use super::support::{router, text};
use crate::route::readings;

fn decode(text: &str) -> String {
    percent_decode_str(text).decode_utf8_lossy().into()
}

fn resolve(path: &str, merges: bool) -> String {
    let mut kept = Vec::new();
    for segment in path.split('/').skip(1) {
        match segment {
            ".." => drop(kept.pop()),
            "." => {}
            "" if merges => {}
            _ => kept.push(segment),
        }
    }
    format!("/{}", kept.join("/"))
}

fn each_segment(path: &str, change: fn(&str) -> &str) -> String {
    Vec::from_iter(path.split('/').map(change)).join("/")
}

fn without_parameters(path: &str) -> String {
    each_segment(path, |segment| segment.split(';').next().unwrap())
}

/// A server's name, and what it makes of the text that it is sent.
type Model<T> = (&'static str, fn(&str) -> T);

const PATHS: [Model<String>; 8] = [
    ("nginx", |path| resolve(&decode(path), true)),
    ("Apache", |path| {
        resolve(&decode(&path.replace("%2f", "%252f")), true)
    }),
    ("Tomcat", |path| {
        resolve(&decode(&without_parameters(path)), true)
    }),
    ("nginx before Tomcat", |path| {
        resolve(
            &decode(&without_parameters(&resolve(&decode(path), true))),
            true,
        )
    }),
    ("IIS", |path| {
        let path = resolve(&decode(path).replace('\\', "/"), true);
        each_segment(&path, |segment| segment.trim_end_matches(['.', ' '])).to_lowercase()
    }),
    ("Express", str::to_lowercase),
    ("WSGI", decode),
    ("URL in JavaScript", |path| {
        let path = path.replace('\\', "/");
        let rest = match path.starts_with("//") {
            true => path
                .trim_start_matches('/')
                .trim_start_matches(|c| c != '/'),
            false => &path,
        };
        resolve(&rest.replace("%2e", "."), false)
    }),
];

fn odd_path(random: &mut Rng) -> String {
    let slashes = ["/", "/", "/", "/", "//", "%2f", "\\", "%5c", "%252f"];
    let names = [
        "a", "a", "A", "%61", "open", "OPEN", "x", "..", "..", "%2e%2e", ".", "",
    ];
    let endings = ["", "", "", "", "", ";x", "%3b", ".", "%20"];
    let mut pick = |all: &[&'static str]| all[random.usize(..all.len())];
    let pieces = [&slashes[..], &names, &endings].repeat(4);
    let path = String::from_iter(pieces[1..].iter().map(|all| pick(all)));
    format!("/{}", &path[..random.usize(..=path.len())])
}

#[test]
fn no_path_that_a_server_reads_as_denied_passes() {
    let router = router(
        "{ path = '/a', respond.status = 403 }, { path = '/a/open', pool = 'p' }, { pool = 'p' }",
    );
    let is_under = |path: &str, prefix: &str| format!("{path}/").starts_with(&format!("{prefix}/"));
    let (random, mut caught, mut passed) = (&mut Rng::with_seed(5), [0; PATHS.len()], 0);
    for _ in 0..6000 {
        let path = odd_path(random);
        let is_denied = router.by_path(None, &path) == Some(0);
        passed += usize::from(!is_denied);
        for ((server, read), caught) in PATHS.iter().zip(&mut caught) {
            let read = read(&path);
            if is_under(&read, "/a") && !is_under(&read, "/a/open") {
                assert!(is_denied, "{server} reads {path} as {read}");
                *caught += 1;
            }
        }
    }
    assert!(
        passed > 2000 && caught.iter().all(|&it| it > 200),
        "{passed} {caught:?}"
    );
}

#[test]
fn a_plain_path_has_no_other_reading() {
    let pieces = [
        "/", "/", "a", "A", ".", ".php", ":", "$", ";", "%41", "\\", "~", "é", " ", "#",
    ];
    let random = &mut Rng::with_seed(6);
    let paths = (0..20_000).map(|_| format!("/{}", text(random, &pieces, 6)));
    let plain = Vec::from_iter(paths.filter(|path| readings::is_plain(path)));
    assert!(plain.len() > 2000);
    for path in plain {
        assert_eq!(
            readings::all(path.as_bytes()).unwrap(),
            [path.as_bytes()],
            "{path}"
        );
    }
}

fn values(query: &str, separators: &[char], name: fn(&str) -> String) -> Vec<String> {
    let form = |text: &str| decode(&text.replace('+', " "));
    let pairs = query
        .split(separators)
        .filter_map(|pair| pair.split_once('='));
    Vec::from_iter(
        pairs
            .filter(|it| name(&form(it.0)) == "a_b")
            .map(|it| form(it.1)),
    )
}

/// The values of `a_b`, of which an application may take any.
const QUERIES: [Model<Vec<String>>; 4] = [
    ("Go", |query| values(query, &['&'], str::to_owned)),
    ("Perl", |query| values(query, &['&', ';'], str::to_owned)),
    ("ASP.NET", |query| values(query, &['&'], str::to_lowercase)),
    ("PHP", |query| {
        values(query, &['&'], |name| {
            name.trim_start()
                .trim_end_matches("[]")
                .replace(['.', ' ', '['], "_")
        })
    }),
];

#[test]
fn no_query_that_a_server_reads_as_denied_passes() {
    let denying = router("{ query.a_b = 'on', respond.status = 403 }");
    let admitting = router("{ query.a_b = 'off', pool = 'p' }, { respond.status = 403 }");
    let names = [
        "a_b", "a_b", "a%5fb", "A_B", "a.b", "a+b", "+a_b", "a[b", "a_b[]", "c",
    ];
    let (random, mut admitted) = (&mut Rng::with_seed(7), 0);
    for _ in 0..3000 {
        let mut query = String::new();
        for _ in 0..random.usize(1..4) {
            let pieces = [
                &names[..],
                &["=on", "=off", "=off", "=%6fn", "=o%66f"],
                &["&", "&", ";"],
            ];
            query.extend(pieces.map(|all| all[random.usize(..all.len())]));
        }
        let head = format!("GET /?{query}");
        let is_admitted = admitting.by_request("::1", &head) == Some(0);
        admitted += usize::from(is_admitted);
        for (server, read) in QUERIES {
            if read(&query).iter().any(|value| value == "on") {
                assert_eq!(
                    denying.by_request("::1", &head),
                    Some(0),
                    "{server}: {query}"
                );
                assert!(!is_admitted, "{server}: {query}");
            }
        }
    }
    assert!(admitted > 100, "{admitted}");
}
