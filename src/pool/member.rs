//! The part of a server that is kept under the pool's lock.

use std::{
    mem,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use serde::{Deserialize, Serialize};

use super::{Server, history::History, location::Location};
use crate::{
    config::{Check, Role},
    health::{Health, State},
};

/// A server as the file, DNS or the API gives it.
#[derive(Clone, Debug)]
pub struct Spec {
    pub name: Arc<str>,
    pub location: Location,
    pub host: Option<Arc<str>>,
    pub check_port: Option<u16>,
    pub weight: u32,
    pub priority: u32,
    pub drained: bool,
    /// The weight is an SRV record's, which never overrules an operator's.
    pub weight_from_dns: bool,
    /// It has left the DNS response, within `dns.hold`.
    pub absent: bool,
}

/// Why a server is in its pool.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Standing {
    Listed,
    /// No longer listed, but in use until other servers can take over.
    Replaced,
    /// Absent from DNS. It gets nothing new, but is probed and keeps its state.
    Held,
}

/// What a pool with `role = "primary"` makes of a server, beside its health.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Admission {
    /// It is the current primary, or the pool needs none.
    Admitted,
    Unprobed,
    /// It reports primary, and some other server is still unprobed.
    Waiting,
    Refused,
}

impl Admission {
    pub fn at_first(check: Option<&Check>) -> Self {
        match check.is_some_and(|check| check.role == Role::Primary) {
            true => Self::Unprobed,
            false => Self::Admitted,
        }
    }
}

/// What a server has told its probes about itself. An upgrade hands it over.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Reported {
    /// `None` if its latest probe learned no role.
    pub is_primary: Option<bool>,
    /// Its latest probe failed, perhaps after it had learned the role.
    pub failed: bool,
    pub drained: bool,
    pub weight_percent: u8,
}

impl Default for Reported {
    fn default() -> Self {
        Self {
            is_primary: None,
            failed: false,
            drained: false,
            weight_percent: 100,
        }
    }
}

pub struct Member {
    pub server: Arc<Server>,
    pub standing: Standing,
    /// False for a replaced server once the check asks something that was not written for it.
    pub probed: bool,
    /// As in its [`Spec`]. Such a server is replaced or held.
    pub absent: bool,
    /// Its address may belong to another server by the time it returns.
    pub failed_while_absent: bool,
    pub given_weight: u32,
    /// An operator's weight, which holds until the file changes the given one.
    pub set_weight: Option<u16>,
    pub priority: u32,
    /// By an operator or by the file, whichever changed it last.
    pub drained: bool,
    pub drained_in_file: bool,
    /// It gets nothing until a probe that began at this time or later passes, or it is unhealthy.
    pub enabled_at: Option<Duration>,
    pub health: Health,
    pub admission: Admission,
    pub told: Reported,
    /// No primary is chosen until it tells its role, or fails a probe that began at this time or later.
    pub recheck: Option<Duration>,
    /// Whether it was ready when the last table was built, or detecting with no ready peer.
    pub was_ready: bool,
    /// It is the standby that traffic stays on, under `failback = false`.
    pub keeps_traffic: bool,
    /// Whether traffic went to its rank when the last table was built.
    pub had_traffic: bool,
    /// Why its latest failed probe failed.
    pub failure: Option<Arc<String>>,
    pub history: History,
    pub passes: u64,
    pub failures: u64,
    pub changes: u32,
}

impl Member {
    pub fn new(spec: &Spec, check: Option<&Check>, workers: usize, now: Duration) -> Self {
        Self {
            server: Arc::new(Server::new(spec, workers)),
            standing: if spec.absent {
                Standing::Held
            } else {
                Standing::Listed
            },
            probed: true,
            absent: spec.absent,
            failed_while_absent: false,
            given_weight: spec.weight,
            set_weight: None,
            priority: spec.priority,
            drained: spec.drained,
            drained_in_file: spec.drained,
            enabled_at: None,
            health: Health::new(check, now),
            admission: Admission::at_first(check),
            told: Reported::default(),
            recheck: None,
            was_ready: false,
            keeps_traffic: false,
            had_traffic: false,
            failure: None,
            history: History::default(),
            passes: 0,
            failures: 0,
            changes: 0,
        }
    }

    pub fn find<'a>(members: &'a mut [Self], server: &Server) -> Option<&'a mut Self> {
        let member = members.get_mut(server.slot.load(Relaxed) as usize);
        member.filter(|member| member.server.id == server.id)
    }

    pub fn weight(&self) -> u32 {
        self.set_weight.map_or(self.given_weight, u32::from)
    }

    /// A hundred times the weight that it wants.
    pub fn fine_weight(&self) -> u32 {
        self.weight() * u32::from(self.told.weight_percent.min(100))
    }

    /// Its health, less what the choice of a primary takes away.
    pub fn state(&self) -> State {
        match (self.health.state(), self.admission) {
            (State::Healthy, Admission::Unprobed | Admission::Waiting) => State::Detecting,
            (State::Healthy, Admission::Refused) => State::Unhealthy,
            (state, _) => state,
        }
    }

    /// Differs whenever its health does, or whether it is wanted or held. Never 0.
    pub fn state_code(&self) -> u8 {
        let is_held = self.standing == Standing::Held;
        (self.state() as u8 + 1) << 2 | u8::from(self.is_wanted()) << 1 | u8::from(is_held)
    }

    /// Whether it works, but is a replica where `wanted` is a primary or the other way round.
    pub fn has_other_role(&self, wanted: Role) -> bool {
        wanted != Role::Any && self.told.is_primary == Some(wanted == Role::Replica)
    }

    /// Whether the choice of a primary waits for its next probe.
    pub fn is_awaited(&self) -> bool {
        self.probed && (self.admission == Admission::Unprobed || self.recheck.is_some())
    }

    /// Whether its latest probe passed and found a primary.
    pub fn is_working_primary(&self) -> bool {
        self.told.is_primary == Some(true) && !self.told.failed
    }

    pub fn give_weight(&mut self, spec: &Spec) {
        if self.given_weight != spec.weight && !spec.weight_from_dns {
            self.set_weight = None;
        }
        self.given_weight = spec.weight;
    }

    /// An operator's choice holds until the file changes its own. Says whether `drained` changed.
    pub fn give_drained(&mut self, spec: &Spec) -> bool {
        mem::replace(&mut self.drained_in_file, spec.drained) != spec.drained
            && mem::replace(&mut self.drained, spec.drained) != spec.drained
    }

    /// It gets nothing new, and its connections end at `cut_at` unless it returns.
    pub fn hold(&mut self, cut_at: Duration) {
        self.standing = Standing::Held;
        self.server.set_deadline(cut_at);
    }

    /// It is only a record of operators' changes from the state file, and waits to be listed.
    pub fn is_dormant(&self) -> bool {
        self.standing == Standing::Held && !self.probed
    }

    pub fn is_detecting(&self) -> bool {
        self.state() == State::Detecting
    }

    pub fn is_up(&self) -> bool {
        matches!(self.state(), State::Healthy | State::Disabled)
    }

    /// Whether operators, and the server itself, let it have new traffic.
    pub fn is_wanted(&self) -> bool {
        !self.drained && !self.told.drained && self.fine_weight() > 0 && self.enabled_at.is_none()
    }

    pub fn is_eligible(&self) -> bool {
        self.is_wanted() && !self.is_detecting() && self.standing != Standing::Held
    }

    pub fn is_circuit_closed(&self) -> bool {
        self.server.circuit.get().is_none_or(|it| it.is_closed())
    }

    /// Whether nothing in its own state keeps traffic from it.
    pub fn is_ready(&self) -> bool {
        self.is_wanted() && self.is_up() && self.is_circuit_closed()
    }
}
