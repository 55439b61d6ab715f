//! Files that load, with a warning.

use super::*;
use crate::tls::{Warnings, chain::Purpose, identity, trust::Trust};

fn messages(warnings: &Warnings) -> Vec<&str> {
    warnings.found.iter().map(|(_, text)| &**text).collect()
}

#[track_caller]
fn assert_one(warnings: &Warnings, part: &str) {
    let found = messages(warnings);
    assert!(
        matches!(found[..], [one] if one.contains(part)),
        "{found:?}"
    );
}

fn load(content: impl AsRef<[u8]>) -> identity::Identity {
    identity::Identity::load(&Folder::new().identity(content)).unwrap()
}

fn sent(identity: &identity::Identity) -> Vec<&[u8]> {
    identity.key.cert.iter().map(|it| &it[..]).collect()
}

fn utf16(text: &str) -> Vec<u8> {
    let text = format!("\u{feff}{text}");
    text.encode_utf16().flat_map(u16::to_le_bytes).collect()
}

#[test]
fn files_joined_with_their_byte_order_marks_are_read_whole() {
    let ca = Cert::ca("ca", None);
    let leaf = Cert::named(&["a.test"], Some(&ca));
    let (first, second) = (leaf.bundle(), ca.pem());
    let joined = format!("\u{feff}{first}\u{feff}{second}");
    for content in [
        joined.clone().into_bytes(),
        format!("\u{feff}{}\u{feff}{second}", first.trim_end()).into_bytes(),
        [joined.as_bytes(), b"caf\xe9"].concat(),
        [utf16(&first), utf16(&second)].concat(),
    ] {
        let loaded = load(content);
        assert_eq!(sent(&loaded), [&leaf.der, &ca.der]);
        assert_eq!(messages(&loaded.warnings), [""; 0]);
    }
}

#[test]
fn whatever_looks_like_a_block_and_is_not_read_draws_one_warning() {
    let (leaf, other) = (Cert::named(&["a.test"], None), Cert::ca("other", None));
    let pem = other.pem();
    for unread in [
        pem.replacen("-----", "----", 1),
        pem.replace("-----", "\u{2014}\u{2013}"),
        pem.replace("BEGIN", "begin"),
        pem.replace("BEGIN ", "BEGIN\u{a0}"),
        pem.replace("CERTIFICATE", "CERTIFCATE"),
        pem.replace('\n', "\\n").replacen('-', "\"-", 1),
        format!("> {}", pem.replace('\n', "\n> ")),
        format!("\u{200b}{pem}"),
        format!("\u{feff}{}", &pem[..99]),
        format!("\u{feff}{}", block("CERTIFICATE", b"x")),
        pem.split_once('\n').unwrap().1.into(),
        pem.lines().nth(1).unwrap().into(),
        block("PKCS7", b"x"),
        block("X509 CRL", b"x"),
        other.key.serialize_pem(),
    ] {
        let loaded = load(leaf.bundle() + &unread);
        assert_eq!(sent(&loaded), [&leaf.der], "{unread}");
        let line = leaf.bundle().lines().count() + 1;
        assert_one(&loaded.warnings, &format!("line {line} "));
    }
    let even = pem.clone() + &" ".repeat(pem.len() % 2);
    for mixed in [
        [leaf.bundle().into_bytes(), utf16(&pem)].concat(),
        [utf16(&leaf.bundle()), even.into_bytes()].concat(),
    ] {
        assert_one(&load(mixed).warnings, "one encoding");
    }
}

#[test]
fn a_block_in_the_wrong_file_draws_a_warning_and_a_copy_does_not() {
    let (folder, ca) = (Folder::new(), Cert::ca("ca", None));
    let leaf = Cert::named(&["a.test"], Some(&ca));
    let warnings = |chain: String, key: String| {
        let (chain, key) = (folder.file(chain), Some(folder.file(key)));
        let loaded = identity::Identity::load(&Identity { chain, key });
        loaded.unwrap().warnings
    };
    assert_eq!(messages(&warnings(leaf.bundle(), leaf.bundle())), [""; 0]);
    assert_one(&warnings(leaf.pem(), leaf.bundle() + &ca.pem()), "move it");
    assert_one(
        &warnings(leaf.pem() + &ca.bundle(), leaf.bundle()),
        "the key at",
    );
}

#[test]
fn a_renewal_in_the_same_file_is_served() {
    let (old, new) = (
        Cert::expired("a.test", None),
        Cert::named(&["a.test"], None),
    );
    let old_key = KeyPair::from_pem(&old.key.serialize_pem()).unwrap();
    let same_key = Cert::with_key(new.params.clone(), old_key, None);
    let loaded = load(old.bundle() + &same_key.pem());
    assert_eq!(sent(&loaded), [&same_key.der]);
    assert_one(&loaded.warnings, "expired at 2001-01-01T00:00:00Z");
    assert_eq!(sent(&load(old.bundle() + &new.bundle())), [&new.der]);

    let unrelated = Cert::named(&["b.test"], None);
    assert_eq!(sent(&load(old.bundle() + &unrelated.bundle()))[0], old.der);
}

#[test]
fn a_valid_certificate_is_chosen_over_others_for_the_name() {
    let mut early = params("a.test", &["a.test"]);
    early.not_before = rcgen::date_time_ymd(3001, 1, 1);
    let (early, old) = (Cert::new(early, None), Cert::expired("a.test", None));
    let [new, wild, other] = ["a.test", "*.test", "b.other"].map(|it| Cert::named(&[it], None));
    let rsa = Cert::rsa("a.test");
    for (certs, name, wanted) in [
        ([&old, &early, &new], "a.test", &new),
        ([&old, &other, &new], "127.0.0.1", &new),
        ([&old, &early, &rsa], "a.test", &rsa),
        ([&other, &old, &wild], "a.test", &wild),
        ([&other, &old, &early], "a.test", &old),
    ] {
        let (_, chain) = meet(&acceptor(&certs, None), &client(&TLS13, None), name).unwrap();
        assert!(chain[0] == wanted.der, "{name}");
    }
}

#[test]
fn the_end_of_a_validity_is_noticed_once() {
    let mut warnings = load(Cert::named(&["a.test"], None).bundle()).warnings;
    let noticed = [crate::tls::unix_now(), i64::MAX, i64::MAX].map(|it| warnings.dates_passed(it));
    assert_eq!(noticed, [false, true, false]);
}

#[test]
fn a_ca_file_warns_of_certificates_that_vouch_for_more_or_less_than_they_seem_to() {
    let (folder, ca) = (Folder::new(), Cert::ca("ca", None));
    let changed = |change: fn(&mut CertificateParams), parent| {
        let mut params = Cert::ca("changed", None).params;
        change(&mut params);
        Cert::new(params, parent).pem()
    };
    let for_servers = tagged(0x30, &tagged(0x30, &[6, 8, 0x2b, 6, 1, 5, 5, 7, 3, 1]));
    let unmarked = |it: &mut CertificateParams| {
        (it.is_ca, it.key_usages) = (IsCa::NoCa, vec![rcgen::KeyUsagePurpose::KeyCertSign]);
        it.subject_alt_names = params("", &["ca.test"]).subject_alt_names;
    };
    for (text, part) in [
        (Cert::version_1("old", None).pem(), "counts as a root"),
        (Cert::expired("me", None).pem(), "expired at"),
        (
            changed(
                |it| it.key_usages = vec![rcgen::KeyUsagePurpose::CrlSign],
                None,
            ),
            "lacks keyCertSign",
        ),
        (
            changed(
                |it| it.extended_key_usages = vec![rcgen::ExtendedKeyUsagePurpose::ServerAuth],
                None,
            ),
            "extended key usage",
        ),
        (
            ca.pem() + &changed(unmarked, Some(&ca)),
            "cannot be verified",
        ),
        (
            block("TRUSTED CERTIFICATE", &[&*ca.der, &for_servers].concat()),
            "trust settings",
        ),
        (ca.bundle(), "the key at line 4 is not read"),
    ] {
        let mut warnings = Warnings::default();
        Trust::load(&folder.file(text), Purpose::Client, &mut warnings).unwrap();
        assert_one(&warnings, part);
    }
}
