//! The `tls` tables of listeners and pools.

use std::{net::IpAddr, path::PathBuf};

use super::{
    acme,
    address::host_name,
    print::{Printed, prints},
    read::walk::{Read, Value},
    section::{Section, section},
    shape::{Keys, Shape, Shape::*, TEXTS},
    words::{Word as _, words},
};

pub(super) const LISTENER_TLS: Shape = Table(
    Keys(&[ListenerTls::KEYS]),
    r#"tls.certificates = [{ chain = "site.pem", key = "site.key" }]"#,
);
const CERTIFICATE: Shape = Table(
    Keys(&[Identity::KEYS]),
    r#"{ chain = "site.pem", key = "site.key" }"#,
);
pub(super) const POOL_TLS: Shape = Table(
    Keys(&[PoolTls::KEYS, ClientCertificate::KEYS]),
    r#"tls = {} to trust the system's roots, or tls = { ca = "ca.pem" }"#,
);

section! {
    pub struct ListenerTls in Verification {
        /// Chosen by SNI. The first is the default.
        certificates: Vec<Identity> = Unset, List(&CERTIFICATE);
        /// Host names to obtain and renew certificates for.
        acme: Vec<String> = Unset, TEXTS, read |table, _| Some(acme::names(table));
        /// PEM file of the authorities that sign clients' certificates.
        client_ca: Option<PathBuf> = Unset, Text;
        /// With client_ca, whether a client must show a certificate.
        client_auth: ClientAuth = r#""required""#, Word(ClientAuth::WORDS), fits has_client_ca;
        /// Oldest TLS version accepted.
        min_version: TlsVersion = r#""1.2""#, Word(TlsVersion::WORDS);
        /// On a tls listener, the protocol names that it agrees to, in order of preference.
        alpn: Vec<String> = Unset, TEXTS, read |table, _| Some(table.parse_items("alpn", protocol_name));
    }
}

section! {
    /// A certificate chain and its key.
    pub struct Identity {
        /// PEM file of the certificate and its intermediates, or a folder of such files.
        chain: PathBuf = Required, Text;
        /// PEM file of the private key. By default it is read from chain.
        key: Option<PathBuf> = Unset, Text;
    }
}

section! {
    pub struct PoolTls in Verification {
        /// PEM file of the authorities to trust. By default, the system's.
        ca: Option<PathBuf> = Unset, Text, fits verifies_servers;
        /// The name to send and verify. By default, the host in the server's address.
        server_name: Option<String> = Unset, Text,
            read |table, _| Some(table.parse("server_name", server_name));
        /// Whether the server's certificate is checked.
        verify: bool = "true", Flag;
        /// Whether a response body that ends with its connection must end with a close_notify.
        require_close_notify: bool = "true", Flag;
    }
    with {
        /// The `chain` and `key` keys.
        identity: Option<Identity> = |table, _| {
            let ClientCertificate { chain, key } = ClientCertificate::read_keys(table, &())?;
            Some(chain.map(|chain| Identity { chain, key }))
        };
    }
}

section! {
    struct ClientCertificate {
        /// PEM file of a client certificate to show.
        chain: Option<PathBuf> = Unset, Text;
        /// PEM file of its private key. By default it is read from chain.
        key: Option<PathBuf> = Unset, Text;
    }
}

words! {
    pub enum ClientAuth { Required, Optional }

    pub enum TlsVersion {
        #[strum(serialize = "1.2")]
        V1_2,
        #[strum(serialize = "1.3")]
        V1_3,
    }
}

/// Whether the peer's certificate is checked.
pub(super) type Verification<'a> = bool;

fn has_client_ca(verifies: &bool) -> Option<String> {
    (!verifies).then(|| {
        "there is nothing to check clients' certificates against; add client_ca = \"ca.pem\", or \
         remove this key"
            .into()
    })
}

fn verifies_servers(verifies: &bool) -> Option<String> {
    (!verifies)
        .then(|| "with verify = false no authority is consulted; remove one of the two".into())
}

fn server_name(text: &str) -> Result<String, String> {
    match text.parse::<IpAddr>() {
        Ok(ip) => Ok(ip.to_string()),
        Err(_) => host_name(text),
    }
}

fn protocol_name(text: &str) -> Result<String, String> {
    if text.contains([',', ' ']) {
        let names = Vec::from_iter(text.split([',', ' ']).filter(|name| !name.is_empty()));
        Err(format!(
            "{text:?} is not one protocol name; write alpn = {names:?}"
        ))
    } else if !(1..=255).contains(&text.len()) {
        Err("a protocol name has 1 to 255 bytes; write one like \"h2\"".into())
    } else {
        Ok(text.into())
    }
}

pub(super) fn no_certificates() -> String {
    "`tls.certificates` is missing; add tls.certificates = [{ chain = \"site.pem\", key = \
     \"site.key\" }], or tls.acme = [\"example.com\"] to obtain them"
        .into()
}

/// For the `tls` table of an `https` listener.
pub(super) fn refuse_alpn(tls: Value) {
    for (_, alpn) in tls.children().filter(|(key, _)| *key == "alpn") {
        alpn.fail_with(true, || {
            "an https listener always offers HTTP/2 and HTTP/1; remove this key, or set \
             protocol = \"tls\""
                .into()
        });
    }
}

impl Read for ListenerTls {
    fn read(value: Value) -> Option<Self> {
        let table = value.table()?;
        if !table.has("acme") {
            table.require("certificates", no_certificates);
            table.refuse_empty("certificates");
        }
        Self::read_keys(table, &table.has("client_ca"))
    }
}

impl Read for Identity {
    fn read(value: Value) -> Option<Self> {
        Self::read_keys(value.table()?, &())
    }
}

impl Read for PoolTls {
    fn read(value: Value) -> Option<Self> {
        let table = value.table()?;
        if !table.has("chain") {
            table.refuse(
                "key",
                "a key needs its certificate; add chain = \"client.pem\"",
            );
        }
        Self::read_keys(table, &(table.get("verify") != Some(false)))
    }
}

prints! {
    ListenerTls => |tls| Printed::Table(tls.lines(&tls.client_ca.is_some()));
    Identity => |files| files.lines(&()).inline();
    PoolTls => |tls| {
        let identity = tls.identity.as_ref().map(|files| files.lines(&()));
        Printed::Table(tls.lines(&tls.verify).chain(identity.unwrap_or_default()))
    };
}
