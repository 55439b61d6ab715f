//! A folder of certificates.

use std::{fs, os::unix::fs::symlink};

use crate::*;

fn launch(front: SocketAddr) -> Launch {
    let tls = r#"certificates = [{ chain = "certs" }]"#;
    let launch = Launch::new(&https(front, tls, free_address()));
    fs::create_dir(launch.path("certs")).unwrap();
    launch
}

fn serves(ca: &Ca, front: SocketAddr, name: &str) -> bool {
    TlsClient::trusting(&ca.pem).connect(front, name).is_ok()
}

#[test]
fn each_certificate_is_served_with_the_key_in_or_beside_it() {
    let (front, ca) = (free_address(), Ca::new("ca"));
    let [a, b, c, d, old] =
        ["a", "b", "c", "d", "old"].map(|it| ca.server(&[&format!("{it}.test")]));
    let launch = launch(front)
        .file("certs/a.pem", a.bundle())
        .file("certs/b.pem", &b.pem)
        .file("certs/b.pem.key", &b.key)
        .file("certs/c.crt", &c.pem)
        .file("certs/c.key", &c.key)
        .file("certs/c.issuer", &ca.pem)
        .file("certs/d.test", d.bundle())
        .file("certs/0-ca.crt", &ca.pem)
        .file("certs/README", "Certificates go here.")
        .file("certs/a.pem.ocsp", pattern(500))
        .file("certs/0.pem.bak", old.bundle())
        .file("certs/.0.pem", old.bundle());
    fs::create_dir(launch.path("certs/archive")).unwrap();
    symlink("gone", launch.path("certs/gone.pem")).unwrap();
    launch.cli(&["validate", "--strict"]).success();
    let lb = launch.start();
    for name in ["a.test", "b.test", "c.test", "d.test"] {
        assert!(serves(&ca, front, name), "{name}");
    }
    assert!(!serves(&ca, front, "old.test"));
    let nameless = TlsClient::trusting(&ca.pem).without_sni();
    assert!(nameless.connect(front, "a.test").is_ok());
    let metrics = lb.metrics().0;
    let expiries = metrics.iter().filter(|it| it.name.contains("expiry"));
    assert_eq!(expiries.count(), 4);
}

#[test]
fn files_come_and_go_and_a_half_written_one_changes_nothing() {
    let (front, ca) = (free_address(), Ca::new("ca"));
    let (a, b) = (ca.server(&["a.test"]), ca.server(&["b.test"]));
    let lb = launch(front).file("certs/a.pem", a.bundle()).start();
    lb.write("certs/b.pem", &b.pem[..200]);
    lb.wait_for_log("is the file cut short?");
    assert!(serves(&ca, front, "a.test"));
    lb.write("certs/b.pem", b.bundle());
    eventually("b is served", || serves(&ca, front, "b.test"));

    for part in ["", &a.pem] {
        lb.write("certs/a.pem", part);
        assert!(lb.cli(&["reload"]).text().contains("a.pem"));
        assert!(serves(&ca, front, "a.test"));
    }
    fs::remove_file(lb.path("certs/a.pem")).unwrap();
    eventually("a is gone", || !serves(&ca, front, "a.test"));
}

#[test]
fn a_kubernetes_secret_is_followed_through_its_data_link() {
    let (front, ca) = (free_address(), Ca::new("ca"));
    let launch = launch(front);
    let folder = launch.path("certs");
    let publish = |version: &str| {
        let (cert, data) = (ca.server(&["a.test"]), folder.join(version));
        fs::create_dir(&data).unwrap();
        fs::write(data.join("tls.crt"), &cert.pem).unwrap();
        fs::write(data.join("tls.key"), &cert.key).unwrap();
        fs::write(data.join("ca.crt"), &ca.pem).unwrap();
        symlink(version, folder.join("..data_tmp")).unwrap();
        fs::rename(folder.join("..data_tmp"), folder.join("..data")).unwrap();
        cert.der().to_vec()
    };
    let first = publish("..1");
    for name in ["tls.crt", "tls.key", "ca.crt"] {
        symlink(format!("..data/{name}"), folder.join(name)).unwrap();
    }
    let _lb = launch.start();
    assert_eq!(shown(&ca.pem, front, "a.test"), first);
    let second = publish("..2");
    eventually("the renewal", || shown(&ca.pem, front, "a.test") == second);
}

#[test]
fn a_folder_that_cannot_work_says_why() {
    let cert = Cert::self_signed(&["a.test"]);
    let says = |launch: &Launch, code, wanted: &str| {
        let text = launch.cli(&["validate"]).exits(code).text();
        assert!(text.contains(wanted), "{text}");
    };
    let launch = launch(free_address());
    says(&launch, 2, "holds no certificate with a key");
    let launch = launch.file("certs/a.pem", &cert.pem);
    says(&launch, 2, "a.pem has no private key");
    let launch = launch.file("certs/a.key", &cert.key);
    let launch = launch.file("certs/privkey.pem", &cert.key);
    says(&launch, 0, "privkey.pem: it holds no certificate");

    let tls = r#"certificates = [{ chain = ".", key = "a.key" }]"#;
    let with_key = Launch::new(&https(free_address(), tls, free_address()));
    says(&with_key, 2, "remove `key`");
}
