//! The status page.

use serde_json::json;

use super::{
    browser::{Browser, OTHER_HOST},
    *,
};

#[test]
fn the_page_runs_only_its_own_script_and_holds_no_data() {
    let site = Site::start();
    let page = site.lb.get("/");
    let policy = page.header("content-security-policy").unwrap();
    assert!(policy.starts_with("default-src 'none'") && !policy.contains("unsafe"));
    assert_ne!(
        site.lb.get("/").header("content-security-policy"),
        Some(policy)
    );
    assert!(!page.text().contains(&site.a.to_string()));
}

#[test]
#[ignore = "run by make test-system"]
fn the_page_follows_the_pool_and_shows_names_as_text() {
    let site = Site::start();
    let mut page = Browser::open(&format!("http://{}/", site.lb.admin));
    page.wait_for_text("#verdict", "2 servers in service");
    page.wait_for_text("#listeners", &site.front.to_string());

    site.change(
        "PUT",
        ODD_NAME,
        &json!({ "address": site.b.to_string() }).to_string(),
    );
    site.b.set_healthy(false);
    page.wait_for_text("#servers", ODD_NAME);
    page.wait_for_text("#servers tr:nth-child(1)", "status 503");
    assert_eq!(page.eval("document.images.length"), 0);
    let probe = page.eval("document.querySelector('#servers tr:nth-child(1) i:last-child').title");
    assert!(probe.as_str().unwrap().contains("status 503"), "{probe}");

    eventually("traffic shows in the sparkline", || {
        get(site.front, "/");
        page.eval("!!document.querySelector('#listeners svg.traffic')") == true
    });

    site.a.set_healthy(false);
    page.wait_for_text("#banners", "Pool web is failing open");
    site.a.set_healthy(true);
    eventually_eq("the banner goes", json!(""), || {
        page.eval("banners.textContent")
    });
    site.lb.reload(&site.config_with_warning());
    page.wait_for_text("#banners", WARNING);
    assert_eq!(page.eval("document.images.length"), 0);
    site.lb.stop();
    page.wait_for_text("#banners", "does not respond");
}

#[test]
#[ignore = "run by make test-system"]
fn the_page_shows_which_server_fails_or_is_slow() {
    let site = Site::with("");
    site.lb.reload(&site.config.replace("breaker = {}", ""));
    site.a.set_delay(ms(1000));
    site.b.set_status(500);
    (0..2).for_each(|_| drop(get(site.front, "/")));
    let mut page = Browser::open(&format!("http://{}/", site.lb.admin));
    page.wait_for_text("#servers tr:nth-child(1) td:nth-child(4)", "100% 2xx");
    page.wait_for_text("#servers tr:nth-child(1) td:nth-child(5)", " s");
    page.wait_for_text("#servers tr:nth-child(2) td:nth-child(4)", "100% 5xx");

    site.a.set_delay(ms(0));
    site.a.set_status(404);
    (0..2).for_each(|_| drop(get(site.front, "/")));
    page.wait_for_text("#servers tr:nth-child(1)", "4xx");

    for server in ["a", "b"] {
        site.lb.cli(&["drain", "web", server]).success();
    }
    page.wait_for_text("#banners", "Pool web has no usable server");
}

#[test]
#[ignore = "run by make test-system"]
fn ten_thousand_servers_are_a_few_rows_that_the_keyboard_reaches() {
    let lb = Evenkeel::start(&unchecked_pool(10_000));
    let mut page = Browser::open(&format!("http://{}/", lb.admin));
    page.wait_for_text("#count", "10,000");
    page.press("/");
    page.press("Tab");
    page.press("End");
    page.wait_for_text("#servers tr:last-child", "s9999");
    assert!(page.eval("servers.rows.length").as_u64().unwrap() < 100);

    page.press("/");
    page.type_text("s432");
    page.wait_for_text("#count", "11");
    page.wait_for_text("#servers tr:nth-child(2)", "s4320");
    for key in ["Tab", "Tab", "ArrowDown", "Enter"] {
        page.press(key);
    }
    page.wait_for_text("#detail-title", "s4320");
    lb.cli(&["drain", "web", "s4320"]).success();
    page.wait_for_text("#facts", "drained by an operator");
    page.press("Escape");
    eventually_eq("the focus returns", json!("s4320"), || {
        page.eval("document.activeElement.textContent")
    });
}

#[test]
#[ignore = "run by make test-system"]
fn from_another_host_the_page_asks_for_the_token() {
    let site = Site::start();
    let mut page = Browser::open(&format!("http://{OTHER_HOST}:{}/", site.lb.admin.port()));
    page.wait_for_text("#login", "needs the admin token");
    page.type_text("a guess");
    page.press("Enter");
    page.wait_for_text("#refusal", "That token is wrong");
    page.type_text(TOKEN);
    page.press("Enter");
    page.wait_for_text("#servers", &site.a.to_string());
}

/// Twenty pools of a hundred servers with long names, of which the last pool's all fail.
fn fleet() -> Evenkeel {
    let closed = free_address();
    let pools = (0..20).map(|pool| {
        let server = |n| format!("{{ name = 'checkout-api-production-{n:03}.eu-west.internal.test', address = '{closed}' }}");
        let servers: Vec<_> = (0..100).map(server).collect();
        let check = if pool == 19 { "tcp', initial = 'first_probe" } else { "none" };
        format!(
            "listeners.l{pool} = {{ protocol = 'tcp', address = '{}', pool = 'shop-{pool:02}' }}
            pools.shop-{pool:02} = {{ check = {{ type = '{check}' }}, servers = [{}] }}\n",
            free_address(),
            servers.join(", ")
        )
    });
    Evenkeel::start_alive(&format!("workers = 1\n{}", pools.collect::<String>()))
}

#[test]
#[ignore = "run by make test-system"]
fn in_a_large_fleet_what_is_wrong_is_on_the_first_screen() {
    let lb = fleet();
    let mut page = Browser::open(&format!("http://{}/", lb.admin));
    for (width, height) in [(1280, 760), (375, 667)] {
        page.resize(width, height);
        page.wait_for_text("#chips button", "shop-19");
        page.wait_for_text("#servers tr:nth-child(3)", "shop-19");
        page.wait_for_text("#servers tr:nth-child(3)", "refused");
        page.wait_for_text("#servers tr:nth-child(3)", "for ");
        // The number is the only part that tells the names apart.
        let number = "[...servers.rows[2].querySelectorAll('.link .kept')].find(part => part.textContent == '002')";
        let is_visible = format!(
            "(part => (box => document.elementFromPoint(box.right - 1, box.bottom - 1) == part)(part.getBoundingClientRect()))({number})"
        );
        eventually_eq("the third server shows", json!(true), || {
            page.eval(&is_visible)
        });
        let widths = "[document.documentElement, ...document.querySelectorAll('.scroll')]";
        let fits = format!("{widths}.every(node => node.scrollWidth <= node.clientWidth)");
        assert_eq!(page.eval(&fits), true, "it scrolls sideways at {width} px");
    }

    for (pool, n) in [("shop-01", 0), ("shop-02", 0), ("shop-02", 1)] {
        let server = format!("checkout-api-production-{n:03}.eu-west.internal.test");
        lb.cli(&["drain", pool, &server]).success();
    }
    page.wait_for_text("#chips button:nth-child(2)", "98/100");
}

#[test]
#[ignore = "run by make test-system"]
fn the_url_keeps_the_filter() {
    let lb = fleet();
    let mut page = Browser::open(&format!("http://{}/?pool=shop-03", lb.admin));
    page.wait_for_text("#servers tr", "shop-03");
    page.press("/");
    page.type_text("production-042");
    page.wait_for_text("#servers tr", "production-042");
    assert_eq!(
        page.eval("location.search"),
        "?pool=shop-03&filter=production-042"
    );

    page.eval("window.isOld = true; location.reload()");
    eventually_eq(
        "the page is loaded again",
        json!(["production-042", 1]),
        || page.eval("window.isOld || [filter.value, servers.rows.length]"),
    );
}

#[test]
#[ignore = "run by make test-system"]
fn the_page_shows_splits_limits_and_queues() {
    let site = Crowded::start();
    let mut page = Browser::open(&format!("http://{}/", site.lb.admin));
    page.wait_for_text("#splits", "canary5%");
    page.wait_for_text("#limits", "127.0.0.1 (1)");
    let _clients = [(); 4].map(|()| site.fill());
    page.wait_for_text("#banners", "waiting in its queue");
}
