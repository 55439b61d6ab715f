//! The list of steps, and what later conditions see of earlier edits.

use ipnet::IpNet;
use regex::Regex;

use super::{
    action::{Action, Edit, Side},
    rewrite::Rewrite,
};
use crate::import::{
    budget::{Budget, at_most},
    document::{Table, Value},
    routing::{Condition, Pattern, Step, Subject, Test},
};

#[derive(Default)]
pub struct Program {
    pub steps: Vec<Step>,
    /// One for each step.
    pub actions: Vec<Action>,
    /// How many of the first steps act after all others: the frontend's on a response.
    pub last_steps: usize,
    /// The connections to refuse, by conditions on the address alone.
    pub refusals: Vec<Condition>,
    /// Keys of the listener.
    pub keys: Table,
    pub trusted_proxies: Vec<IpNet>,
    /// The edits so far that a condition could notice.
    pub(super) changes: Vec<(Condition, Change)>,
}

pub(super) enum Change {
    Header(String, Edit),
    Path(Rewrite),
}

impl Program {
    pub(super) fn push(&mut self, condition: Condition, action: Action) {
        if condition.is(false) {
            return;
        }
        if let Action::Header(Side::Request, name, edit) = &action {
            self.changes.push((
                condition.clone(),
                Change::Header(name.to_ascii_lowercase(), edit.clone()),
            ));
        }
        let is_final = matches!(action, Action::Finish(_));
        self.steps.push(Step {
            condition,
            is_final,
        });
        self.actions.push(action);
    }

    /// A condition on the request after its first `edits` edits, as one on the request as it arrived.
    pub(super) fn on_arrival(
        &self,
        mut condition: Condition,
        edits: usize,
        budget: &Budget,
    ) -> Result<Condition, String> {
        for (when, change) in self.changes.iter().take(edits).rev() {
            let (mut failure, mut is_changed) = (None, false);
            budget.spend(1 + condition.tests().len())?;
            condition = condition.map(&mut |test| {
                let same = Condition::Test(test.clone());
                match change.before(test) {
                    Ok(None) => same,
                    Ok(Some(before)) => {
                        is_changed = true;
                        Condition::any([when.and(before), (!when.clone()).and(same)])
                    }
                    Err(why) => {
                        failure = Some(why);
                        same
                    }
                }
            });
            failure.map_or(Ok(()), Err)?;
            if is_changed {
                at_most(condition.tests().len(), 500)?;
                budget.spend(2000)?;
            }
        }
        Ok(condition)
    }
}

impl Change {
    /// What must have held before, for the test to hold after. `None` if it cannot notice.
    fn before(&self, test: &Test) -> Result<Option<Condition>, &'static str> {
        const EDITED: &str = "the condition tests what an earlier rule has changed";
        let (name, edit) = match self {
            Self::Path(rewrite) if test.subject == Subject::Path => {
                return rewrite.before(&test.pattern).map(Some).ok_or(EDITED);
            }
            Self::Path(_) => return Ok(None),
            Self::Header(name, edit) => (name, edit),
        };
        let header = match &test.subject {
            Subject::Header(header) => header,
            Subject::Host => "host",
            Subject::Cookie(_) if name == "cookie" => return Err(EDITED),
            _ => return Ok(None),
        };
        if name
            .strip_suffix('*')
            .map_or(name != header, |start| !header.starts_with(start))
        {
            return Ok(None);
        }
        let matches = |value: &str| {
            Regex::new(&test.pattern.regex())
                .map(|regex| regex.is_match(value))
                .map_err(|_| EDITED)
        };
        Ok(Some(Condition::Constant(match edit {
            Edit::Remove => false,
            Edit::Set(_) | Edit::Add(_) if test.pattern == Pattern::Present => true,
            Edit::Set(Value::Text(value)) if value.is_ascii() => matches(value)?,
            _ => return Err(EDITED),
        })))
    }
}
