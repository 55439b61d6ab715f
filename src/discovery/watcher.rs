//! The task that follows one name.

use std::{mem, sync::Arc};

use tokio::sync::{Notify, watch};
use tracing::{info, warn};

use super::{
    Endpoint, Question,
    memory::{MAX_ENDPOINTS, Memory},
    source::Source,
};
use crate::clock;

#[derive(Default)]
pub struct Known {
    pub memory: Memory,
    pub answer: Option<Arc<[Endpoint]>>,
    pub problem: Option<String>,
    /// Whether any look-up has been conclusive.
    pub responded: bool,
}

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
            let (now, problem) = (clock::now(), lookup.problem());
            misses = problem.as_ref().map_or(0, |_| misses.saturating_add(1));
            self.known.send_modify(|known| {
                known.memory.update(&lookup, now);
                if lookup.is_conclusive() && !mem::replace(&mut known.responded, true) {
                    self.changed.notify_one();
                }
                self.publish(known, problem);
            });
            let refresh = self.source.dns.refresh;
            let wait = (self.known.borrow().memory).wait(&lookup, refresh, misses, now);
            drop(lookup);
            tokio::time::sleep_until(clock::instant(now.saturating_add(wait))).await;
        }
    }

    fn publish(&self, known: &mut Known, problem: Option<String>) {
        let answer = known.memory.endpoints(&self.question);
        let is_new = known.answer.as_ref() != Some(&answer);
        if !is_new && known.problem == problem {
            return;
        }
        let (name, addresses) = (&*self.question.name, answer.len());
        match (&known.problem, &problem) {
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
        if is_new {
            known.answer = Some(answer);
        }
        known.problem = problem;
        self.changed.notify_one();
    }
}
