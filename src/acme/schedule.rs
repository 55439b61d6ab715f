//! When to order a name's certificate. Times are Unix seconds, since they outlive the process.
//!
//! [`State`] is stored, so its field names are fixed.

use serde::{Deserialize, Serialize};

use crate::tls::Validity;

pub const MINUTE: i64 = 60;
pub const HOUR: i64 = 60 * MINUTE;
pub const DAY: i64 = 24 * HOUR;
/// The longest `Retry-After` that is honoured in full.
pub const MAX_RETRY_AFTER: i64 = 7 * DAY;

/// Minutes to wait after each failure in a row. No hour gets more than five attempts, which is
/// Let's Encrypt's limit on failed validations.
const BACKOFF: [i64; 8] = [1, 2, 10, 30, 60, 120, 240, 360];
/// How often an order is taken up again at once after its process died.
const RESUMES: u32 = 3;

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, strum::Display)]
pub enum Method {
    #[default]
    #[serde(rename = "tls-alpn-01")]
    #[strum(serialize = "TLS-ALPN-01")]
    TlsAlpn,
    #[serde(rename = "http-01")]
    #[strum(serialize = "HTTP-01")]
    Http,
}

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Job {
    Order,
    AskRenewalInfo,
}

/// What the schedule needs of the certificate in use.
pub struct Current {
    pub validity: Validity,
    /// How renewal information names it (RFC 9773, 4.1).
    pub id: Option<String>,
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct State {
    /// Since the last success. An attempt counts from its start, in case the process dies.
    pub attempts: u32,
    pub error: Option<String>,
    wait: Wait,
    /// The challenge to try first.
    pub method: Method,
    pub order: Option<Order>,
    /// Above 0 only during an attempt.
    resumes_left: u32,
    obtained_at: Option<i64>,
    /// Certificates in a row that were replaced as soon as they were obtained.
    early_renewals: u32,
    renewal_info: Option<RenewalInfo>,
}

/// All that another process needs to finish an order.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Order {
    pub url: String,
    /// The new certificate's, as PEM.
    pub key: String,
    pub challenge: Option<Challenge>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Challenge {
    pub method: Method,
    pub token: String,
    pub key_authorization: String,
}

#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
struct Wait {
    since: i64,
    until: i64,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct RenewalInfo {
    certificate: String,
    window: Option<Window>,
    /// Before asking again.
    wait: Wait,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
struct Window {
    start: i64,
    end: i64,
    chosen: i64,
}

impl Wait {
    fn new(since: i64, seconds: i64) -> Self {
        let until = since + seconds;
        Self { since, until }
    }

    /// A wait that begins far in the future was set by a wrong clock, and does not count.
    fn end(self, now: i64) -> i64 {
        match self.since > now + DAY {
            true => now,
            false => self.until,
        }
    }
}

/// `chance`, from 0 to 1, adds up to a fifth, so that machines that failed together drift apart.
fn backoff(failures: u32, chance: f64) -> i64 {
    let Some(step) = (failures as usize).min(BACKOFF.len()).checked_sub(1) else {
        return 0;
    };
    let seconds = BACKOFF[step] * MINUTE;
    seconds + (seconds as f64 * chance / 5.0) as i64
}

impl State {
    pub fn job(&self, current: Option<&Current>, now: i64) -> Option<Job> {
        if self.is_resumable() {
            return Some(Job::Order);
        } else if self.wait.end(now) > now {
            return None;
        }
        let Some(current) = current else {
            return Some(Job::Order);
        };
        let is_fresh = |info: &RenewalInfo| info.wait.end(now) > now;
        let can_ask = current.id.is_some() && now < current.validity.until;
        match can_ask && !self.info(current).is_some_and(is_fresh) {
            true => Some(Job::AskRenewalInfo),
            false => (self.renew_at(current) <= now).then_some(Job::Order),
        }
    }

    pub fn next_order(&self, current: Option<&Current>, now: i64) -> i64 {
        let due = current.map_or(now, |current| self.renew_at(current));
        match self.is_resumable() {
            true => now,
            false => due.max(self.wait.end(now)).max(now),
        }
    }

    /// When a renewal is due, whatever the wait after a failure.
    pub fn renew_at(&self, current: &Current) -> i64 {
        let Validity { from, until } = current.validity;
        match self.info(current).and_then(|info| info.window) {
            // Whatever the authority says, some time is left for failures.
            Some(window) => window.chosen.min(until - (until - from) / 10),
            None => until - (until - from) / 3,
        }
    }

    fn info(&self, current: &Current) -> Option<&RenewalInfo> {
        (self.renewal_info.as_ref()).filter(|info| Some(&info.certificate) == current.id.as_ref())
    }

    pub fn is_resumable(&self) -> bool {
        self.order.is_some() && self.resumes_left > 0
    }

    /// The challenge that the authority may be about to validate.
    pub fn pending_challenge(&self) -> Option<&Challenge> {
        self.order.as_ref()?.challenge.as_ref()
    }

    /// To be stored before the authority is called.
    pub fn begin(&mut self, now: i64, chance: f64) {
        if self.is_resumable() {
            self.resumes_left -= 1;
        } else {
            self.attempts = self.attempts.saturating_add(1);
            self.resumes_left = RESUMES;
        }
        self.wait = Wait::new(now, backoff(self.attempts, chance));
    }

    /// A reload or an upgrade cut the attempt short, which is no reason to wait.
    pub fn interrupt(&mut self) {
        self.resumes_left = RESUMES;
        if self.order.is_none() {
            self.attempts = self.attempts.saturating_sub(1);
            self.wait = Wait::default();
        }
    }

    /// `failed` is the challenge that did not pass, if that was the cause.
    pub fn fail(&mut self, failed: Option<Method>, methods: &[Method], now: i64, chance: f64) {
        self.resumes_left = 0;
        self.wait = Wait::new(now, backoff(self.attempts, chance));
        if let Some(failed) = failed
            && let Some(&other) = methods.iter().find(|&&method| method != failed)
        {
            self.method = other;
            if self.attempts == 1 {
                self.wait = Wait::default();
            }
        }
    }

    /// Honours a `Retry-After`.
    pub fn hold(&mut self, seconds: i64, now: i64) {
        let seconds = seconds.min(MAX_RETRY_AFTER);
        self.wait = Wait::new(now, seconds.max(self.wait.end(now).saturating_sub(now)));
    }

    /// A wrong clock, or an authority that always wants a renewal, must not cause a run of orders.
    pub fn succeed(&mut self, new: Validity, now: i64, chance: f64) {
        let soon = ((new.until - new.from) / 10).min(DAY);
        let is_early = self.obtained_at.is_some_and(|last| last > now - soon);
        let early_renewals = match is_early {
            true => self.early_renewals.saturating_add(1),
            false => 0,
        };
        *self = Self {
            method: self.method,
            obtained_at: Some(now),
            wait: Wait::new(now, backoff(early_renewals, chance)),
            early_renewals,
            ..Self::default()
        };
    }

    /// Forgets failures once no order is due, as when a certificate was copied into the storage.
    pub fn settle(&mut self, current: &Current, now: i64) {
        if self.renew_at(current) > now {
            (self.attempts, self.error, self.order) = (0, None, None);
        }
    }

    /// Notes what the authority said about `certificate`. With no usable window, the last one stays.
    pub fn note_renewal_info(
        &mut self,
        certificate: &str,
        window: Option<(i64, i64)>,
        (now, ask_again): (i64, i64),
        chance: f64,
    ) {
        let known = self.renewal_info.take();
        let known = known.and_then(|info| info.window.filter(|_| info.certificate == certificate));
        let is_new = |&(start, end): &(i64, i64)| {
            start < end && known.is_none_or(|known| (known.start, known.end) != (start, end))
        };
        let new = window.filter(is_new).map(|(start, end)| Window {
            start,
            end,
            chosen: start + ((end - start) as f64 * chance) as i64,
        });
        self.renewal_info = Some(RenewalInfo {
            certificate: certificate.into(),
            window: new.or(known),
            wait: Wait::new(now, ask_again.clamp(MINUTE, DAY)),
        });
    }
}
