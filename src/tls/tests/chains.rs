//! Generated chains, held against `openssl verify`.

use std::{collections::BTreeMap, process::Command};

use fastrand::Rng;
use rcgen::{
    CustomExtension, ExtendedKeyUsagePurpose as Eku, GeneralSubtree, KeyUsagePurpose as Usage,
    NameConstraints, date_time_ymd,
};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};

use super::*;
use crate::tls::{Warnings, chain::Purpose, refusal::Refusal, trust::Trust};

const HOST: &str = "www.a.test";

/// A way in which a certificate differs from the plainest that would do.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Trait {
    OtherCaFlag,
    NoCaFlag,
    PathLength(u8),
    KeyUsage(Usage),
    Expired,
    NotValidYet,
    OnlyFor(Purpose),
    Permits(&'static str),
    Excludes(&'static str),
    PermitsEmail(&'static str),
    Email,
    NoAlternativeName,
    Version1,
    UnknownCritical,
    CriticalPolicies,
    NetscapeEmailOnly,
    NamesIssuerKey,
}
use Trait::*;

const TRAITS: [Trait; 27] = [
    OtherCaFlag,
    NoCaFlag,
    PathLength(0),
    PathLength(1),
    KeyUsage(Usage::KeyCertSign),
    KeyUsage(Usage::DigitalSignature),
    KeyUsage(Usage::KeyEncipherment),
    Expired,
    NotValidYet,
    OnlyFor(Purpose::Server),
    OnlyFor(Purpose::Client),
    Permits("a.test"),
    Permits("b.test"),
    Excludes("a.test"),
    Excludes("b.test"),
    PermitsEmail("a.test"),
    PermitsEmail("b.test"),
    Email,
    NoAlternativeName,
    NoAlternativeName,
    Version1,
    Version1,
    Version1,
    UnknownCritical,
    CriticalPolicies,
    NetscapeEmailOnly,
    NamesIssuerKey,
];

fn apply(params: &mut CertificateParams, change: Trait) {
    let critical = |oid: &[u64], content: &[u8]| {
        let mut extension = CustomExtension::from_oid_content(oid, content.to_vec());
        extension.set_criticality(true);
        extension
    };
    let constraints = |permitted: Option<_>, excluded: Option<_>| {
        Some(NameConstraints {
            permitted_subtrees: Vec::from_iter(permitted),
            excluded_subtrees: Vec::from_iter(excluded),
        })
    };
    let dns = |name: &str| Some(GeneralSubtree::DnsName(name.into()));
    let extensions = &mut params.custom_extensions;
    match change {
        OtherCaFlag if matches!(params.is_ca, IsCa::Ca(_)) => params.is_ca = IsCa::ExplicitNoCa,
        OtherCaFlag => params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained),
        NoCaFlag => params.is_ca = IsCa::NoCa,
        PathLength(most) => params.is_ca = IsCa::Ca(BasicConstraints::Constrained(most)),
        KeyUsage(usage) => params.key_usages.push(usage),
        Expired => params.not_after = date_time_ymd(2001, 1, 1),
        NotValidYet => params.not_before = date_time_ymd(3001, 1, 1),
        OnlyFor(Purpose::Server) => params.extended_key_usages = vec![Eku::ServerAuth],
        OnlyFor(Purpose::Client) => params.extended_key_usages = vec![Eku::ClientAuth],
        Permits(name) => params.name_constraints = constraints(dns(name), None),
        Excludes(name) => params.name_constraints = constraints(None, dns(name)),
        PermitsEmail(host) => {
            let subtree = GeneralSubtree::Rfc822Name(host.into());
            params.name_constraints = constraints(Some(subtree), None);
        }
        Email => {
            let kind = DnType::CustomDnType(vec![1, 2, 840, 113_549, 1, 9, 1]);
            let address = rcgen::DnValue::Ia5String("me@a.test".try_into().unwrap());
            params.distinguished_name.push(kind, address);
        }
        NoAlternativeName => params.subject_alt_names.clear(),
        Version1 => {}
        UnknownCritical => extensions.push(critical(&[1, 2, 3, 4], &[5, 0])),
        CriticalPolicies => {
            let any_policy = [0x30, 8, 0x30, 6, 6, 4, 0x55, 0x1d, 0x20, 0];
            extensions.push(critical(&[2, 5, 29, 32], &any_policy));
        }
        NetscapeEmailOnly => {
            let oid = [2, 16, 840, 1, 113_730, 1, 1];
            extensions.push(CustomExtension::from_oid_content(&oid, vec![3, 2, 5, 0x20]));
        }
        NamesIssuerKey => params.use_authority_key_identifier_extension = true,
    }
}

/// From the root to the leaf: each certificate's traits, and whether the CA file lists it.
#[derive(Debug)]
struct Case {
    members: Vec<(Vec<Trait>, bool)>,
    purpose: Purpose,
}

impl Case {
    fn random(random: &mut Rng) -> Self {
        let length = random.usize(2..=4);
        let mut members: Vec<_> = (0..length).map(|_| (Vec::new(), random.bool())).collect();
        members[length - 1].1 = random.u8(..10) == 0;
        if !members.iter().any(|(_, listed)| *listed) {
            members[0].1 = true;
        }
        for _ in 0..random.usize(..=4) {
            let change = random.choice(TRAITS).unwrap();
            let traits = &mut members[random.usize(..length)].0;
            if !traits.contains(&change) {
                traits.push(change);
            }
        }
        let purpose = random.choice([Purpose::Server, Purpose::Client]).unwrap();
        Self { members, purpose }
    }

    fn chain(&self) -> Vec<Cert> {
        let mut chain: Vec<Cert> = Vec::new();
        for (place, (traits, _)) in self.members.iter().enumerate() {
            let mut wanted = params(HOST, &[HOST]);
            if place + 1 < self.members.len() {
                wanted = params(&format!("ca {place}"), &[]);
                wanted.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
            }
            traits.iter().for_each(|&change| apply(&mut wanted, change));
            let cert = Cert::new(wanted, chain.last());
            chain.push(match traits.contains(&Version1) {
                true => cert.into_version_1(chain.last()),
                false => cert,
            });
        }
        chain
    }

    fn ca_file(&self, folder: &Folder, chain: &[Cert]) -> PathBuf {
        let listed = chain.iter().zip(&self.members).filter(|(_, it)| it.1);
        folder.file(listed.map(|(cert, _)| cert.pem()).collect::<String>())
    }

    /// The peer sends its whole chain.
    fn ours(&self, chain: &[Cert]) -> Result<(), Refusal> {
        let folder = Folder::new();
        let file = self.ca_file(&folder, chain);
        let trust = Trust::load(&file, self.purpose, &mut Warnings::default()).unwrap();
        let sent: Vec<CertificateDer> = chain.iter().rev().map(|it| it.der[..].into()).collect();
        let name = ServerName::try_from(HOST).unwrap();
        let name = (self.purpose == Purpose::Server).then_some(&name);
        trust.verify(&sent[0], &sent[1..], name, UnixTime::now())
    }

    fn openssl(&self, chain: &[Cert]) -> Result<(), String> {
        let (folder, (leaf, issuers)) = (Folder::new(), chain.split_last().unwrap());
        let mut command = Command::new("openssl");
        command.args(["verify", "-no-CApath", "-no-CAstore", "-purpose"]);
        match self.purpose {
            Purpose::Server => command.args(["sslserver", "-verify_hostname", HOST]),
            Purpose::Client => command.arg("sslclient"),
        };
        // That flag ends a chain at any listed CA. It is left out where all those lead to the root.
        if !self.members.is_sorted_by_key(|(_, listed)| !listed) {
            command.arg("-partial_chain");
        }
        let issuers = folder.file(issuers.iter().map(Cert::pem).collect::<String>());
        command.arg("-CAfile").arg(self.ca_file(&folder, chain));
        command.arg("-untrusted").arg(issuers);
        let output = command.arg(folder.file(leaf.pem())).output().unwrap();
        let error = String::from_utf8_lossy(&output.stderr).into_owned();
        output.status.success().then_some(()).ok_or(error)
    }

    /// Whether docs/tls.md gives this refusal as one where we are stricter.
    fn is_stricter(&self, refusal: &Refusal) -> bool {
        let has = |wanted| self.members.iter().any(|it| it.0.contains(&wanted));
        let issuer_is_listed = self.members.windows(2).any(|it| it[0].1 && it[1].1);
        let partial = !self.members.is_sorted_by_key(|(_, listed)| !listed);
        match refusal {
            Refusal::CaAsLeaf | Refusal::Version1 | Refusal::Name(_, false) => true,
            Refusal::NameConstraints if has(Version1) => true,
            // Here OpenSSL was told to stop at the first listed CA, and we go on.
            _ => has(CriticalPolicies) || (partial && issuer_is_listed),
        }
    }
}

#[test]
#[ignore = "needs openssl; run by make test-system"]
fn nothing_is_accepted_that_openssl_refuses() {
    let number = |name, default| std::env::var(name).map_or(default, |it| it.parse().unwrap());
    let mut random = Rng::with_seed(number("CHAIN_SEED", 1));
    let (cases, mut outcomes) = (number("CHAIN_CASES", 1000), BTreeMap::<_, u64>::new());
    for _ in 0..cases {
        let case = Case::random(&mut random);
        let chain = case.chain();
        let stands_for_itself = case.members[chain.len() - 1].1;
        let outcome = match (case.ours(&chain), case.openssl(&chain)) {
            (Ok(()), Ok(())) => "both accept",
            (Err(_), Err(_)) => "both refuse",
            (Ok(()), Err(_)) if stands_for_itself => "it stands for itself",
            (Err(why), Ok(())) if case.is_stricter(&why) => "we are stricter",
            (ours, theirs) => panic!("{case:?}\nwe: {ours:?}\nopenssl: {theirs:?}"),
        };
        *outcomes.entry(outcome).or_default() += 1;
    }
    println!("{outcomes:?}");
    assert!(outcomes["both accept"] > cases / 4 && outcomes["both refuse"] > cases / 4);
}

#[test]
fn every_limit_of_a_listed_ca_holds() {
    use Refusal as Why;
    let (signing, client) = (KeyUsage(Usage::DigitalSignature), Purpose::Client);
    for (root, middle, leaf, refusal) in [
        (None, None, None, None),
        (Some(Version1), None, None, None),
        (Some(CriticalPolicies), None, None, None),
        (Some(signing), None, None, Some(Why::UnknownIssuer)),
        (Some(OtherCaFlag), None, None, Some(Why::IssuerNotCa)),
        (Some(Expired), None, None, Some(Why::IssuerExpired)),
        (Some(PathLength(0)), None, None, Some(Why::PathTooLong)),
        (
            Some(UnknownCritical),
            None,
            None,
            Some(Why::CriticalExtension),
        ),
        (
            Some(OnlyFor(Purpose::Server)),
            None,
            None,
            Some(Why::IssuerPurpose),
        ),
        (
            Some(Permits("b.test")),
            None,
            None,
            Some(Why::NameConstraints),
        ),
        (
            Some(Permits("b.test")),
            None,
            Some(NoAlternativeName),
            Some(Why::NameConstraints),
        ),
        (
            Some(PermitsEmail("b.test")),
            None,
            Some(Email),
            Some(Why::NameConstraints),
        ),
        (None, Some(Expired), None, Some(Why::IssuerExpired)),
        (None, Some(NotValidYet), None, Some(Why::IssuerNotValidYet)),
        (None, Some(signing), None, Some(Why::IssuerNotCa)),
        (
            None,
            None,
            Some(KeyUsage(Usage::KeyCertSign)),
            Some(Why::Purpose),
        ),
    ] {
        for middle_is_listed in [false, true] {
            let members = [(root, true), (middle, middle_is_listed), (leaf, false)];
            let members = members.map(|(it, listed)| (Vec::from_iter(it), listed));
            let mut case = Case {
                members: members.into(),
                purpose: client,
            };
            assert_eq!(case.ours(&case.chain()).err(), refusal, "{case:?}");
            if middle_is_listed && leaf.is_none() {
                case.members[2].0.push(Version1);
                assert_eq!(
                    case.ours(&case.chain()).is_ok(),
                    refusal.is_none(),
                    "{case:?}"
                );
            }
        }
    }
}

#[test]
fn a_root_is_told_from_others_of_its_name() {
    let folder = Folder::new();
    let admits = |listed: &[&Cert], leaf: &Cert| {
        let file = folder.file(listed.iter().map(|it| it.pem()).collect::<String>());
        let trust = Trust::load(&file, Purpose::Client, &mut Warnings::default()).unwrap();
        (trust.verify(&leaf.der[..].into(), &[], None, UnixTime::now())).is_ok()
    };
    let (root, rekeyed) = (Cert::ca("root", None), Cert::ca("root", None));
    let mut expired = root.params.clone();
    apply(&mut expired, Expired);
    let same_key = KeyPair::from_pem(&root.key.serialize_pem()).unwrap();
    let expired = Cert::with_key(expired, same_key, None);
    let middle = Cert::ca("middle", Some(&root));
    let leaf = Cert::named(&["me"], Some(&middle));
    assert!(admits(&[&expired, &root, &middle], &leaf));
    assert!(admits(&[&root, &expired, &middle], &leaf));
    assert!(!admits(&[&expired, &middle], &leaf));
    assert!(admits(&[&rekeyed, &middle], &leaf));

    let namesake = Cert::version_1("root", Some(&root));
    assert!(admits(&[&namesake], &namesake));
    assert!(!admits(
        &[&namesake],
        &Cert::named(&["admin"], Some(&namesake))
    ));
}
