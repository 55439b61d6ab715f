//! The files under `acme.storage`.

use std::{fs, os::unix::fs::PermissionsExt, path::Path};

use aws_lc_rs::digest::{SHA256, digest};

use crate::{authority::Order, *};

pub fn folder_name(host: &str, directory: &str) -> String {
    let hash = digest(&SHA256, directory.as_bytes());
    format!("{host}-{}", hex::encode(&hash.as_ref()[..4]))
}

/// `folder` and all that is under it, each folder before its content.
fn tree(folder: &Path) -> Vec<PathBuf> {
    let inside = fs::read_dir(folder).into_iter().flatten();
    let inside = inside.flat_map(|entry| tree(&entry.unwrap().path()));
    [folder.to_owned()].into_iter().chain(inside).collect()
}

#[test]
fn nothing_is_open_to_other_users_or_printed() {
    let site = Site::new();
    let lb = site.start(&["a.test"]);
    site.wait_for_certificate("a.test");
    lb.stop();
    let all = tree(&site.storage.path().join("acme"));
    assert!(all.len() >= 8, "{all:?}");
    for path in all {
        let mode = fs::metadata(&path).unwrap().permissions().mode();
        assert_eq!(mode & 0o077, 0, "{path:?}");
    }
    assert!(!lb.log().contains("PRIVATE KEY"));
}

/// The files in `v1` are never edited. They hold a certificate, a back-off and a pending order.
#[test]
fn version_1_is_read() {
    let site = Site::new();
    let fixture = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/acme/v1");
    let from = fixture.join(folder_name("ca.test", "https://ca.test/dir"));
    for file in tree(&from).iter().filter(|path| path.is_file()) {
        let to = site.folder().join(file.strip_prefix(&from).unwrap());
        fs::create_dir_all(to.parent().unwrap()).unwrap();
        let text = read_text(file).replace("https://ca.test", &site.authority.state().url);
        fs::write(to, text).unwrap();
    }
    site.authority.state().holding = true;
    site.authority.state().orders.push(Order {
        name: "c.test".into(),
        method: Some("http-01".into()),
        ..Order::default()
    });
    let lb = site.start(&["a.test", "b.test", "c.test", "z.test"]);
    let root = read_text(from.join("names/a.test/certificate.pem"));
    assert!(shown(&root, site.https, "a.test").is_some());
    assert_eq!(status(&lb, "a.test")["next_order"], "2100-01-01T12:00:00Z");
    assert_eq!(status(&lb, "b.test")["next_order"], "2100-01-01T00:00:00Z");
    assert_eq!(status(&lb, "b.test")["failures"], 4);
    wait_for_error(&lb, "b.test", "HTTP-01 failed");
    let response = get(site.http, "/.well-known/acme-challenge/token-0");
    assert!(response.text().starts_with("token-0."));

    site.authority.state().holding = false;
    site.wait_for_certificate("c.test");
    site.wait_for_certificate("z.test");
    assert_eq!(site.authority.ordered(), ["c.test", "z.test"]);
    assert_eq!(site.authority.state().orders[1].account, "7");
    let mode = fs::metadata(site.folder()).unwrap().permissions().mode();
    assert_eq!(mode & 0o077, 0);
}

#[test]
fn damaged_files_are_replaced_and_those_of_a_later_release_are_left_alone() {
    let (site, later) = (Site::new(), r#"{ "version": 2, "attempts": "many" }"#);
    for (file, text) in [
        (
            "account.json",
            r#"{ "version": 1, "url": "a", "key": "AAAA" }"#,
        ),
        ("names/a.test/state.json", later),
        ("names/b.test/state.json", "{"),
        ("names/b.test/certificate.pem", "-----BEGIN "),
    ] {
        let path = site.folder().join(file);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, text).unwrap();
    }
    let lb = site.start(&["a.test", "b.test"]);
    site.wait_for_certificate("b.test");
    wait_for_error(&lb, "a.test", "from a later release");
    assert_eq!(
        read_text(site.folder().join("names/a.test/state.json")),
        later
    );
    assert!(site.folder().join("account.json.damaged").exists());
}

#[test]
fn nothing_is_ordered_that_cannot_be_recorded() {
    let site = Site::new();
    let (storage, config) = (site.storage.path().join("acme"), site.config(&["a.test"]));
    fs::write(&storage, "").unwrap();
    let text = site.launch(&config).cli(&["run"]).exits(1).text();
    assert!(text.contains("acme.storage: cannot create"), "{text}");

    fs::remove_file(storage).unwrap();
    fs::create_dir_all(site.folder().join("names/a.test/state.json.new")).unwrap();
    wait_for_error(&site.launch(&config).start(), "a.test", "cannot write");
    assert_eq!(site.authority.calls("/"), 0);
}

#[test]
fn processes_that_share_a_storage_take_turns() {
    let mut site = Site::new();
    site.authority.state().fault = Some(("/new-order", Vec::new()));
    let first = site.start(&["a.test"]);
    eventually("an order", || site.authority.calls("/new-order") == 1);
    site.authority.state().fault = None;
    (site.https, site.http) = (free_address(), free_address());
    let second = site.start(&["z.test"]);
    second.cli(&["reload"]).success();
    assert_eq!(site.authority.calls("/new-order"), 1);
    drop(first);
    site.wait_for_certificate("z.test");
}
