//! Picks a listener's certificate for a handshake.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
};

use rustls::{
    SignatureAlgorithm,
    server::{ClientHello, ResolvesServerCert},
    sign::CertifiedKey,
};

use super::{
    identity::Identity,
    issued::Issued,
    p384,
    warnings::{Validity, unix_now},
};

type Keys = Vec<(Arc<CertifiedKey>, Validity)>;

#[derive(Debug, Default)]
pub struct Chooser {
    exact: HashMap<String, Keys>,
    /// `*.example.test`, held as `example.test`.
    wildcard: HashMap<String, Keys>,
    /// The first certificate, then the others for the same host.
    default: Keys,
    /// The names in `tls.acme`.
    pub acme: HashSet<String>,
    /// The first of them, which is the default where no file is.
    first_acme: Option<String>,
}

impl Chooser {
    pub fn new(identities: &[Identity], acme: &[String]) -> Self {
        let mut chooser = Self {
            acme: acme.iter().cloned().collect(),
            first_acme: acme.first().cloned(),
            ..Self::default()
        };
        for identity in identities {
            let (key, names) = ((identity.key.clone(), identity.validity), &identity.names);
            for name in names {
                let keys = match name.strip_prefix("*.") {
                    Some(parent) => chooser.wildcard.entry(parent.to_owned()),
                    None => chooser.exact.entry(name.clone()),
                };
                keys.or_default().push(key.clone());
            }
            let first = identities[0].names.first();
            if chooser.default.is_empty() || first.is_some_and(|name| names.contains(name)) {
                chooser.default.push(key.clone());
            }
        }
        // An RSA signature costs many times any other, so it is for clients that take no other.
        for keys in (chooser.exact.values_mut()).chain(chooser.wildcard.values_mut()) {
            keys.sort_by_key(|(it, _)| it.key.algorithm() == SignatureAlgorithm::RSA);
        }
        chooser
    }
}

impl ResolvesServerCert for Chooser {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        self.choose(hello.server_name(), &hello)
    }
}

/// For one connection, whose name rustls does not see.
#[derive(Debug)]
pub struct ChooserFor(pub Arc<Chooser>, pub Option<String>);

impl ResolvesServerCert for ChooserFor {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        self.0.choose(self.1.as_deref(), &hello)
    }
}

impl Chooser {
    /// `name` is in lower case.
    fn choose(&self, name: Option<&str>, hello: &ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        p384::note_preference(hello);
        let name = name.map(|name| name.trim_end_matches('.'));
        let acme = name.filter(|name| self.acme.contains(*name));
        let issued = acme.and_then(Issued::find);
        let exact = name.and_then(|name| self.exact.get(name));
        let wildcard = name.and_then(|name| self.wildcard.get(name.split_once('.')?.1));
        let now = unix_now();
        // The first that the client can verify and that is valid now, else the first it can verify.
        let best = |keys: &mut dyn Iterator<Item = &(Arc<CertifiedKey>, Validity)>| {
            let mut usable =
                keys.filter(|(it, _)| it.key.choose_scheme(hello.signature_schemes()).is_some());
            let first = usable.next()?;
            let valid = std::iter::once(first)
                .chain(usable)
                .find(|it| it.1.includes(now));
            Some(valid.unwrap_or(first).0.clone())
        };
        let named = best(&mut (issued.iter()).chain(exact.into_iter().chain(wildcard).flatten()));
        // Until a name has its certificate, another site's would only invite a click on "accept".
        if acme.is_some() {
            return named;
        }
        named
            .or_else(|| best(&mut self.default.iter()))
            .or_else(|| Some(self.default.first()?.0.clone()))
            .or_else(|| Some(Issued::find(self.first_acme.as_ref()?)?.0))
    }
}
