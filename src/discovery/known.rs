//! All that is known of one name.

use std::{mem, sync::Arc, time::Duration};

use super::{
    Endpoint, Question,
    absent::Absent,
    memory::{Lookup, Memory},
};

#[derive(Default)]
pub struct Known {
    pub memory: Memory,
    pub answer: Option<Arc<[Endpoint]>>,
    pub absent: Absent,
    pub problem: Option<String>,
    /// Whether any look-up has been conclusive.
    pub responded: bool,
    /// Goes up with each change that a pool has to follow.
    pub version: u64,
}

impl Known {
    /// Takes in a look-up, and says whether the answer is a new one.
    pub fn learn(&mut self, question: &Question, lookup: &Lookup, now: Duration) -> bool {
        self.memory.update(lookup, now);
        self.problem = lookup.problem();
        let answer = self.memory.endpoints(question);
        let is_first = lookup.is_conclusive() && !mem::replace(&mut self.responded, true);
        let is_new = self.answer.as_ref() != Some(&answer);
        if is_new {
            let before = self.answer.as_deref().unwrap_or_default();
            self.absent.follow(before, &answer, now);
            self.answer = Some(answer);
        }
        self.version += u64::from(is_new || is_first);
        is_new
    }

    pub fn expire(&mut self, hold: Duration, now: Duration) {
        self.version += u64::from(self.absent.expire(hold, now));
    }
}
