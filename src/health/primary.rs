//! Chooses at most one primary among the servers that report to be one.

use std::{net::IpAddr, sync::Arc, time::Duration};

use serde::{Deserialize, Serialize};

/// Servers that are remembered as primaries. A further one is never chosen.
const MOST_CLAIMS: usize = 1000;

/// The last part is the hash of an IPv6 address's zone, or of a Unix socket's address.
pub type Address = (IpAddr, Option<u16>, Option<u64>);

/// What one probe found.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ProbedRole {
    Primary,
    Replica,
    Failed,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Status {
    /// The one that may get traffic.
    Current,
    /// It first reported primary at this time, and awaits the other servers' probes.
    Undecided(Duration),
    /// Another server was a primary at the same time.
    Refused,
    /// It lost a takeover.
    Stale,
}

/// Who a server is, for a claim that may outlast its place in the pool.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Candidate {
    pub address: Address,
    pub name: Arc<str>,
    /// It came from DNS, which cannot withdraw its claim.
    pub resolved: bool,
}

/// A server that was last seen as a primary. An upgrade hands it over, so the names are fixed.
#[derive(Clone, Debug, Serialize, Deserialize)]
struct Claim {
    server: Candidate,
    status: Status,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Primaries {
    claims: Vec<Claim>,
    /// After a restart and until every server is probed: the primary from before, and whether its
    /// latest probe found it one still.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    former: Option<(Address, bool)>,
    /// Another process makes the choice from now on, and this one must not make a different one.
    #[serde(skip)]
    pub frozen: bool,
}

impl Primaries {
    pub fn current(&self) -> Option<Address> {
        let current = self.claims.iter().find(|it| it.status == Status::Current);
        current.map(|claim| claim.server.address)
    }

    pub fn status(&self, address: Address) -> Option<Status> {
        self.place(address).map(|place| self.claims[place].status)
    }

    pub fn has_claim_named(&self, name: &str) -> bool {
        self.claims.iter().any(|claim| &*claim.server.name == name)
    }

    /// The current primary, if another server waits for it to be probed.
    pub fn challenged(&self) -> Option<Address> {
        let is_undecided = |claim: &Claim| matches!(claim.status, Status::Undecided(_));
        self.current()
            .filter(|_| self.claims.iter().any(is_undecided))
    }

    /// Takes in a probe that began at `started`, and says whether that changed anything.
    pub fn observe(
        &mut self,
        server: Candidate,
        seen: ProbedRole,
        started: Duration,
        now: Duration,
    ) -> bool {
        let is_current = self.current() == Some(server.address);
        if let Some((_, still)) = self.former.as_mut().filter(|it| it.0 == server.address) {
            *still = seen == ProbedRole::Primary;
        }
        match (seen, self.place(server.address)) {
            (ProbedRole::Replica, Some(place)) => {
                self.claims.remove(place);
                true
            }
            (ProbedRole::Primary, None) if self.claims.len() < MOST_CLAIMS => {
                let status = Status::Undecided(now);
                self.claims.push(Claim { server, status });
                true
            }
            (ProbedRole::Primary, Some(place)) => {
                self.claims[place].server = server;
                is_current && self.settle_challenges(started, Status::Refused)
            }
            (ProbedRole::Failed, _) if is_current => self.current_failed(started),
            _ => false,
        }
    }

    /// Makes the choices that need no further probe. `all_probed` says that no server's probe is
    /// awaited, and `is_probed` whether an address will be probed again.
    pub fn decide(&mut self, all_probed: bool, is_probed: impl Fn(Address) -> bool) {
        match self.current() {
            _ if self.frozen => {}
            Some(current) if !is_probed(current) => drop(self.current_failed(Duration::MAX)),
            None if all_probed => {
                if self.reinstate_former() {
                    return;
                }
                let status = self.status_of_rivals();
                self.rivals_mut().for_each(|claim| claim.status = status);
            }
            _ => {}
        }
    }

    /// At a restart. Roles may have changed meanwhile, so the current primary has to be confirmed.
    pub fn reopen_choice(&mut self) {
        let former = self.current().or(self.former.map(|(address, _)| address));
        self.former = former.map(|address| (address, false));
        for claim in &mut self.claims {
            if matches!(claim.status, Status::Current | Status::Undecided(_)) {
                claim.status = Status::Undecided(Duration::ZERO);
            }
        }
    }

    /// An operator's choice, which every other primary loses. False if it was not seen as one.
    pub fn choose(&mut self, address: Address) -> bool {
        let Some(chosen) = self.place(address) else {
            return false;
        };
        self.claims
            .iter_mut()
            .for_each(|it| it.status = Status::Stale);
        self.claims[chosen].status = Status::Current;
        self.former = None;
        true
    }

    /// The file or an operator has removed the servers of these names, wherever they came from.
    pub fn unlist(&mut self, is_removed: impl Fn(&str) -> bool) -> bool {
        let servers = self.claims.iter_mut().map(|claim| &mut claim.server);
        let removed = servers.filter(|it| it.resolved && is_removed(&it.name));
        removed.map(|it| it.resolved = false).count() > 0
    }

    /// Drops the claims of servers that were removed. A stale one stays so, in case it is added again.
    pub fn drop_removed(&mut self, is_member: impl Fn(Address) -> bool) {
        let mut excess = self.claims.len().saturating_sub(MOST_CLAIMS / 2);
        self.claims.retain(|Claim { server, status }| match status {
            _ if is_member(server.address) => true,
            Status::Stale if excess > 0 => {
                excess -= 1;
                false
            }
            _ => *status == Status::Stale || server.resolved,
        });
    }

    /// Why a server that was last seen as a primary gets no traffic.
    pub fn reason(&self, address: Address) -> Option<String> {
        let claim = &self.claims[self.place(address)?];
        let name = &claim.server.name;
        let others = || self.claims.iter().filter(|it| it.server.address != address);
        let current = others().find(|it| it.status == Status::Current);
        let rival = others().find(|it| it.status != Status::Stale);
        let name_of = |claim: Option<&Claim>| claim.map(|it| it.server.name.clone());
        Some(match (claim.status, name_of(current), name_of(rival)) {
            (Status::Current, ..) => return None,
            (Status::Stale, current, _) => format!(
                "{name} is a stale primary: it may lack writes made since a failover{}; make it a \
                 replica (`enable --primary` would lose those writes)",
                current
                    .map(|it| format!(", and {it} is the primary"))
                    .unwrap_or_default()
            ),
            (Status::Undecided(_), Some(current), _) => {
                format!("{name} reports primary; waiting for a probe of {current}")
            }
            (Status::Refused, Some(rival), _) | (Status::Refused, None, Some(rival)) => format!(
                "{name} and {rival} were both last seen as primaries; make one a replica, or \
                 choose one with `enable --primary`"
            ),
            _ => format!("{name} reports primary; waiting for the other servers' probes"),
        })
    }

    /// The primary from before a restart is the current one again, and may at once lose a takeover.
    /// Not if it has a new rival while it is still a primary: either may have had the last writes.
    fn reinstate_former(&mut self) -> bool {
        let former = self.former.take();
        let Some((place, still)) = former.and_then(|(at, still)| Some((self.place(at)?, still)))
        else {
            return false;
        };
        let undecided = self
            .claims
            .iter()
            .filter(|it| matches!(it.status, Status::Undecided(_)));
        if still && undecided.count() > 1 {
            return false;
        }
        self.claims[place].status = Status::Current;
        self.current_failed(Duration::MAX);
        true
    }

    fn place(&self, address: Address) -> Option<usize> {
        self.claims
            .iter()
            .position(|it| it.server.address == address)
    }

    /// The claims that could become the current one.
    fn rivals_mut(&mut self) -> impl Iterator<Item = &mut Claim> {
        let claims = self.claims.iter_mut();
        claims.filter(|claim| !matches!(claim.status, Status::Current | Status::Stale))
    }

    /// Only a rival that has none of its own can win.
    fn status_of_rivals(&mut self) -> Status {
        match self.rivals_mut().count() {
            1 => Status::Current,
            _ => Status::Refused,
        }
    }

    fn current_failed(&mut self, started: Duration) -> bool {
        let former = self.current().and_then(|address| self.place(address));
        let status = self.status_of_rivals();
        let changed = !self.frozen && self.settle_challenges(started, status);
        if let Some(former) = former.filter(|_| changed && status == Status::Current) {
            self.claims[former].status = Status::Stale;
        }
        changed
    }

    /// A probe of the current primary decides only about claims that were made before it began.
    fn settle_challenges(&mut self, started: Duration, status: Status) -> bool {
        let waits = |it: &&mut Claim| matches!(it.status, Status::Undecided(at) if at <= started);
        self.rivals_mut()
            .filter(waits)
            .map(|it| it.status = status)
            .count()
            > 0
    }
}
