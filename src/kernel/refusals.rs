//! Tells the `udp` check of the port-unreachable errors that forwarded datagrams draw.
//!
//! A host sends only about one such error a second to each address. Real traffic uses them up, so
//! a probe meets silence and would pass. Flows with no reply prove nothing by themselves, as many
//! protocols never reply: it takes an error, and then counts for as long as no reply comes.

use std::time::Duration;

use super::{
    ruleset::Ruleset,
    slots::Target,
    view::{Family, View},
};
use crate::{
    config::{CheckKind, Protocol},
    pool::Server,
};

/// What a set counts for each server. Of one reading, errors are taken in first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Symptom {
    Error,
    Reply,
}

impl Symptom {
    fn word(self) -> &'static str {
        ["errors", "replies"][self as usize]
    }

    pub fn of_set(name: &str) -> Option<Self> {
        let word = name.rsplit('_').next()?.trim_end_matches(['4', '6']);
        [Self::Error, Self::Reply]
            .into_iter()
            .find(|sign| sign.word() == word)
    }

    /// `period` is the time between two readings of the counters.
    pub fn tell(self, server: &Server, now: Duration, period: Duration) {
        match self {
            Self::Error => {
                // Long enough to bridge a reading that finds no error.
                let hold = period.clamp(Duration::from_secs(1), Duration::from_secs(20)) * 5 / 2;
                server.note_refused();
                server.refuse_until(now + hold);
            }
            Self::Reply => server.refuse_until(Duration::ZERO),
        }
    }
}

/// The rules that count this sign in the reply direction of a listener's flows.
pub fn counting(rules: &mut Ruleset, view: &View, sign: Symptom) -> Vec<String> {
    let check = view
        .check
        .filter(|it| matches!(it.kind, CheckKind::Udp(..)));
    let Some(check) = check.filter(|_| view.listener.protocol == Protocol::Udp) else {
        return Vec::new();
    };
    // Where clients choose the port, only the one that is probed counts against the server.
    let watched = view.servers.iter().filter_map(|&Target { ip, port }| {
        let port = Some(port.or(check.port)?);
        Some(Target { ip, port })
    });
    let rule = |family: Family| {
        let (ip, icmp) = (family.header(), ["icmp", "icmpv6"][family as usize]);
        let name = format!("{}_{}{}", view.id, sign.word(), family.digit());
        let members = watched.clone().filter(|it| Family::of(it.ip) == family);
        let packet = match sign {
            Symptom::Error => format!(
                "{icmp} {icmp} type destination-unreachable {icmp} code port-unreachable \
                 ct protocol udp"
            ),
            Symptom::Reply => "udp".into(),
        };
        let server = format!("ct reply {ip} saddr . ct reply proto-src");
        let filled = rules.fill_set(&name, &format!("{ip} saddr . udp sport"), true, members);
        filled.then(|| format!("ct direction reply meta l4proto {packet} {server} @{name}"))
    };
    Family::ALL.into_iter().filter_map(rule).collect()
}
