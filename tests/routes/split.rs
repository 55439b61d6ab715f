//! `split` and `split_key`.

use serde_json::json;

use crate::*;

struct Site {
    lb: Evenkeel,
    front: SocketAddr,
    servers: [HttpServer; 2],
    pools: String,
}

impl Site {
    /// The pools `a` and `b`, each with these keys and one server of its own name.
    fn start(route: &str, keys: &str) -> Self {
        let (front, servers) = (free_address(), ["a", "b"].map(HttpServer::start));
        let [a, b] = &servers;
        let pools = format!(
            "[pools.a]\nservers = '{a}'\n{QUICK_HTTP_CHECK}\n{keys}\n\
             [pools.b]\nservers = '{b}'\n{QUICK_HTTP_CHECK}\n{keys}"
        );
        let lb = Evenkeel::start(&Self::file(front, route, &pools));
        lb.wait_for_health("a", a, "healthy");
        lb.wait_for_health("b", b, "healthy");
        Self {
            lb,
            front,
            servers,
            pools,
        }
    }

    fn file(front: SocketAddr, route: &str, pools: &str) -> String {
        format!(
            "workers = 1\n{LOG}\n[listeners.web]\nprotocol = 'http'\naddress = '{front}'\n\
             routes = {{ {route} }}\n{pools}"
        )
    }

    fn reload(&self, route: &str) {
        self.lb.reload(&Self::file(self.front, route, &self.pools));
    }

    /// How many of 20 requests go to `b`.
    fn count(&self, headers: &[(&str, &str)]) -> usize {
        let names = (0..20).map(|_| get_with(self.front, "/", headers).text());
        names
            .inspect(|name| assert!(name == "a" || name == "b"))
            .filter(|name| name == "b")
            .count()
    }

    fn cookie_of(&self, name: &str) -> String {
        let mut responses = (0..20).map(|_| get(self.front, "/"));
        let response = responses.find(|response| response.text() == name).unwrap();
        response
            .header("Set-Cookie")
            .unwrap()
            .split(';')
            .next()
            .unwrap()
            .into()
    }

    fn wait_for_share(&self, share: f64) {
        let labels = [("listener", "web"), ("route", "0"), ("pool", "b")];
        self.lb
            .wait_for_metric("evenkeel_split_share", &labels, share);
    }
}

#[test]
fn shares_are_exact_and_shown() {
    let site = Site::start("split = { a = 3, b = 1 }", "");
    assert_eq!(site.count(&[]), 5);
    site.wait_for_share(0.25);
    site.lb
        .wait_for_metric("evenkeel_http_requests_total", &[("pool", "b")], 5.0);
    let splits = &site.lb.get("/api/v1/status").json()["listeners"][0]["splits"];
    assert_eq!(
        splits[1],
        json!({ "route": 0, "pool": "b", "weight": 1, "share": 0.25 })
    );
    let line = logged(&site.lb, "/");
    assert_eq!(
        (&line["pool"], &line["split_share"]),
        (&"a".into(), &0.75.into())
    );
}

#[test]
fn a_pool_that_is_unwell_is_passed_over_while_another_is_well() {
    let site = Site::start("split = { a = 3, b = 1 }", "");
    let [a, b] = &site.servers;
    b.set_healthy(false);
    site.wait_for_share(0.0);
    assert_eq!(site.count(&[]), 0);
    a.set_healthy(false);
    site.wait_for_share(0.25);
    assert_eq!(site.count(&[]), 5);
    site.lb.cli(&["drain", "a", &a.to_string()]).success();
    site.wait_for_share(1.0);
    assert_eq!(site.count(&[]), 20);
}

#[test]
fn a_pool_whose_circuits_are_open_is_passed_over() {
    let breaker = "breaker = { consecutive_failures = 1, open_duration = '1h', max_open_duration = '1h', \
                   max_open_percent = 100, recover_on_check = false }";
    let site = Site::start("split = { a = 1, b = 1 }", breaker);
    site.servers[1].set_status(500);
    assert_eq!(site.count(&[]), 1);
}

#[test]
fn a_sticky_cookie_keeps_its_pool_until_the_weight_is_zero() {
    let site = Site::start("pool = 'a'", "sticky.by = 'cookie'");
    let earlier = site.cookie_of("a");
    site.reload("split = { a = 1, b = 3 }");
    let (of_a, of_b) = (site.cookie_of("a"), site.cookie_of("b"));
    let counts = [&earlier, &of_a, &of_b].map(|cookie| site.count(&[("Cookie", cookie)]));
    assert_eq!(counts, [0, 0, 20]);
    site.reload("split = { a = 1, b = 0 }");
    assert_eq!(site.count(&[("Cookie", &of_b)]), 0);
}

#[test]
fn a_key_keeps_its_pool_and_moves_only_toward_a_raised_weight() {
    let route = |weight| format!("split = {{ a = 10, b = {weight} }}, split_key = 'header:X-User'");
    let site = Site::start(&route(3), "");
    let is_on_b = |n: u8| get_with(site.front, "/", &[("X-User", &n.to_string())]).text() == "b";
    let users = || Vec::from_iter((0..60).filter(|&n| is_on_b(n)));
    let before = users();
    assert_eq!(before, users());
    site.reload(&route(10));
    let after = users();
    assert!((1..after.len()).contains(&before.len()) && before.iter().all(|n| after.contains(n)));
    assert_eq!(site.count(&[]), 10);
}

#[test]
fn connections_are_split_too() {
    let (a, b) = (TcpServer::named("a"), TcpServer::named("b"));
    let setup = Setup::new("tcp")
        .routes_only()
        .server(&a)
        .other_pool("b", &b);
    let (lb, front) = setup.listener("routes.split = { back = 3, b = 1 }").start();
    let names = (0..8).map(|_| read_name(&mut connect(front)).unwrap());
    assert_eq!(names.filter(|name| name == "b").count(), 2);
    let by_address = "routes = { split = { back = 1, b = 1 }, split_key = 'source_ip' }";
    lb.reload(&setup.listener(by_address).text());
    let name = |n: u8| read_name(&mut connect_from(&format!("127.0.0.{n}"), front)).unwrap();
    let names = Vec::from_iter((1..22).map(name));
    assert_eq!(names, Vec::from_iter((1..22).map(name)));
    assert!(names.contains(&"a".into()) && names.contains(&"b".into()));
}
