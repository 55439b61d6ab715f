//! The limits on a chain that OpenSSL enforces and webpki does not.
//!
//! webpki ignores key usage, and reads only the name, the key and the name constraints of a root.
//! These checks only ever refuse: they come on top of the checks of the signatures.

use x509_parser::{
    certificate::X509Certificate,
    extensions::{GeneralName, GeneralSubtree, ParsedExtension},
    oid_registry::*,
    x509::X509Version,
};

use super::{refusal::Refusal, warnings::Validity};

/// The side of TLS that a certificate is shown for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Purpose {
    Server,
    Client,
}

/// `chain` runs from the peer's certificate to a listed root, each signed by the next.
pub fn check(chain: &[X509Certificate], purpose: Purpose, now: i64) -> Result<(), Refusal> {
    let [leaf, issuers @ ..] = chain else {
        return Err(Refusal::UnknownIssuer);
    };
    check_dates(leaf, now)?;
    require(leaf_fits(leaf, purpose), Refusal::Purpose)?;
    for (below, issuer) in issuers.iter().enumerate() {
        check_dates(issuer, now).map_err(|why| match why {
            Refusal::Expired => Refusal::IssuerExpired,
            _ => Refusal::IssuerNotValidYet,
        })?;
        let is_root = below + 1 == issuers.len();
        require(
            may_sign(issuer) && (is_root || issuer.is_ca()),
            Refusal::IssuerNotCa,
        )?;
        require(allows(issuer, purpose), Refusal::IssuerPurpose)?;
        require(!has_unknown_critical(issuer), Refusal::CriticalExtension)?;

        let between = issuers[..below].iter().filter(|it| !is_self_issued(it));
        let constraints = issuer.basic_constraints().ok().flatten();
        let most = constraints.and_then(|it| it.value.path_len_constraint);
        let short_enough = most.is_none_or(|most| between.count() <= most as usize);
        require(short_enough, Refusal::PathTooLong)?;

        let issued = &chain[below];
        require(identifiers_agree(issued, issuer), Refusal::UnknownIssuer)?;
        require(!looks_self_signed(issued), Refusal::CaAsLeaf)?;
        require(
            subjects_fit(&chain[..=below], issuer),
            Refusal::NameConstraints,
        )?;
    }
    Ok(())
}

fn require(holds: bool, otherwise: Refusal) -> Result<(), Refusal> {
    holds.then_some(()).ok_or(otherwise)
}

pub fn check_dates(certificate: &X509Certificate, now: i64) -> Result<(), Refusal> {
    let Validity { from, until } = Validity::of(certificate);
    require(now >= from, Refusal::NotValidYet)?;
    require(now <= until, Refusal::Expired)
}

/// Whether it is marked as a CA, or is of an older kind that has no such mark, and its key usage
/// does not forbid signing certificates.
pub fn may_sign(certificate: &X509Certificate) -> bool {
    match (certificate.basic_constraints(), certificate.key_usage()) {
        (Err(_), _) | (_, Err(_)) => false,
        (Ok(Some(constraints)), _) if !constraints.value.ca => false,
        (_, Ok(Some(usage))) => usage.value.key_cert_sign(),
        (Ok(Some(_)), Ok(None)) => true,
        (Ok(None), Ok(None)) => is_version_1(certificate) && is_self_issued(certificate),
    }
}

pub fn is_version_1(certificate: &X509Certificate) -> bool {
    certificate.version() == X509Version::V1 && certificate.extensions().is_empty()
}

pub fn is_self_issued(certificate: &X509Certificate) -> bool {
    certificate.subject().as_raw() == certificate.issuer().as_raw()
}

/// Whether its extended key usage, if it has one, includes the purpose.
pub fn allows(certificate: &X509Certificate, purpose: Purpose) -> bool {
    certificate.extended_key_usage().is_ok_and(|usage| {
        usage.is_none_or(|usage| match purpose {
            Purpose::Server => usage.value.server_auth,
            Purpose::Client => usage.value.client_auth,
        })
    })
}

fn leaf_fits(leaf: &X509Certificate, purpose: Purpose) -> bool {
    let is_server = purpose == Purpose::Server;
    let usage_fits = leaf.key_usage().is_ok_and(|usage| {
        usage.map(|it| it.value).is_none_or(|it| {
            it.digital_signature() || it.key_agreement() || (is_server && it.key_encipherment())
        })
    });
    usage_fits
        && extensions(leaf).all(|extension| match extension {
            ParsedExtension::NSCertType(kind) if is_server => kind.ssl_server(),
            ParsedExtension::NSCertType(kind) => kind.ssl_client(),
            _ => true,
        })
}

/// Policies restrict nothing here, since we ask for none.
pub fn has_unknown_critical(certificate: &X509Certificate) -> bool {
    let known = [
        OID_X509_EXT_BASIC_CONSTRAINTS,
        OID_X509_EXT_KEY_USAGE,
        OID_X509_EXT_EXTENDED_KEY_USAGE,
        OID_X509_EXT_SUBJECT_ALT_NAME,
        OID_X509_EXT_NAME_CONSTRAINTS,
        OID_X509_EXT_CRL_DISTRIBUTION_POINTS,
        OID_X509_EXT_CERT_TYPE,
        OID_X509_EXT_CERTIFICATE_POLICIES,
        OID_X509_EXT_POLICY_CONSTRAINTS,
        OID_X509_EXT_POLICY_MAPPINGS,
        OID_X509_EXT_INHIBIT_ANY_POLICY,
    ];
    let mut all = certificate.extensions().iter();
    all.any(|it| it.critical && !known.contains(&it.oid))
}

/// Whether the key identifier and serial number that `issued` gives for its issuer, if any, fit.
pub fn identifiers_agree(issued: &X509Certificate, issuer: &X509Certificate) -> bool {
    let own = extensions(issuer).find_map(|extension| match extension {
        ParsedExtension::SubjectKeyIdentifier(id) => Some(id),
        _ => None,
    });
    extensions(issued).all(|extension| match extension {
        ParsedExtension::AuthorityKeyIdentifier(named) => {
            let ids = named.key_identifier.as_ref().zip(own);
            let serial = named.authority_cert_serial;
            ids.is_none_or(|(named, own)| named == own)
                && serial.is_none_or(|serial| serial == issuer.raw_serial())
        }
        _ => true,
    })
}

/// OpenSSL looks for no issuer above such a certificate.
fn looks_self_signed(certificate: &X509Certificate) -> bool {
    is_self_issued(certificate) && identifiers_agree(certificate, certificate)
}

/// webpki holds name constraints against subjectAltName alone. But servers get a client's subject,
/// so they also apply to its email addresses, and to a common name that stands in for a host name.
fn subjects_fit(below: &[X509Certificate], issuer: &X509Certificate) -> bool {
    let constraints = match issuer.name_constraints() {
        Ok(Some(constraints)) => constraints.value,
        other => return other.is_ok(),
    };
    let fits = |name: GeneralName| {
        let matches = |subtrees: &Option<Vec<GeneralSubtree>>| -> Vec<bool> {
            let bases = subtrees.iter().flatten();
            bases.filter_map(|it| is_within(&name, &it.base)).collect()
        };
        let permitted = matches(&constraints.permitted_subtrees);
        (permitted.is_empty() || permitted.contains(&true))
            && !matches(&constraints.excluded_subtrees).contains(&true)
    };
    let mut emails = below.iter().flat_map(|it| it.subject().iter_email());
    let leaf = &below[0];
    let alternatives = leaf.subject_alternative_name().ok().flatten();
    let mut alternatives = alternatives.iter().flat_map(|it| &it.value.general_names);
    let has_host = alternatives.any(|it| matches!(it, GeneralName::DNSName(_)));
    let mut common = leaf.subject().iter_common_name().filter(|_| !has_host);
    // Zeros are dropped so that the wide string types cannot hide a name.
    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).replace('\0', "");
    emails.all(|it| fits(GeneralName::RFC822Name(&text(it.as_slice()))))
        && common.all(|it| {
            let name = text(it.as_slice());
            !is_host_name(&name) || fits(GeneralName::DNSName(&name))
        })
}

fn is_host_name(text: &str) -> bool {
    let plain = |c: char| c.is_ascii_alphanumeric() || "-_.".contains(c);
    text.contains('.') && text.chars().all(plain)
}

/// RFC 5280, 4.2.1.10. `None` if the constraint is on another kind of name.
fn is_within(name: &GeneralName, base: &GeneralName) -> Option<bool> {
    let ends = |name: &str, end: &str| name.to_lowercase().ends_with(&end.to_lowercase());
    Some(match (name, base) {
        (GeneralName::DNSName(name), GeneralName::DNSName(base)) => match base.chars().next() {
            None | Some('.') => ends(name, base),
            Some(_) => ends(&format!(".{name}"), &format!(".{base}")),
        },
        (GeneralName::RFC822Name(name), GeneralName::RFC822Name(base)) => {
            match base.rsplit_once('@') {
                Some((user, host)) => name.rsplit_once('@').is_some_and(|(it, at)| {
                    (user.is_empty() || it == user) && at.eq_ignore_ascii_case(host)
                }),
                None if base.starts_with('.') => name.contains('@') && ends(name, base),
                None => ends(name, &format!("@{base}")),
            }
        }
        _ => return None,
    })
}

fn extensions<'a>(
    certificate: &'a X509Certificate,
) -> impl Iterator<Item = &'a ParsedExtension<'a>> {
    let all = certificate.extensions().iter();
    all.map(|extension| extension.parsed_extension())
}
