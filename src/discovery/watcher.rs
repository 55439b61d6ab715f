//! The task that follows one name.

use std::{sync::Arc, time::Duration};

use tokio::sync::{Notify, watch};
use tracing::{info, warn};

use super::{Question, known::Known, memory::MAX_ENDPOINTS, source::Source};
use crate::clock;

pub struct Watcher {
    pub question: Question,
    pub source: Arc<Source>,
    pub known: watch::Sender<Known>,
    pub changed: Arc<Notify>,
}

impl Watcher {
    pub async fn run(self) {
        let mut misses = 0u32;
        loop {
            let lookup = self.source.look_up(&self.question).await;
            let now = clock::now();
            self.change(|known| {
                let problem = known.problem.clone();
                let is_new = known.learn(&self.question, &lookup, now);
                if is_new || known.problem != problem {
                    self.log(known, problem, is_new);
                    self.changed.notify_one();
                }
                misses = (known.problem.as_ref()).map_or(0, |_| misses.saturating_add(1));
            });
            let refresh = self.source.dns.refresh;
            let wait = (self.known.borrow().memory).wait(&lookup, refresh, misses, now);
            drop(lookup);
            self.rest_until(now.saturating_add(wait)).await;
        }
    }

    /// Meanwhile, absent addresses are forgotten as their time is up.
    async fn rest_until(&self, end: Duration) {
        loop {
            let expiry = self.known.borrow().absent.next_expiry(self.source.dns.hold);
            let until = expiry.map_or(end, |expiry| expiry.min(end));
            tokio::time::sleep_until(clock::instant(until)).await;
            if until == end {
                return;
            }
            self.change(|_| {});
        }
    }

    fn change(&self, change: impl FnOnce(&mut Known)) {
        self.known.send_modify(|known| {
            let version = known.version;
            change(known);
            known.expire(self.source.dns.hold, clock::now());
            if known.version != version {
                self.changed.notify_one();
            }
        });
    }

    fn log(&self, known: &Known, earlier_problem: Option<String>, is_new: bool) {
        let name = &*self.question.name;
        let addresses = known.answer.as_ref().map_or(0, |answer| answer.len());
        match (earlier_problem, &known.problem) {
            (None, Some(reason)) => {
                warn!(
                    name,
                    reason,
                    kept = addresses,
                    "name does not resolve; still trying"
                );
            }
            (Some(_), Some(reason)) if is_new && addresses == 0 => {
                warn!(
                    name,
                    reason, "name still does not resolve; its addresses are dropped"
                );
            }
            (Some(_), Some(_)) => {}
            (_, None) if addresses == MAX_ENDPOINTS => {
                warn!(
                    name,
                    addresses, "name resolved; any further addresses are left out"
                );
            }
            (_, None) => info!(name, addresses, "name resolved"),
        }
    }
}
