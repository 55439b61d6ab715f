//! Decides whether a peer's certificate is trusted, for CA files and the system's store alike.
//!
//! webpki builds and verifies chains, and `chain` adds further limits. There are two exceptions,
//! both in [`Trust::verify`]:
//!
//! 1. A listed certificate stands for itself. This admits a self-signed one that is marked as a
//!    CA, as `openssl req -x509` makes them.
//! 2. A version 1 certificate, which webpki does not read, may be signed directly by a listed CA.
//!    `openssl x509 -req` long made no others, so many private CAs have issued them.

use std::{
    cell::Cell,
    path::Path,
    sync::{Arc, LazyLock},
};

use rustls::pki_types::{CertificateDer, ServerName, TrustAnchor, UnixTime};
use webpki::{EndEntityCert, KeyUsage, VerifiedPath, anchor_from_trusted_cert};
use x509_parser::{certificate::X509Certificate, parse_x509_certificate};

use super::{
    chain::{self, Purpose},
    names::{covers, names},
    pem::{self, PemFile},
    refusal::Refusal,
    signature::{self, ALGORITHMS, is_signed_by},
    warnings::{Warnings, describe, unix_now},
};

/// Certificates in a chain, as in webpki.
const MAX_DEPTH: usize = 8;

#[derive(Debug, Default)]
pub struct Trust {
    listed: Vec<CertificateDer<'static>>,
    /// The listed CAs whose issuer is not listed. Chains end here.
    roots: Vec<CertificateDer<'static>>,
    /// The same, as webpki takes them.
    anchors: Vec<TrustAnchor<'static>>,
    /// The other listed CAs. Like those that a peer sends, they must lead to a root.
    intermediates: Vec<CertificateDer<'static>>,
}

/// What a listed certificate may vouch for.
enum Role {
    Itself,
    Intermediate,
    Root(TrustAnchor<'static>),
}

impl Trust {
    pub fn load(path: &Path, purpose: Purpose, warnings: &mut Warnings) -> Result<Self, String> {
        let file = PemFile::read(path, warnings)?;
        file.warn_of_keys(None, warnings);
        let listed = file.certificates(warnings)?;
        let parsed: Vec<_> = listed.iter().flat_map(|it| parse(&it.der)).collect();
        let (mut trust, now) = (Self::default(), unix_now());
        for (index, (entry, certificate)) in listed.iter().zip(&parsed).enumerate() {
            let role = role(certificate, &parsed).map_err(|error| {
                let (file, number) = (path.display(), index + 1);
                format!("{file}: certificate {number} cannot serve as a CA ({error}); remove it")
            })?;
            warnings.check_dates(path, certificate, now);
            if let Some(problem) = problem(entry, certificate, &role, purpose) {
                let (name, line) = (describe(certificate), entry.line);
                warnings.add(path, format!("{name} at line {line} {problem}"));
            }
            trust.add(entry.der.clone(), role);
        }
        Ok(trust)
    }

    /// The system's certificates, read at the first call.
    pub fn system() -> Result<Arc<Self>, String> {
        static SYSTEM: LazyLock<Arc<Trust>> = LazyLock::new(|| {
            let listed = rustls_native_certs::load_native_certs().certs;
            let parsed: Vec<_> = listed.iter().flat_map(|der| parse(der)).collect();
            let mut trust = Trust::default();
            for certificate in &parsed {
                if let Ok(role) = role(certificate, &parsed) {
                    trust.add(certificate.as_raw().to_vec().into(), role);
                }
            }
            Arc::new(trust)
        });
        if SYSTEM.listed.is_empty() {
            return Err("the system has no root certificates; \
                        install ca-certificates, or name a file with `tls.ca`"
                .into());
        }
        Ok(SYSTEM.clone())
    }

    fn add(&mut self, der: CertificateDer<'static>, role: Role) {
        match role {
            Role::Root(anchor) => {
                self.anchors.push(anchor);
                self.roots.push(der.clone());
            }
            // One that webpki cannot read would become its reason for every refusal.
            Role::Intermediate if EndEntityCert::try_from(&der).is_ok() => {
                self.intermediates.push(der.clone());
            }
            Role::Intermediate | Role::Itself => {}
        }
        self.listed.push(der);
    }

    pub fn certificates(&self) -> &[CertificateDer<'static>] {
        &self.listed
    }

    /// Verifies a server's certificate for `name`, or without one a client's. `sent` are the other
    /// certificates that the peer sent.
    pub fn verify(
        &self,
        der: &CertificateDer<'_>,
        sent: &[CertificateDer<'_>],
        name: Option<&ServerName<'_>>,
        time: UnixTime,
    ) -> Result<(), Refusal> {
        let purpose = name.map_or(Purpose::Client, |_| Purpose::Server);
        let now = i64::try_from(time.as_secs()).unwrap_or(i64::MAX);
        let leaf = parse(der)?;
        if self.listed.iter().any(|it| it[..] == der[..]) {
            chain::check_dates(&leaf, now)?;
        } else if chain::is_version_1(&leaf) {
            self.verify_version_1(&mut vec![leaf.clone()], purpose, now)?;
        } else {
            let entity = EndEntityCert::try_from(der)?;
            chain::check_dates(&leaf, now)?;
            self.verify_chain(&entity, sent, purpose, time, now)?;
            return Ok(name.map_or(Ok(()), |it| entity.verify_is_valid_for_subject_name(it))?);
        }
        match name {
            Some(name) if !names(&leaf).iter().any(|it| covers(it, name)) => {
                Err(Refusal::Name(name.to_str().into(), true))
            }
            _ => Ok(()),
        }
    }

    /// The leaf's own dates have been checked.
    fn verify_chain(
        &self,
        leaf: &EndEntityCert<'_>,
        sent: &[CertificateDer<'_>],
        purpose: Purpose,
        time: UnixTime,
        now: i64,
    ) -> Result<(), Refusal> {
        let mut issuers: Vec<CertificateDer> = Vec::new();
        let is_root = |der: &CertificateDer| self.roots.iter().any(|it| it[..] == der[..]);
        let is_listed =
            |der: &CertificateDer| self.intermediates.iter().any(|it| it[..] == der[..]);
        issuers.extend(self.intermediates.iter().map(|it| it[..].into()));
        let unlisted = sent.iter().filter(|it| !is_root(it) && !is_listed(it));
        issuers.extend(unlisted.map(|it| it[..].into()));

        // webpki tries other paths after a refusal, and has no room for our reason.
        let ours = Cell::new(None);
        let check = |path: &VerifiedPath<'_>| {
            self.check_path(path, purpose, now).map_err(|why| {
                ours.set(Some(why));
                webpki::Error::UnknownIssuer
            })
        };
        let usage = match purpose {
            Purpose::Server => KeyUsage::server_auth(),
            Purpose::Client => KeyUsage::client_auth(),
        };
        let (all, anchors) = (ALGORITHMS.all, &self.anchors);
        match leaf.verify_for_usage(all, anchors, &issuers, time, usage, None, Some(&check)) {
            Ok(_) => Ok(()),
            Err(error) => Err(ours.take().unwrap_or(match error.into() {
                Refusal::Expired => Refusal::IssuerExpired,
                Refusal::NotValidYet => Refusal::IssuerNotValidYet,
                Refusal::Version1 => Refusal::IssuerNotCa,
                other => other,
            })),
        }
    }

    fn check_path(&self, path: &VerifiedPath, purpose: Purpose, now: i64) -> Result<(), Refusal> {
        // By address, since a root and its renewal make equal anchors.
        let root = (self.anchors.iter()).position(|it| std::ptr::eq(it, path.anchor()));
        let root = &self.roots[root.ok_or(Refusal::UnknownIssuer)?];
        let mut ders = vec![path.end_entity().der()];
        ders.extend(path.intermediate_certificates().map(|it| it.der()));
        ders.push(root[..].into());
        let chain: Result<Vec<_>, _> = ders.iter().map(|der| parse(der)).collect();
        chain::check(&chain?, purpose, now)
    }

    /// Extends `chain` through listed CAs to a root. A CA with name constraints does not count,
    /// as nothing here holds the rest of the chain against them.
    fn verify_version_1<'a>(
        &'a self,
        chain: &mut Vec<X509Certificate<'a>>,
        purpose: Purpose,
        now: i64,
    ) -> Result<(), Refusal> {
        let mut refusal = Refusal::Version1;
        let roots = self.roots.iter().map(|der| (der, true));
        for (der, is_root) in roots.chain(self.intermediates.iter().map(|der| (der, false))) {
            let (last, issuer) = (&chain[chain.len() - 1], parse(der)?);
            if issuer.subject().as_raw() != last.issuer().as_raw()
                || chain.len() == MAX_DEPTH
                || chain.contains(&issuer)
            {
                continue;
            }
            refusal = match is_signed_by(last, &issuer) {
                None => Refusal::Algorithm,
                Some(false) => continue,
                Some(true) if !matches!(issuer.name_constraints(), Ok(None)) => {
                    Refusal::NameConstraints
                }
                Some(true) => {
                    chain.push(issuer);
                    let result = match is_root {
                        true => chain::check(chain, purpose, now),
                        false => self.verify_version_1(chain, purpose, now),
                    };
                    chain.pop();
                    match result {
                        Ok(()) => return Ok(()),
                        Err(why) => why,
                    }
                }
            };
        }
        Err(refusal)
    }
}

pub fn parse(der: &[u8]) -> Result<X509Certificate<'_>, Refusal> {
    let (_, parsed) = parse_x509_certificate(der).map_err(|_| Refusal::Malformed)?;
    Ok(parsed)
}

fn role(certificate: &X509Certificate, listed: &[X509Certificate]) -> Result<Role, webpki::Error> {
    // A version 1 certificate that another key signed is no root, though it bears its issuer's name.
    let is_issued = || is_signed_by(certificate, certificate) == Some(false);
    if !chain::may_sign(certificate) || (chain::is_version_1(certificate) && is_issued()) {
        return Ok(Role::Itself);
    }
    // Where the signature cannot be checked, as with SHA-1, the names must do.
    let is_issuer = |issuer: &X509Certificate| {
        issuer.subject().as_raw() == certificate.issuer().as_raw()
            && is_signed_by(certificate, issuer)
                .unwrap_or_else(|| chain::identifiers_agree(certificate, issuer))
    };
    let mut others = listed
        .iter()
        .filter(|it| it.as_raw() != certificate.as_raw());
    if others.any(is_issuer) && !is_issuer(certificate) {
        return Ok(Role::Intermediate);
    }
    let der = certificate.as_raw().into();
    Ok(Role::Root(anchor_from_trusted_cert(&der)?.to_owned()))
}

/// Why a listed certificate vouches for less, or for more, than its user may expect.
fn problem(
    entry: &pem::Certificate,
    certificate: &X509Certificate,
    role: &Role,
    purpose: Purpose,
) -> Option<&'static str> {
    let wanted = match purpose {
        Purpose::Server => ["1.3.6.1.5.5.7.3.1", "2.5.29.37.0"],
        Purpose::Client => ["1.3.6.1.5.5.7.3.2", "2.5.29.37.0"],
    };
    let uses = entry.trusted_for.as_ref();
    let is_trusted =
        uses.is_none_or(|it| it.iter().any(|it| wanted.contains(&&*it.to_id_string())));
    let is_readable = || EndEntityCert::try_from(&entry.der).is_ok();
    Some(match role {
        Role::Itself if certificate.is_ca() => {
            "is marked as a CA, but its key usage lacks keyCertSign, so what it signs is refused; \
             issue it again with that usage, or remove it"
        }
        Role::Itself => return None,
        _ if !chain::allows(certificate, purpose) => {
            "has an extended key usage that excludes this side of TLS, so what it signs is refused; \
             issue it again with that usage, or remove it"
        }
        Role::Intermediate
            if !(certificate.is_ca() && signature::is_supported(certificate) && is_readable()) =>
        {
            "is an intermediate that cannot be verified (no CA mark, SHA-1, or an unsupported \
             critical extension), so what it signs is refused; issue it again, or remove its \
             issuer from the file to trust it as a root"
        }
        _ if chain::has_unknown_critical(certificate) => {
            "has an unknown critical extension, so what it signs is refused; \
             issue it again without one, or remove it"
        }
        _ if chain::is_version_1(certificate) => {
            "is a self-signed X.509 version 1 certificate, which counts as a root, so its key can \
             sign for any name; issue it again as version 3, with CA:FALSE unless it is a CA"
        }
        _ if !is_trusted => {
            "has trust settings that exclude this side of TLS, but these are ignored; \
             remove it unless it is to be trusted here"
        }
        _ => return None,
    })
}
