//! One name: its certificate and its schedule, as they are stored.

use instant_acme::CertificateIdentifier;
use tracing::{error, warn};

use super::{
    report::Status,
    schedule::{Current, Job, MINUTE, State},
    storage::{self, Storage},
};
use crate::tls::Issued;

#[derive(Default)]
pub struct Site {
    /// It may be another authority's, or its file may be gone: then `current` is `None`.
    pub served: Option<Issued>,
    pub current: Option<Current>,
    pub state: State,
    pub is_ordering: bool,
    /// Why the storage cannot be used, and when to try again. Nothing is ordered unrecorded.
    blocked: Option<(String, i64)>,
}

impl Site {
    /// Reads what this or another process has stored, and says whether that worked.
    pub fn load(&mut self, name: &str, storage: &Storage, now: i64) -> bool {
        let stored = storage.certificate(name).unwrap_or_else(|cause| {
            warn!(
                name,
                cause, "a stored certificate is unusable; ordering another"
            );
            None
        });
        match stored {
            Some(certificate) => self.install(certificate),
            None => {
                self.current = None;
                self.served = self.served.take().or_else(|| storage.any_certificate(name));
            }
        }
        self.blocked = None;
        match storage::read(&storage.state_file(name)) {
            Ok(state) => self.state = state.unwrap_or_default(),
            Err(cause) => self.block(name, cause, now),
        }
        if let Some(current) = &self.current {
            self.state.settle(current, now);
        }
        self.blocked.is_none()
    }

    /// Says whether it worked.
    pub fn save(&mut self, name: &str, storage: &Storage, now: i64) -> bool {
        let written = storage::write(&storage.state_file(name), &self.state);
        written
            .map_err(|cause| self.block(name, cause, now))
            .is_ok()
    }

    pub fn block(&mut self, name: &str, cause: String, now: i64) {
        error!(
            name,
            cause, "acme.storage cannot be used, so nothing is ordered"
        );
        // A wait that could not be stored still holds in this process.
        let until = self.state.next_order(None, now).max(now + MINUTE);
        self.blocked = Some((cause, until));
    }

    pub fn install(&mut self, certificate: Issued) {
        let leaf = certificate.key.cert.first();
        let id = leaf.and_then(|leaf| CertificateIdentifier::try_from(leaf).ok());
        self.current = Some(Current {
            validity: certificate.validity,
            id: id.map(|id| id.to_string()),
        });
        self.served = Some(certificate);
    }

    pub fn job(&self, now: i64) -> Option<Job> {
        match self.blocked {
            Some((_, until)) if until > now => None,
            _ => self.state.job(self.current.as_ref(), now),
        }
    }

    pub fn status(&self, name: &str, listeners: &[String], now: i64) -> Status {
        let ordering = self.is_ordering || self.state.is_resumable();
        let failures = self.state.attempts.saturating_sub(ordering.into());
        let cut_short = || (failures > 0).then(|| "the process ended during the attempt".into());
        let (trouble, until) = self.blocked.clone().unzip();
        let next_order = self.state.next_order(self.current.as_ref(), now);
        Status {
            name: name.into(),
            listeners: listeners.into(),
            certificate: (self.served.as_ref()).map(|it| (it.file.clone(), it.validity.until)),
            renewal: (self.current.as_ref()).map(|it| self.state.renew_at(it)),
            ordering,
            next_order: next_order.max(until.unwrap_or(now)),
            failures,
            error: (trouble.or_else(|| self.state.error.clone())).or_else(cut_short),
        }
    }
}
