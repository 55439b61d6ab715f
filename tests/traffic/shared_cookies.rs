//! Sticky cookies where one listener has several pools that would use the same name.

use std::{collections::BTreeMap, net::SocketAddr};

use crate::{pairings::*, support::*};

/// What release 0.1.0 set for the servers `a`, `b` and `c`. Never edit these.
const RELEASED_COOKIES: [(&str, &str); 3] = [
    ("a", "e6c632b61e964e1f6d74"),
    ("b", "575a0b1c44d8843f6d74"),
    ("c", "8c40219a46b9f81b6d74"),
];

struct Site {
    lb: Evenkeel,
    front: SocketAddr,
    servers: [HttpServer; 3],
}

impl Site {
    /// `/api` goes to one pool and the rest to another, each of the servers `a`, `b` and `c`.
    fn start(web_sticky: &str, api_sticky: &str) -> Self {
        let (front, servers) = (free_address(), ["a", "b", "c"].map(HttpServer::start));
        let lb = Evenkeel::start(&config(front, &servers, [web_sticky, api_sticky]));
        Self { lb, front, servers }
    }
}

fn config(front: SocketAddr, [a, b, c]: &[HttpServer; 3], [web, api]: [&str; 2]) -> String {
    let pool = format!(
        "check.type = 'none'\nservers = [{{ name = 'a', address = '{a}' }}, \
         {{ name = 'b', address = '{b}' }}, {{ name = 'c', address = '{c}' }}]"
    );
    format!(
        "workers = 1
        [listeners.front]
        protocol = 'http'
        address = '{front}'
        pool = 'web'
        routes = [{{ path = '/api', pool = 'api' }}]
        [pools.web]\n{pool}\n{web}
        [pools.api]\n{pool}\n{api}"
    )
}

const COOKIE: &str = "sticky.by = 'cookie'";
const NAMED: &str = "sticky = { by = 'cookie', name = 'seat' }";

#[derive(Default)]
struct Browser(BTreeMap<String, String>);

impl Browser {
    /// Gives the name of the server that responded.
    fn visit(&mut self, version: Version, front: SocketAddr, path: &str) -> String {
        let pairs = self.0.iter().map(|(name, value)| format!("{name}={value}"));
        let jar = Vec::from_iter(pairs).join("; ");
        let response = Client::open(version, front).get(path, &[("Cookie", &jar)]);
        for line in response.all("set-cookie") {
            let (name, value) = line.split(';').next().unwrap().split_once('=').unwrap();
            self.0.insert(name.into(), value.into());
        }
        response.text()
    }

    fn visit_both(&mut self, version: Version, front: SocketAddr) -> [String; 2] {
        ["/", "/api"].map(|path| self.visit(version, front, path))
    }

    fn names(&self) -> Vec<&str> {
        self.0.keys().map(String::as_str).collect()
    }
}

#[test]
fn each_pool_writes_the_shared_name_with_a_suffix_of_its_own() {
    for (sticky, name) in [(COOKIE, "evenkeel"), (NAMED, "seat")] {
        let site = Site::start(sticky, sticky);
        for version in VERSIONS {
            // Puts one pool's rotation ahead of the other's.
            get(site.front, "/api");
            let mut browser = Browser::default();
            let first = browser.visit_both(version, site.front);
            assert_ne!(first[0], first[1]);
            for _ in 0..4 {
                assert_eq!(browser.visit_both(version, site.front), first);
            }
            let suffixed = |it: &&str| it.starts_with(name) && it.len() > name.len();
            let names = browser.names();
            assert!(names.len() == 2 && names.iter().all(suffixed), "{names:?}");
        }
    }
}

#[test]
fn a_suffix_is_the_same_in_every_process() {
    let site = Site::start(COOKIE, COOKIE);
    let mut browser = Browser::default();
    for path in ["/", "/api", "/api"] {
        get(site.front, path);
    }
    let first = browser.visit_both(Http1, site.front);
    // A further pool that sorts first must not change the others' suffixes.
    let more =
        "\n[pools.aaa]\nservers = ['127.0.0.1:1']\ncheck.type = 'none'\nsticky.by = 'cookie'";
    let front = free_address();
    let text = config(front, &site.servers, [COOKIE; 2]) + more;
    let _other =
        Evenkeel::start(&text.replace("routes = [", "routes = [{ path = '/a', pool = 'aaa' }, "));
    assert_eq!(browser.visit_both(Http1, front), first);
    assert_eq!(browser.names().len(), 2);
}

#[test]
fn a_plain_cookie_from_the_last_release_still_picks_its_server() {
    let site = Site::start(COOKIE, COOKIE);
    for (server, value) in RELEASED_COOKIES {
        let mut browser = Browser([("evenkeel".into(), value.into())].into());
        for version in VERSIONS.repeat(2) {
            assert_eq!(browser.visit_both(version, site.front), [server; 2]);
        }
    }
}

#[test]
fn a_pools_own_cookie_is_read_before_the_plain_one() {
    let site = Site::start(COOKIE, COOKIE);
    let mut browser = Browser::default();
    let first = browser.visit_both(Http1, site.front);
    for (_, value) in RELEASED_COOKIES {
        browser.0.insert("evenkeel".into(), value.into());
        assert_eq!(browser.visit_both(Http1, site.front), first);
    }
}

#[test]
fn a_name_that_one_pool_has_to_itself_stays_plain() {
    for (api, names) in [
        ("", &["evenkeel"][..]),
        ("sticky.by = 'source_ip'", &["evenkeel"]),
        (NAMED, &["evenkeel", "seat"]),
    ] {
        let (site, mut browser) = (Site::start(COOKIE, api), Browser::default());
        browser.visit_both(Http1, site.front);
        assert_eq!(browser.names(), names);
    }
}

#[test]
fn a_client_keeps_its_server_when_a_reload_adds_a_second_sticky_pool() {
    let (site, mut browser) = (Site::start(COOKIE, ""), Browser::default());
    let first = browser.visit(Http1, site.front, "/");
    site.lb
        .reload(&config(site.front, &site.servers, [COOKIE; 2]));
    for _ in 0..4 {
        assert_eq!(browser.visit_both(Http1, site.front)[0], first);
    }
}
