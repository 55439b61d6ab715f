//! A listener's own certificates.

use rcgen::{CertificateParams, date_time_ymd};

use crate::*;

const EXPIRY: &str = "evenkeel_certificate_expiry_timestamp_seconds";

#[test]
fn a_key_that_does_not_belong_is_an_error_naming_the_files() {
    let (cert, other) = (
        Cert::self_signed(&["a.test"]),
        Cert::self_signed(&["a.test"]),
    );
    let tls = r#"certificates = [{ chain = "a.pem", key = "a.key" }]"#;
    let launch = Launch::new(&https(free_address(), tls, free_address()))
        .file("a.pem", cert.pem)
        .file("a.key", other.key);
    for command in ["validate", "run"] {
        let text = launch.cli(&[command]).exits(2).text();
        for part in ["a.pem", "a.key", "does not belong"] {
            assert!(text.contains(part), "{text}");
        }
    }
}

#[test]
fn a_chain_with_its_leaf_last_is_put_in_order() {
    let (server, front, root) = (HttpServer::start("a"), free_address(), Ca::new("root"));
    let middle = root.intermediate("middle");
    let file = format!(
        "{}{}{}",
        root.pem,
        middle.pem,
        middle.server(&["a.test"]).bundle()
    );
    let launch = Launch::new(&https(front, ONE_CERTIFICATE, &server));
    let _lb = launch.file("a.pem", file).start();
    for version in VERSIONS {
        let client = TlsClient::with(&root.pem, None, &[version]);
        assert_eq!(try_https(&client, front).unwrap().text(), "a");
    }
}

#[test]
fn sni_chooses_the_certificate_and_the_first_is_the_default() {
    let (front, ca) = (free_address(), Ca::new("ca"));
    let [first, wild, exact] = ["a.test", "*.b.test", "www.b.test"].map(|it| ca.server(&[it]));
    let tls = r#"certificates = [{ chain = "a.pem" }, { chain = "b.pem" }, { chain = "c.pem" }]"#;
    let _lb = Launch::new(&https(front, tls, free_address()))
        .file("a.pem", first.bundle())
        .file("b.pem", wild.bundle())
        .file("c.pem", exact.bundle())
        .start();
    assert_eq!(shown(&ca.pem, front, "x.b.test"), *wild.der());
    assert_eq!(shown(&ca.pem, front, "www.b.test"), *exact.der());
    let nameless = TlsClient::trusting(&ca.pem).without_sni();
    let stream = nameless.connect(front, "a.test").unwrap();
    assert_eq!(stream.conn.peer_certificates().unwrap(), [first.der()]);
}

#[test]
fn a_reload_gives_new_handshakes_the_new_files_and_spares_open_connections() {
    let (server, front, ca) = (HttpServer::start("a"), free_address(), Ca::new("ca"));
    let launch = Launch::new(&https(front, ONE_CERTIFICATE, &server));
    let lb = launch
        .file("a.pem", ca.server(&["a.test"]).bundle())
        .start();
    let mut open = Conn::new(
        TlsClient::trusting(&ca.pem)
            .connect(front, "a.test")
            .unwrap(),
    );
    assert_eq!(open.get("/").text(), "a");

    let new = ca.server(&["a.test"]);
    lb.write("a.pem", new.bundle());
    lb.cli(&["reload"]).success();
    assert_eq!(shown(&ca.pem, front, "a.test"), *new.der());
    assert_eq!(open.get("/").text(), "a");
}

#[test]
fn changed_files_are_picked_up_once_they_fit_each_other() {
    let (front, ca) = (free_address(), Ca::new("ca"));
    let (old, new) = (ca.server(&["a.test"]), ca.server(&["a.test"]));
    let tls = r#"certificates = [{ chain = "a.pem", key = "a.key" }]"#;
    let lb = Launch::new(&https(front, tls, free_address()))
        .file("a.pem", &old.pem)
        .file("a.key", &old.key)
        .start();
    lb.write("a.pem", &new.pem);
    lb.wait_for_log("does not belong");
    assert_eq!(shown(&ca.pem, front, "a.test"), *old.der());
    lb.write("a.key", &new.key);
    eventually("the new certificate is shown", || {
        shown(&ca.pem, front, "a.test") == *new.der()
    });
}

#[test]
fn the_expiry_metric_follows_the_file() {
    let until = |year| {
        let mut params = CertificateParams::new(["a.test".into()]).unwrap();
        params.not_after = date_time_ymd(year, 1, 1);
        Cert::new(&params, None).bundle()
    };
    let front = free_address();
    let launch = Launch::new(&https(front, ONE_CERTIFICATE, free_address()));
    let lb = launch.file("a.pem", until(2001)).start();
    let metrics = lb.metrics();
    let sample = metrics.0.iter().find(|it| it.name == EXPIRY).unwrap();
    assert!(sample.labels["file"].ends_with("a.pem"));
    assert_eq!(sample.value, 978_307_200.0);

    lb.write("a.pem", until(2100));
    lb.cli(&["reload"]).success();
    lb.wait_for_metric(EXPIRY, &[("listener", "web")], 4_102_444_800.0);
}

#[test]
fn min_version_turns_older_clients_away() {
    let (server, front, ca) = (HttpServer::start("a"), free_address(), Ca::new("ca"));
    let tls = format!(r#"{ONE_CERTIFICATE}, min_version = "1.3""#);
    let launch = Launch::new(&https(front, &tls, &server));
    let _lb = launch
        .file("a.pem", ca.server(&["a.test"]).bundle())
        .start();
    let served = |version| try_https(&TlsClient::with(&ca.pem, None, &[version]), front).is_ok();
    assert_eq!(VERSIONS.map(served), [false, true]);
}

#[test]
fn a_chain_joined_from_files_with_byte_order_marks_is_sent_whole() {
    let (server, front, root) = (HttpServer::start("a"), free_address(), Ca::new("root"));
    let middle = root.intermediate("middle");
    let leaf = middle.server(&["a.test"]).bundle();
    let launch = Launch::new(&https(front, ONE_CERTIFICATE, &server));
    let joined = format!("\u{feff}{leaf}\u{feff}{}", middle.pem);
    let _lb = launch.file("a.pem", joined).start();
    let client = TlsClient::trusting(&root.pem);
    assert_eq!(try_https(&client, front).unwrap().text(), "a");
}

#[test]
fn a_renewal_is_served_though_the_expired_certificate_comes_first() {
    let (front, ca) = (free_address(), Ca::new("ca"));
    let mut params = CertificateParams::new(["a.test".into()]).unwrap();
    params.not_after = date_time_ymd(2001, 1, 1);
    let (old, new) = (Cert::new(&params, Some(&ca)), ca.server(&["a.test"]));
    let tls = r#"certificates = [{ chain = "old.pem" }, { chain = "new.pem" }]"#;
    let _lb = Launch::new(&https(front, tls, free_address()))
        .file("old.pem", old.bundle())
        .file("new.pem", new.bundle())
        .start();
    assert_eq!(shown(&ca.pem, front, "a.test"), *new.der());
}

#[test]
fn a_certificate_outside_its_dates_is_reported_everywhere() {
    let until = |end| {
        let mut params = CertificateParams::new(["a.test".into()]).unwrap();
        params.not_after = end;
        Cert::new(&params, None).bundle()
    };
    let launch = Launch::new(&https(free_address(), ONE_CERTIFICATE, free_address()));
    let launch = launch.file("a.pem", until(date_time_ymd(2001, 1, 1)));
    let text = launch.cli(&["validate"]).success().text();
    for part in ["warning:", "a.pem", "expired at 2001-01-01"] {
        assert!(text.contains(part), "{text}");
    }
    launch.cli(&["validate", "--strict"]).exits(2);

    let lb = launch.start();
    let on_page = || lb.get("/api/v1/status").json()["warnings"].to_string();
    lb.wait_for_log("expired at 2001-01-01");
    assert!(on_page().contains("expired at 2001-01-01"));

    lb.write("a.pem", until(date_time_ymd(2100, 1, 1)));
    eventually_eq("the warning goes", "[]".into(), on_page);
    lb.cli(&["validate", "--strict"]).success();

    // This one expires with no further change to the file.
    let now = date_time_ymd(1970, 1, 1) + std::time::UNIX_EPOCH.elapsed().unwrap();
    lb.write("a.pem", until(now + ms(2000)));
    lb.cli(&["reload"]).success();
    eventually("a new warning", || on_page().contains("expired at"));
}
