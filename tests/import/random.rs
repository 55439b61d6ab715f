//! Seeded random rule sets, beside HAProxy. `IMPORT_SEEDS=100..200` tries others.

use std::collections::BTreeSet;

use fastrand::Rng;

use crate::{
    pair::{Ask, Pair},
    servers::{self, Mock},
};

const TESTS: &[&str] = &[
    "path_beg /a",
    "path_beg /a/",
    "path_beg /a/b /b",
    "path_beg -i /B",
    "path /a",
    "path /a/b /",
    "path -i /ab",
    "path_end .js",
    "path_end -i .PNG /b",
    "path_sub b/",
    "path_dir b",
    r"path_reg ^/[ab]/[0-9]+$",
    "hdr(host) -i a.test",
    "hdr(host) -i b.test www.a.test",
    "hdr_end(host) -i .a.test",
    "hdr_beg(host) -i www.",
    "hdr_dom(host) -i b.test",
    "hdr_reg(host) -i ^[ab]\\.",
    "method GET",
    "method POST PUT",
    "src 127.0.1.0/24",
    "src 127.0.1.1 127.0.2.0/24",
    "hdr(x-kind) -m found",
    "hdr(x-kind) red",
    "hdr_beg(x-kind) -i R",
    "req.cook(beta) yes",
    "req.cook(beta) -m found",
    "urlp(v) 2",
    "ssl_fc",
];
const RULES: &[&str] = &[
    "http-request deny",
    "http-request deny deny_status 429",
    "http-request allow",
    "http-request redirect location /moved",
    "http-request redirect prefix https://new.test code 301",
    "http-request set-header X-Test-A first",
    "http-request set-header X-Test-A %[src]",
    "http-request del-header X-Test",
    "http-request set-header X-Kind red",
];
const HOSTS: &[&str] = &[
    "a.test",
    "A.test",
    "www.a.test",
    "x.a.test",
    "b.test",
    "www.b.test",
    "b.test.x",
    "c.test",
];
const SEGMENTS: &[&str] = &[
    "a", "a", "b", "B", "ab", "AB", "12", "x.js", "a.png", "c", "",
];
const HEADERS: &[(&str, &str)] = &[
    ("X-Kind", "red"),
    ("X-Kind", "blue, red"),
    ("X-Kind", "Rose"),
    ("X-Kind", "blue"),
    ("X-Test", "own"),
    ("Cookie", "beta=yes"),
    ("Cookie", "a=b; beta=no"),
];

fn pick<T: Copy>(rng: &mut Rng, all: &[T]) -> T {
    all[rng.usize(..all.len())]
}

/// The section's ACLs are `acl0` to `acl2`.
fn condition(rng: &mut Rng) -> String {
    let mut words = vec![pick(rng, &["if", "if", "if", "if", "unless"]).to_owned()];
    for at in 0..pick(rng, &[1, 1, 2, 2, 3]) {
        if at > 0 && rng.usize(..3) == 0 {
            words.push(pick(rng, &["or", "||"]).into());
        }
        let not = pick(rng, &["", "", "", "!", "! "]);
        words.push(match rng.bool() {
            true => format!("{not}acl{}", rng.usize(..3)),
            false => format!("{not}{{ {} }}", pick(rng, TESTS)),
        });
    }
    words.join(" ")
}

fn rules(rng: &mut Rng, count: usize) -> String {
    let acls = [0, 1, 2, 2].map(|at| format!("  acl acl{at} {}\n", pick(rng, TESTS)));
    let rules = (0..count).map(|_| format!("  {} {}\n", pick(rng, RULES), condition(rng)));
    acls.into_iter().chain(rules).collect()
}

fn file(rng: &mut Rng) -> String {
    let mut text = "defaults\n  mode http\n  timeout connect 20s\n  timeout client 20s\n  timeout server 20s\n".to_owned();
    let count = rng.usize(..3);
    text += &format!("frontend web\n  bind 127.0.0.1:8001\n{}", rules(rng, count));
    for _ in 0..rng.usize(1..5) {
        text += &format!("  use_backend pool{} {}\n", rng.usize(1..5), condition(rng));
    }
    if rng.usize(..4) > 0 {
        text += "  default_backend pool4\n";
    }
    for at in 1..5 {
        let count = usize::from(rng.usize(..3) == 0);
        text += &format!(
            "backend pool{at}\n{}  server only 127.0.0.1:900{at}\n",
            rules(rng, count)
        );
    }
    text
}

fn ask(rng: &mut Rng) -> Ask {
    let target =
        String::from_iter((0..rng.usize(1..4)).map(|_| format!("/{}", pick(rng, SEGMENTS))));
    let mut headers = Vec::from_iter((0..rng.usize(..3)).map(|_| pick(rng, HEADERS)));
    headers.dedup_by_key(|(name, _)| *name);
    Ask {
        source: pick(rng, &["127.0.0.1", "127.0.1.1", "127.0.1.2", "127.0.2.1"]),
        method: pick(rng, &["GET", "GET", "POST", "DELETE"]),
        host: pick(rng, HOSTS),
        target: target + pick(rng, &["", "", "?v=2", "?a=1&v=3"]),
        headers,
        ..Ask::at(1)
    }
}

#[test]
#[ignore = "run by make test-system"]
fn random_rule_sets_treat_random_requests_alike() {
    let seeds = std::env::var("IMPORT_SEEDS").unwrap_or("0..20".into());
    let (first, end) = seeds.split_once("..").unwrap();
    let (servers, mut seen) = (Mock::start::<4>(servers::http), BTreeSet::new());
    for seed in first.parse::<u64>().unwrap()..end.parse().unwrap() {
        let rng = &mut Rng::with_seed(seed);
        let pair = Pair::start(&format!("# seed {seed}\n{}", file(rng)), &servers);
        seen.extend((0..120).map(|_| pair.same(&ask(rng)).who));
    }
    assert!(seen.len() > 1 && !seen.contains("closed"), "{seen:?}");
}
