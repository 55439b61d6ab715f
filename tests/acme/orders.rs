//! When certificates are ordered, and what failures lead to.
//!
//! Names that are due are ordered alphabetically. So once `z.test` has its certificate, it is
//! certain that `a.test` was not due.

use crate::{authority::problem, *};

#[test]
fn each_name_gets_a_certificate_that_a_restart_keeps() {
    let site = Site::new();
    let lb = site.start(&["b.test", "A.test."]);
    let first = site.wait_for_certificate("a.test");
    lb.wait_for_metric(ORDERS, &[("result", "ok")], 2.0);
    lb.wait_for_log("certificate obtained");
    let nameless = TlsClient::trusting(&site.authority.root).without_sni();
    let stream = nameless.connect(site.https, "b.test").unwrap();
    assert_eq!(Conn::new(stream).get("/").text(), "a");

    let file = status(&lb, "a.test")["file"].take();
    let labels = [("listener", "web"), ("file", file.as_str().unwrap())];
    let expiry = lb.metric("evenkeel_certificate_expiry_timestamp_seconds", &labels);
    assert_eq!((expiry as i64 - now() + HOUR) / (24 * HOUR), 90);
    let renewal = lb.metric("evenkeel_acme_renewal_timestamp_seconds", &labels);
    assert_eq!((expiry - renewal) as i64 / (24 * HOUR), 30);
    assert_eq!(
        (seconds_to_next_order(&lb, "a.test") + HOUR) / (24 * HOUR),
        60
    );

    drop(lb);
    let _lb = site.start(&["a.test", "z.test"]);
    assert_eq!(site.shown("a.test"), Some(first));
    site.wait_for_certificate("z.test");
    assert_eq!(site.shown("b.test"), None);
    assert_eq!(site.authority.ordered(), ["a.test", "b.test", "z.test"]);
    assert_eq!(site.authority.state().accounts.len(), 1);
}

#[test]
fn a_name_that_moves_to_a_certificate_file_loses_no_handshake() {
    let site = Site::new();
    let lb = site.start(&["a.test"]);
    let pem = site.folder().join("names/a.test/certificate.pem");
    lb.wait_for_metric(ORDERS, &[("result", "ok")], 1.0);
    let early = std::net::TcpStream::connect(site.https).unwrap();
    lb.wait_for_metric("evenkeel_listener_connections", &[("listener", "web")], 1.0);

    let file = format!("tls.certificates = [{{ chain = {pem:?} }}]");
    lb.reload(&site.config(&[]).replace("tls.acme = []", &file));
    let stream = TlsClient::trusting(&site.authority.root).handshake(early, "a.test");
    assert_eq!(Conn::new(stream.unwrap()).get("/").text(), "a");
}

#[test]
fn renewal_information_puts_a_renewal_off() {
    let (site, later) = (Site::new(), 75 * 24 * HOUR);
    site.authority.state().window = Some((later, later + HOUR));
    let lb = site.start(&["a.test"]);
    eventually("the window counts", || {
        seconds_to_next_order(&lb, "a.test") > later - HOUR
    });
}

#[test]
fn renewal_information_brings_a_renewal_forward_but_not_without_end() {
    let site = Site::new();
    site.authority.state().window = Some((-HOUR, -1));
    let lb = site.start(&["a.test", "z.test"]);
    lb.wait_for_metric(ORDERS, &[("result", "ok")], 4.0);
    assert_eq!(site.authority.ordered(), ["a.test", "z.test"].repeat(2));
    let state = site.authority.state();
    let asked = state
        .calls
        .iter()
        .find_map(|it| it.strip_prefix("/renewal/"));
    assert_eq!(state.orders[2].replaces, asked.unwrap());
}

#[test]
fn a_failed_renewal_keeps_the_certificate_and_shows_everywhere() {
    let site = Site::new();
    site.authority.state().validity = (-3 * HOUR, HOUR);
    site.authority.state().holding = true;
    let lb = site.start(&["a.test"]);
    site.authority.wait_for_challenge("tls-alpn-01");
    site.authority.state().fault = Some(("/new-order", problem(403, "rejectedIdentifier", &[])));
    site.authority.state().holding = false;

    wait_for_error(&lb, "a.test", "not?now (rejectedIdentifier)");
    assert!(site.shown("a.test").is_some());
    lb.wait_for_log("cannot obtain a certificate");
    lb.wait_for_metric(ORDERS, &[("result", "error")], 1.0);
    assert_eq!(lb.metric(FAILING, &[]), 1.0);
    let text = lb.cli(&["status"]).text();
    assert!(text.contains("cannot renew a.test"), "{text}");
}

#[test]
fn both_challenges_are_tried_and_then_it_waits() {
    let site = Site::new();
    site.authority.state().failing = vec!["tls-alpn-01", "http-01"];
    let lb = site.start(&["a.test"]);
    wait_for_error(&lb, "a.test", "HTTP-01 failed: no route (connection)");
    lb.wait_for_log("TLS-ALPN-01 failed: no route");
    assert_eq!(status(&lb, "a.test")["failures"], 2);
    assert!(seconds_to_next_order(&lb, "a.test") > 60);
}

#[test]
fn retry_after_holds_across_a_reload_an_upgrade_and_a_restart() {
    let site = Site::new();
    let refusal = problem(429, "rateLimited", &[("Retry-After", "7200")]);
    site.authority.state().fault = Some(("/new-order", refusal));
    let lb = site.start(&["a.test"]);
    wait_for_error(&lb, "a.test", "rateLimited");
    site.authority.state().fault = None;
    lb.cli(&["reload"]).success();
    lb.upgrade();
    drop(lb);

    let lb = site.start(&["a.test", "z.test"]);
    site.wait_for_certificate("z.test");
    assert_eq!(site.authority.ordered(), ["z.test"]);
    assert!(seconds_to_next_order(&lb, "a.test") > HOUR);

    // The manual's way to try again at once.
    std::fs::remove_file(site.folder().join("names/a.test/state.json")).unwrap();
    lb.cli(&["reload"]).success();
    site.wait_for_certificate("a.test");
}

#[test]
fn an_unavailable_authority_is_left_alone_for_all_names() {
    let site = Site::new();
    let page = response_bytes(503, &[("Retry-After", &u64::MAX.to_string())], b"<html>");
    site.authority.state().fault = Some(("/", page));
    let lb = site.start(&["a.test", "b.test"]);
    wait_for_error(&lb, "a.test", "status 503");
    assert!(seconds_to_next_order(&lb, "b.test") > 24 * HOUR);
    assert_eq!(site.authority.calls("/"), 1);
}

#[test]
fn a_process_that_dies_during_an_attempt_does_not_repeat_it() {
    let site = Site::new();
    site.authority.state().fault = Some(("/new-order", Vec::new()));
    let lb = site.start(&["a.test"]);
    eventually("an order", || site.authority.calls("/new-order") == 1);
    drop(lb);
    site.authority.state().fault = None;
    let lb = site.start(&["a.test", "z.test"]);
    site.wait_for_certificate("z.test");
    assert_eq!(site.authority.ordered(), ["z.test"]);
    wait_for_error(&lb, "a.test", "the process ended during the attempt");
}

#[test]
fn a_silent_authority_holds_up_neither_a_start_nor_an_upgrade_nor_a_stop() {
    let site = Site::new();
    site.authority.state().fault = Some(("/", Vec::new()));
    let lb = site.start(&["a.test"]);
    eventually("a call", || site.authority.calls("/") == 1);
    assert_eq!(get(site.http, "/").status, 308);
    lb.upgrade();
    eventually("the successor calls", || site.authority.calls("/") == 2);
    lb.stop();
}

#[test]
fn nonsense_from_the_authority_is_an_error() {
    let ok = |body: &str| response_bytes(200, &[], body.as_bytes());
    let directory = |url| {
        ok(&format!(
            r#"{{"newNonce":"{url}","newAccount":"","newOrder":""}}"#
        ))
    };
    for (path, response, wanted) in [
        ("/dir", ok("<html>"), "is not ACME"),
        ("/dir", ok(&" ".repeat(2 << 20)), "length limit"),
        (
            "/dir",
            ok(r#"["a b", "", "", null, null, null, null, {}]"#),
            "no JSON object",
        ),
        (
            "/dir",
            ok(r#"{"newNonce":"a b","newAccount":"","newOrder":"","a":1e999}"#),
            "no JSON object",
        ),
        ("/dir", directory("a b"), "invalid URL"),
        ("/dir", directory("/nonce"), "not an https URL"),
        ("/certificate", ok("text"), "holds no certificate"),
        ("/certificate", ok(&Ca::new("a").pem), "does not belong"),
    ] {
        let site = Site::new();
        site.authority.state().fault = Some((path, response));
        wait_for_error(&site.start(&["a.test"]), "a.test", wanted);
    }
}

#[test]
fn an_authority_that_cannot_be_verified_is_told_nothing() {
    let site = Site::new();
    let launch = Launch::new(&site.config(&["a.test"]));
    let lb = launch.file("ca.pem", Ca::new("other").pem).start();
    wait_for_error(&lb, "a.test", "trusted CA");
    assert_eq!(site.authority.calls("/"), 0);
}

#[test]
fn the_account_follows_the_email_and_is_made_again_if_the_authority_lost_it() {
    let site = Site::new();
    let config = |names, email| {
        let keys = format!("email = '{email}', accept_terms");
        site.config(names).replace("accept_terms", &keys)
    };
    let lb = site.launch(&config(&["a.test"], "one@a.test")).start();
    site.wait_for_certificate("a.test");
    lb.reload(&config(&["b.test"], "two@a.test"));
    site.wait_for_certificate("b.test");
    site.authority.state().first_account = 1;
    lb.reload(&config(&["c.test"], "two@a.test"));
    site.wait_for_certificate("c.test");

    let state = site.authority.state();
    let contacts = Vec::from_iter(state.accounts.iter().map(|it| &it["contact"][0]));
    assert_eq!(
        contacts,
        [
            "mailto:one@a.test",
            "mailto:two@a.test",
            "mailto:two@a.test"
        ]
    );
    assert_eq!(state.accounts[0]["termsOfServiceAgreed"], true);
}

#[test]
fn after_a_change_of_directory_the_old_certificate_serves_until_the_new_one_is_there() {
    let mut site = Site::new();
    let lb = site.start(&["a.test"]);
    let first = site.wait_for_certificate("a.test");
    let old = std::mem::replace(&mut site.authority, Authority::start());
    site.authority.state().holding = true;
    lb.write("ca.pem", &site.authority.server_ca);
    lb.reload(&site.config(&["a.test"]));
    site.authority.wait_for_challenge("tls-alpn-01");
    assert_eq!(shown(&old.root, site.https, "a.test").unwrap(), first);

    drop(lb);
    let _lb = site.start(&["a.test"]);
    assert_eq!(shown(&old.root, site.https, "a.test").unwrap(), first);
    site.authority.state().holding = false;
    site.wait_for_certificate("a.test");
    assert_eq!(site.authority.ordered(), ["a.test"]);
}
