//! The addresses that have left a name's answer, for as long as `dns.hold` remembers them.

use std::{collections::HashSet, time::Duration};

use serde::{Deserialize, Serialize};

use super::{Endpoint, memory::MAX_ENDPOINTS};
use crate::clock::Shift;

/// Each with the time at which it left, earliest first.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Absent(Vec<(Endpoint, Duration)>);

impl Absent {
    pub fn endpoints(&self) -> impl Iterator<Item = &Endpoint> {
        self.0.iter().map(|(endpoint, _)| endpoint)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn follow(&mut self, before: &[Endpoint], after: &[Endpoint], now: Duration) {
        let present: HashSet<_> = after.iter().map(|it| (it.ip, it.port)).collect();
        let is_absent = |it: &Endpoint| !present.contains(&(it.ip, it.port));
        self.0.retain(|(endpoint, _)| is_absent(endpoint));
        let left = before.iter().filter(|it| is_absent(it));
        self.0.extend(left.map(|endpoint| (endpoint.clone(), now)));
        self.0.drain(..self.0.len().saturating_sub(MAX_ENDPOINTS));
    }

    /// For what was read from a file, whose weights may be anything.
    pub fn shift(&mut self, shift: Shift) {
        for (endpoint, since) in &mut self.0 {
            endpoint.weight = endpoint.weight.map(|weight| weight.clamp(1, 1000));
            *since = shift.apply(*since);
        }
    }

    /// Forgets those whose time is up, and says whether there were any.
    pub fn expire(&mut self, hold: Duration, now: Duration) -> bool {
        let before = self.0.len();
        self.0.retain(|(_, since)| now < since.saturating_add(hold));
        self.0.len() < before
    }

    pub fn next_expiry(&self, hold: Duration) -> Option<Duration> {
        self.0.first().map(|(_, since)| since.saturating_add(hold))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn answer(hosts: impl IntoIterator<Item = u32>) -> Vec<Endpoint> {
        let endpoint = |host| Endpoint {
            ip: std::net::Ipv4Addr::from_bits(host).into(),
            port: None,
            host: "a.test".into(),
            weight: None,
            priority: None,
        };
        hosts.into_iter().map(endpoint).collect()
    }

    #[test]
    fn an_address_is_remembered_from_the_last_time_that_it_left() {
        let (mut absent, at) = (Absent::default(), Duration::from_secs);
        absent.follow(&answer([1, 2]), &answer([3]), at(10));
        absent.follow(&answer([3]), &answer([1, 3]), at(20));
        absent.follow(&answer([1, 3]), &answer([3]), at(30));
        assert!(absent.endpoints().eq(&answer([2, 1])));
        assert_eq!(absent.next_expiry(at(60)), Some(at(70)));
        assert!(!absent.expire(at(60), at(69)) && absent.expire(at(60), at(70)));
        assert!(absent.endpoints().eq(&answer([1])));
    }

    #[test]
    fn beyond_the_bound_the_earliest_are_forgotten() {
        let (mut absent, most) = (Absent::default(), MAX_ENDPOINTS as u32);
        absent.follow(&answer([0]), &[], Duration::ZERO);
        absent.follow(&answer(1..=most), &[], Duration::ZERO);
        assert!(absent.endpoints().eq(&answer(1..=most)));
    }
}
