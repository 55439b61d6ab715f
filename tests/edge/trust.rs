//! Certificates that must not vouch for others.

use rcgen::{
    BasicConstraints, CertificateParams, DnType, IsCa, Issuer, KeyPair, KeyUsagePurpose,
    date_time_ymd,
};

use crate::*;

/// A CA with something changed about it.
struct Signer {
    pem: String,
    issuer: Issuer<'static, KeyPair>,
}

impl Signer {
    fn new(name: &str, parent: Option<&Self>, change: impl Fn(&mut CertificateParams)) -> Self {
        let (mut params, key) = (CertificateParams::default(), KeyPair::generate().unwrap());
        params.distinguished_name.push(DnType::CommonName, name);
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        change(&mut params);
        let signed = match parent {
            Some(parent) => params.signed_by(&key, &parent.issuer),
            None => params.self_signed(&key),
        };
        let (pem, issuer) = (signed.unwrap().pem(), Issuer::new(params, key));
        Self { pem, issuer }
    }

    fn sign(&self, name: &str) -> Cert {
        let (params, key) = (
            CertificateParams::new([name.into()]),
            KeyPair::generate().unwrap(),
        );
        let pem = params.unwrap().signed_by(&key, &self.issuer).unwrap().pem();
        let key = key.serialize_pem();
        Cert { pem, key }
    }
}

/// A good root, and CAs that may not sign.
fn signers() -> (Signer, [Signer; 4]) {
    let root = Signer::new("root", None, |_| {});
    let expired = |it: &mut CertificateParams| it.not_after = date_time_ymd(2001, 1, 1);
    let bad = [
        Signer::new("not a CA", None, |it| it.is_ca = IsCa::ExplicitNoCa),
        Signer::new("no keyCertSign", None, |it| {
            it.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        }),
        Signer::new("expired root", None, expired),
        Signer::new("expired intermediate", Some(&root), expired),
    ];
    (root, bad)
}

fn joined(root: &Signer, others: &[Signer]) -> String {
    others.iter().chain([root]).map(|it| &*it.pem).collect()
}

#[test]
fn client_ca_admits_only_clients_of_valid_cas() {
    let (server, front, (root, bad)) = (HttpServer::start("a"), free_address(), signers());
    let tls = format!(r#"{ONE_CERTIFICATE}, client_ca = "ca.pem""#);
    let _lb = Launch::new(&https(front, &tls, &server))
        .file("a.pem", root.sign("a.test").bundle())
        .file("ca.pem", joined(&root, &bad))
        .start();
    for version in VERSIONS {
        let admits = |signer: &Signer| {
            let client = TlsClient::with(&root.pem, Some(&signer.sign("admin")), &[version]);
            try_https(&client, front).is_ok()
        };
        assert!(admits(&root));
        assert_eq!(bad.each_ref().map(admits), [false; 4]);
    }
}

#[test]
fn the_systems_store_trusts_only_servers_of_valid_cas() {
    let (root, bad) = signers();
    let start = |signer: &Signer| {
        HttpServer::start_tls("a", signer.sign("127.0.0.1").server_config(&[], None))
    };
    let (good, refused) = (start(&root), bad.each_ref().map(start));
    let servers: Vec<_> = refused
        .iter()
        .chain([&good])
        .map(|it| it.to_string())
        .collect();
    let front = free_address();
    let launch = Launch::new(&format!(
        r#"
        listeners.web = {{ protocol = "http", address = "{front}", pool = "web" }}
        [pools.web]
        servers = {servers:?}
        tls = {{}}
        check = {{ interval = "50ms", timeout = "10s", healthy_threshold = 1 }}
        "#
    ));
    let launch = launch.file("roots.pem", joined(&root, &bad));
    let roots = launch.path("roots.pem");
    let lb = launch.env("SSL_CERT_FILE", roots.to_str().unwrap()).start();
    lb.wait_for_health("web", &good, "healthy");
    for server in &refused {
        lb.wait_for_health("web", server, "unhealthy");
    }
}
