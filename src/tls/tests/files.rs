use super::*;
use crate::tls::{Warnings, chain::Purpose, identity, trust::Trust};

fn chain_of(text: impl AsRef<[u8]>) -> Vec<Vec<u8>> {
    let loaded = identity::Identity::load(&Folder::new().identity(text)).unwrap();
    loaded.key.cert.iter().map(|it| it.to_vec()).collect()
}

#[track_caller]
fn assert_refused(content: impl AsRef<[u8]>, why: &str) {
    let folder = Folder::new();
    let files = folder.identity(content);
    let error = identity::Identity::load(&files).err().expect("an error");
    assert!(error.contains(why), "{error}");
    assert!(error.contains(files.chain.to_str().unwrap()), "{error}");
}

/// The key inside a PKCS#8 wrapper: PKCS#1 or SEC1.
fn bare_key(cert: &Cert) -> Vec<u8> {
    let inner = fields(cert.key.serialized_der())[2];
    Any::from_der(inner).unwrap().1.data.to_vec()
}

#[test]
fn a_chain_in_any_order_is_put_in_order() {
    let root = Cert::ca("root", None);
    let middle = Cert::ca("middle", Some(&root));
    let leaf = Cert::named(&["a.test"], Some(&middle));
    let mut blocks = [&root, &middle, &middle, &leaf].map(Cert::pem).to_vec();
    blocks.push(leaf.key.serialize_pem());
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..30 {
        random.shuffle(&mut blocks);
        assert_eq!(
            chain_of(blocks.concat()),
            [&*leaf.der, &middle.der, &root.der]
        );
    }
}

#[test]
fn files_are_read_as_tools_and_editors_leave_them() {
    let (cert, other) = (Cert::named(&["a.test"], None), Cert::ca("other", None));
    let (pem, key, bundle) = (cert.pem(), cert.key.serialize_pem(), cert.bundle());
    let curve = [6, 8, 0x2a, 0x86, 0x48, 0xce, 0x3d, 3, 1, 7];
    let parameters = block("EC PARAMETERS", &curve);
    let uses = tagged(0x30, &tagged(0x30, &[6, 8, 0x2b, 6, 1, 5, 5, 7, 3, 1]));
    for text in [
        format!("Bag Attributes\n    friendlyName: é\n{pem}subject=CN = a\n{key}the end"),
        format!("\u{feff}{}", bundle.replace('\n', "\r\n")),
        format!("{}{key}", pem.trim_end()),
        bundle.replace('\n', "  \n    "),
        format!("# {}\n{bundle}", other.pem().replace('\n', "\n# ")),
        format!(
            "{pem}{parameters}{}",
            block("EC PRIVATE KEY", &bare_key(&cert))
        ),
        pem.clone() + &block("EC PRIVATE KEY", cert.key.serialized_der()),
        block("TRUSTED CERTIFICATE", &[&*cert.der, &uses].concat()) + &key,
    ] {
        assert_eq!(chain_of(&text), [&*cert.der], "{text}");
    }
    let utf16 = format!("\u{feff}{bundle}");
    let utf16: Vec<u8> = utf16.encode_utf16().flat_map(u16::to_le_bytes).collect();
    assert_eq!(chain_of(utf16), [&*cert.der]);
}

#[test]
fn every_kind_of_key_serves() {
    let rsa = Cert::rsa("a.test");
    let pkcs1 = rsa.pem() + &block("RSA PRIVATE KEY", &bare_key(&rsa));
    assert_eq!(chain_of(pkcs1), [&*rsa.der]);
    let others = [
        &rcgen::PKCS_ECDSA_P384_SHA384,
        &rcgen::PKCS_ECDSA_P521_SHA512,
        &rcgen::PKCS_ED25519,
    ];
    let with = |kind| Cert::with_key(params("a", &[]), KeyPair::generate_for(kind).unwrap(), None);
    let old = Cert::version_1("a.test", None);
    for cert in others.map(with).iter().chain([&rsa, &old]) {
        for version in VERSIONS {
            let met = meet(&acceptor(&[cert], None), &client(version, None), "a.test");
            assert_eq!(met.unwrap().1, [&*cert.der]);
        }
    }
}

#[test]
fn a_bad_file_is_named_with_its_fault() {
    let (cert, other) = (Cert::ca("a", None), Cert::ca("b", None));
    let (pem, key) = (cert.pem(), cert.key.serialize_pem());
    let with_key = |label, der: &[u8]| pem.clone() + &block(label, der);
    assert_refused("", "holds no certificate");
    assert_refused(&key, "are the two swapped?");
    assert_refused(&pem, "name the key's file with `key`");
    assert_refused(other.pem() + &key, "does not belong");
    assert_refused(&cert.der, "is binary (DER");
    assert_refused(block("CERTIFICATE REQUEST", b"x"), "signing request");
    assert_refused(block("PKCS7", b"x"), "openssl pkcs7");
    assert_refused(format!("\n{pem}{}", &key[..60]), "line 5 has no END");
    assert_refused(format!("{}\n{pem}{key}", &pem[..60]), "line 1 has no END");
    assert_refused(block("CERTIFICATE", &cert.der[..99]), "line 1 is damaged");
    assert_refused(with_key("PRIVATE KEY", b"x"), "line 4 is damaged");
    assert_refused(with_key("ENCRYPTED PRIVATE KEY", b"x"), "is encrypted");
    assert_refused(with_key("OPENSSH PRIVATE KEY", b"x"), "supported kind");
    let legacy =
        with_key("RSA PRIVATE KEY", b"x").replace("eA==", "Proc-Type: 4,ENCRYPTED\n\neA==");
    assert_refused(legacy, "is encrypted");
    assert_refused(pem.repeat(65) + &key, "holds 65 certificates");
}

#[test]
fn a_ca_marked_as_rejected_is_not_trusted() {
    let (folder, ca) = (Folder::new(), Cert::ca("ca", None));
    let rejected = tagged(0x30, &tagged(0xa0, &[6, 8, 0x2b, 6, 1, 5, 5, 7, 3, 1]));
    let file = folder.file(block("TRUSTED CERTIFICATE", &[ca.der, rejected].concat()));
    let loaded = Trust::load(&file, Purpose::Server, &mut Warnings::default());
    assert!(loaded.unwrap_err().contains("rejected"));
}

#[test]
fn all_bad_files_are_reported_together() {
    let (folder, cert) = (Folder::new(), Cert::ca("a", None));
    let mut tls = folder.listener(&[&cert, &cert], None);
    tls.certificates[0].key = Some(folder.0.path().join("missing.key"));
    tls.client_ca = Some(folder.file("nothing"));
    let error = Acceptor::load(&tls, true).err().unwrap();
    assert_eq!(error.lines().count(), 2, "{error}");
    assert!(error.contains("missing.key") && error.contains("2.pem"));
}

#[test]
fn each_file_has_one_expiry() {
    let folder = Folder::new();
    let mut tls = folder.listener(&[&Cert::expired("a.test", None)], None);
    tls.certificates.push(tls.certificates[0].clone());
    let expiries = Acceptor::load(&tls, true).unwrap().expiries;
    assert_eq!(expiries, [(tls.certificates[0].chain.clone(), 978_307_200)]);
}

#[test]
fn a_damaged_certificate_loads_or_is_named() {
    let (folder, cert) = (Folder::new(), Cert::named(&["a.test", "::1"], None));
    let mut random = fastrand::Rng::with_seed(2);
    for _ in 0..300 {
        let mut der = cert.der.clone();
        der[random.usize(..cert.der.len())] = random.u8(..);
        let files = folder.identity(block("CERTIFICATE", &der) + &cert.key.serialize_pem());
        match identity::Identity::load(&files) {
            Ok(loaded) => assert!(der.starts_with(&loaded.key.cert[0])),
            Err(error) => assert!(error.contains(files.chain.to_str().unwrap())),
        }
    }
}
