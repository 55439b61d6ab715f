//! What `validate` says about `[acme]` and `tls.acme`.

use crate::*;

#[test]
fn validate_touches_neither_the_authority_nor_the_storage() {
    let site = Site::new();
    let launch = site.launch(&site.config(&["a.test"]));
    let printed = launch.cli(&["validate", "--strict", "--print"]).success();
    let again = Launch::new(&printed.stdout).cli(&["validate", "--print"]);
    assert_eq!(again.success().stdout, printed.stdout);
    assert_eq!(site.authority.calls("/"), 0);
    assert!(!site.storage.path().join("acme").exists());
}

#[test]
fn mistakes_are_named() {
    let site = Site::new();
    let sound = site.config(&["a.test"]);
    for (from, to, wanted) in [
        ("a.test", "*.a.test", "needs the DNS-01 challenge"),
        ("a.test", "127.0.0.1", "host names only"),
        ("a.test", "[::1]", "host names only"),
        ("a.test", "../a", "is not a host name"),
        ("[\"a.test\"]", "[]", "the list is empty"),
        ("terms = true", "terms = false", "terms of service"),
        ("accept_terms = true,", "", "`accept_terms` is missing"),
        ("acme = {", "# acme = {", "there is no [acme] table"),
        ("\"https://127", "\"http://127", "is not an https URL"),
        ("/dir", "00000/dir", "has an invalid port"),
        ("ca = ", "email = 'me', ca = ", "is not one email address"),
        ("ca.pem", "absent.pem", "acme.ca: cannot read"),
        ("tls.acme", "tls = {} #", "`tls.certificates` is missing"),
        (
            "tls.acme",
            "tls.certificates.chain = 'a.pem' #",
            "no listener asks",
        ),
    ] {
        let launch = site.launch(&sound.replace(from, to));
        let launch = launch.file("a.pem", Cert::self_signed(&["a.test"]).bundle());
        let text = launch.cli(&["validate", "--strict"]).exits(2).text();
        assert!(text.contains(wanted), "{text}");
    }
}
