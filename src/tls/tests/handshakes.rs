use rcgen::{DistinguishedName, DnValue, GeneralSubtree, NameConstraints};
use rustls::{
    CipherSuite, HandshakeKind,
    client::Tls12Resumption,
    crypto::aws_lc_rs::{cipher_suite::TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256, kx_group},
};

use super::*;

fn server() -> Cert {
    Cert::named(&["a.test"], None)
}

fn resumes(acceptor: &Acceptor, client: &ClientConfig) -> bool {
    let server = shake(acceptor, client, "a.test");
    server.is_ok_and(|it| it.handshake_kind() == Some(HandshakeKind::Resumed))
}

#[test]
fn the_certificate_is_chosen_by_its_own_names() {
    let first = Cert::named(&["first.test"], None);
    let wild = Cert::named(&["*.a.test"], None);
    let exact = Cert::named(&["other.test", "WWW.a.test"], None);
    let common = Cert::new(params("common.test", &[]), None);
    let acceptor = acceptor(&[&first, &wild, &exact, &common], None);
    for (name, wanted) in [
        ("www.A.test", &exact),
        ("other.test.", &exact),
        ("x.a.test", &wild),
        ("x.y.a.test", &first),
        ("a.test", &first),
        ("common.test", &common),
        ("127.0.0.1", &first),
    ] {
        let (_, chain) = meet(&acceptor, &client(&TLS13, None), name).unwrap();
        assert!(chain[0] == wanted.der, "{name}");
    }
}

#[test]
fn rsa_serves_clients_that_cannot_take_ecdsa() {
    let (rsa, ecdsa) = (Cert::rsa("a.test"), server());
    for certs in [[&rsa, &ecdsa], [&ecdsa, &rsa]] {
        let acceptor = acceptor(&certs, None);
        let shown = |client, name| meet(&acceptor, &client, name).unwrap().1.remove(0);
        assert!(shown(client(&TLS12, None), "a.test") == ecdsa.der);
        for name in ["a.test", "127.0.0.1"] {
            let mut provider = default_provider();
            provider.cipher_suites = vec![TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256];
            assert!(shown(client_from(provider, &TLS12, None), name) == rsa.der);
        }
    }
}

#[test]
fn a_client_gets_its_first_group_with_no_retry_and_aes_128() {
    use kx_group::{SECP256R1, SECP384R1, X25519, X25519MLKEM768};
    let acceptor = acceptor(&[&server()], None);
    for groups in [
        vec![X25519, SECP256R1, SECP384R1],
        vec![SECP384R1, X25519],
        vec![SECP256R1, SECP384R1],
        vec![SECP384R1],
        vec![X25519MLKEM768, X25519, SECP384R1],
    ] {
        let mut provider = default_provider();
        provider.kx_groups = groups.clone();
        let server = shake(&acceptor, &client_from(provider, &TLS13, None), "a.test").unwrap();
        assert_eq!(server.handshake_kind(), Some(HandshakeKind::Full));
        let group = server.negotiated_key_exchange_group().unwrap();
        assert_eq!(group.name(), groups[0].name());
        let suite = server.negotiated_cipher_suite().unwrap();
        assert_eq!(suite.suite(), CipherSuite::TLS13_AES_128_GCM_SHA256);
    }
}

#[test]
fn alpn_and_min_version_follow_the_listener() {
    let folder = Folder::new();
    let mut tls = folder.listener(&[&server()], None);
    tls.min_version = TlsVersion::V1_3;
    for (http, agreed) in [(true, Some(&b"h2"[..])), (false, None)] {
        let acceptor = Acceptor::load(&tls, http).unwrap();
        assert!(shake(&acceptor, &client(&TLS12, None), "a.test").is_err());
        let mut client = client(&TLS13, None);
        client.alpn_protocols = vec![b"http/1.1".into(), b"h2".into()];
        let server = shake(&acceptor, &client, "a.test").unwrap();
        assert_eq!(server.alpn_protocol(), agreed);
    }
}

#[test]
fn only_trusted_clients_are_admitted() {
    let (ca, impostor) = (Cert::ca("ca", None), Cert::ca("ca", None));
    let acceptor = acceptor(&[&server()], Some(&ca));
    for version in VERSIONS {
        let admitted = |cert: &Cert| shake(&acceptor, &client(version, Some(cert)), "a.test");
        for good in [
            Cert::named(&["me"], Some(&ca)),
            Cert::version_1("me", Some(&ca)),
        ] {
            assert_eq!(subject(&admitted(&good).unwrap()).unwrap(), "CN=me");
            let mut keyless = client(version, None);
            keyless.client_auth_cert_resolver = presenting(&good, &impostor);
            assert!(shake(&acceptor, &keyless, "a.test").is_err());
        }
        assert!(admitted(&ca).is_ok());
        assert!(admitted(&impostor).is_err());
        assert!(admitted(&Cert::expired("me", Some(&ca))).is_err());
        assert!(admitted(&Cert::named(&["me"], Some(&impostor))).is_err());
        assert!(admitted(&Cert::version_1("me", Some(&impostor))).is_err());
        assert!(shake(&acceptor, &client(version, None), "a.test").is_err());
    }
}

#[test]
fn version_1_needs_an_issuer_that_is_an_unconstrained_ca() {
    let mut constrained = Cert::ca("ca", None).params;
    constrained.name_constraints = Some(NameConstraints {
        permitted_subtrees: vec![GeneralSubtree::DnsName("b.test".into())],
        excluded_subtrees: Vec::new(),
    });
    for issuer in [Cert::new(constrained, None), Cert::named(&["leaf"], None)] {
        let client = client(&TLS13, Some(&Cert::version_1("me", Some(&issuer))));
        assert!(shake(&acceptor(&[&server()], Some(&issuer)), &client, "a.test").is_err());
    }
}

#[test]
fn a_listed_client_cannot_vouch_for_another() {
    let (folder, ca) = (Folder::new(), Cert::ca("ca", None));
    let mut marked = params("me", &["me"]);
    marked.is_ca = IsCa::ExplicitNoCa;
    for me in [
        Cert::new(marked, None),
        Cert::named(&["me"], None),
        Cert::named(&["me"], Some(&ca)),
        Cert::version_1("me", Some(&ca)),
    ] {
        for others in [String::new(), ca.pem()] {
            let mut tls = folder.listener(&[&server()], None);
            tls.client_ca = Some(folder.file(me.pem() + &others));
            let acceptor = Acceptor::load(&tls, true).unwrap();
            let admits = |cert| shake(&acceptor, &client(&TLS13, Some(cert)), "a.test").is_ok();
            let forged = Cert::named(&["admin"], Some(&me));
            assert!(admits(&me));
            assert!(!admits(&forged));
        }
    }
}

#[test]
fn no_handshake_carries_a_verified_session_into_the_next_hour() {
    use crate::tls::resume::resumable_period;
    assert_eq!([0, 3000, 3600].map(resumable_period), [0, 0, 1].map(Some));
    assert!((3480..3600).all(|second| resumable_period(second).is_none()));
}

#[test]
fn an_optional_certificate_may_be_missing_but_not_wrong() {
    let (folder, ca) = (Folder::new(), Cert::ca("ca", None));
    let mut tls = folder.listener(&[&server()], Some(&ca));
    tls.client_auth = ClientAuth::Optional;
    let optional = Acceptor::load(&tls, true).unwrap();
    for version in VERSIONS {
        let anonymous = client(version, None);
        assert_eq!(
            subject(&shake(&optional, &anonymous, "a.test").unwrap()),
            None
        );
        assert!(shake(&optional, &client(version, Some(&server())), "a.test").is_err());
        // Nor does its session open a listener that requires one.
        assert!(shake(&acceptor(&[&server()], Some(&ca)), &anonymous, "a.test").is_err());
    }
}

#[test]
fn the_subject_is_escaped() {
    let ca = Cert::ca("ca", None);
    let mut params = params("", &[]);
    let mut name = DistinguishedName::new();
    name.push(DnType::CustomDnType(vec![1, 2, 3]), "hi");
    name.push(
        DnType::LocalityName,
        DnValue::BmpString("Zoë".try_into().unwrap()),
    );
    name.push(DnType::OrganizationName, "#a, b+\"c\";<\\> ");
    name.push(DnType::CommonName, " x,CN=admin\r\n\0");
    params.distinguished_name = name;
    let client = client(&TLS13, Some(&Cert::new(params, Some(&ca))));
    let server = shake(&acceptor(&[&server()], Some(&ca)), &client, "a.test").unwrap();
    assert_eq!(
        subject(&server).unwrap(),
        r#"CN=\20x\,CN=admin\0D\0A\00,O=\#a\, b\+\"c\"\;\<\\\>\20,L=Zo\C3\AB,1.2.3=#0C026869"#
    );
}

#[test]
fn sessions_outlive_a_reload_but_not_a_new_client_ca() {
    let (ca, other) = (Cert::ca("ca", None), Cert::ca("ca", None));
    let me = Cert::named(&["me"], Some(&ca));
    let mut no_tickets = client(&TLS12, Some(&me));
    let by_id = no_tickets.resumption.clone();
    no_tickets.resumption = by_id.tls12_resumption(Tls12Resumption::SessionIdOnly);
    for client in [
        client(&TLS12, Some(&me)),
        client(&TLS13, Some(&me)),
        no_tickets,
    ] {
        let load = |client_ca| acceptor(&[&server()], client_ca);
        assert!(!resumes(&load(None), &client));
        assert!(resumes(&load(None), &client));
        assert!(!resumes(&load(Some(&ca)), &client));
        let resumed = shake(&load(Some(&ca)), &client, "a.test").unwrap();
        assert_eq!(resumed.handshake_kind(), Some(HandshakeKind::Resumed));
        assert_eq!(subject(&resumed).unwrap(), "CN=me");
        assert!(shake(&load(Some(&other)), &client, "a.test").is_err());
    }
}
