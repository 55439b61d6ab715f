//! One section's rules while they are translated: what they apply to, and where they go.

use super::{
    acl::Acls,
    action::{Action, Target},
    limits::Tracker,
    program::{Change, Program},
    rewrite::{NOT_A_PREFIX, Rewrite},
    site::Site,
};
use crate::import::{
    budget::Budget,
    report::Level,
    routing::{Condition, Subject, can_hold},
    syntax::{Entry, File, Line, Section},
};

pub struct Scope<'a, 'p> {
    pub file: &'a File<'a>,
    pub section: &'a Section<'a>,
    /// Set for a backend. Lines that both have are run once.
    pub frontend: Option<&'a Section<'a>>,
    pub site: &'a Site,
    pub budget: &'a Budget,
    pub acls: Acls<'a>,
    pub trackers: Vec<(Tracker<'a>, Condition)>,
    /// The requests that get this far.
    pub reach: Condition,
    pub program: &'p mut Program,
}

impl<'a> Scope<'a, '_> {
    /// The section's lines that start with one of the keywords, in file order.
    pub fn rules(&self, keywords: &[&str]) -> Vec<Entry<'a>> {
        let is_shared = |line: &Line| {
            self.frontend.is_some_and(|frontend| {
                frontend
                    .lines
                    .binary_search_by_key(&line.number, |it| it.number)
                    .is_ok()
            })
        };
        let lines = self.section.lines.iter().filter(|line| !is_shared(line));
        lines
            .filter_map(|line| keywords.iter().find_map(|keyword| line.after(keyword)))
            .collect()
    }

    /// The requests that a rule with this `if` or `unless` applies to.
    pub fn when(&mut self, line: &Line, words: &[&str]) -> Result<Condition, String> {
        let condition = self.with_counters(line, words)?;
        match self.acls.counters.drain(..).count() {
            0 => Ok(condition),
            _ => Err("a stick table's counter can only be a reason to deny".into()),
        }
    }

    fn with_counters(&mut self, line: &Line, words: &[&str]) -> Result<Condition, String> {
        self.acls.counters.clear();
        let condition = self
            .reach
            .and(self.acls.condition(line, words, self.program)?);
        self.budget.spend(10 * condition.tests().len())?;
        let is_forwarded = |name: &str| name.starts_with("x-forwarded-") || name == "forwarded";
        if condition
            .tests()
            .iter()
            .any(|test| matches!(&test.subject, Subject::Header(name) if is_forwarded(name)))
        {
            line.report(Level::Note, "every client is trusted to send this header, as before, and if it sends none, evenkeel's own is tested; narrow `trusted_proxies`");
            self.program.trusted_proxies = super::site::everyone();
        }
        Ok(condition)
    }

    /// As `when`, for a rule that refuses. A test of a counter in it becomes a limit.
    pub fn when_refused(&mut self, line: &Line, words: &[&str]) -> Result<Condition, String> {
        let always = self.with_counters(line, words)?;
        let counter = match &mut self.acls.counters {
            counters if counters.len() > 1 => return Err("the rule tests several counters".into()),
            counters => counters.pop(),
        };
        let Some(counter) = counter else {
            return Ok(always);
        };
        self.acls.is_over_limit = true;
        let limited = self.with_counters(line, words);
        self.acls.is_over_limit = false;
        let limited = limited?;
        if can_hold(always.and(!limited.clone()), self.budget)? {
            return Err("the rule refuses clients that are under a limit".into());
        }
        let fits = |(tracker, _): &&(Tracker, _)| {
            counter
                .slot
                .as_ref()
                .map_or(tracker.key == "src", |slot| slot == tracker.slot)
        };
        let (tracker, tracked) = self
            .trackers
            .iter()
            .find(fits)
            .ok_or("no `track-sc` rule of this section feeds the counter")?;
        let (key, value) = counter.key(tracker, self.file, self.section, self.site)?;
        let limited = limited.and(tracked.clone());
        let is_taken = self.program.keys.get(key).is_some();
        if limited.is(true) && self.frontend.is_none() && !is_taken {
            self.program.keys.set(key, value);
        } else if key == "rate_limit" && self.site.is_http {
            self.program.push(limited, Action::Key(key, value));
        } else {
            return Err(format!("`{key}` holds for all of a listener's clients"));
        }
        line.report(Level::Note, format!("this became `{key}`, which does not count what it refuses, and has its own response"));
        Ok(always)
    }

    pub fn finish(&mut self, when: Condition, target: Target) {
        self.program.push(when, Action::Finish(target));
    }

    pub fn rewrite(&mut self, line: &Line, words: &[&str], when: Condition) -> Result<(), String> {
        let Some(rewrite) = Rewrite::parse(words)? else {
            return Ok(());
        };
        let rewritten = when.and(self.program.on_arrival(
            rewrite.paths(),
            usize::MAX,
            self.budget,
        )?);
        let earlier = self
            .program
            .changes
            .iter()
            .filter(|(_, change)| matches!(change, Change::Path(_)));
        let earlier = Condition::any(earlier.map(|(when, _)| when.clone()));
        if can_hold(rewritten.and(earlier.clone()), self.budget)? {
            line.report(
                Level::Changed,
                "a path that an earlier rule has rewritten is not rewritten again",
            );
        }
        let when = when.and(!earlier);
        if !rewrite.prefix.is_empty() {
            let missed = Condition::all([when.clone(), rewrite.original_paths(), !rewrite.paths()]);
            if can_hold(missed.and(!rewrite.near_paths()), self.budget)? {
                line.report(Level::Changed, format!("{NOT_A_PREFIX}, and this expression also matches further on; start it with ^"));
            } else if can_hold(missed, self.budget)? {
                line.report(Level::Note, "only whole segments are replaced, so a path such as `/apix` for `/api` is sent unchanged");
            }
            let others = Condition::any([rewrite.near_paths(), rewrite.other_paths()]);
            self.program.push(when.and(others), Action::Nothing);
        }
        let when = when.and(rewrite.paths());
        let (prefix, with) = (rewrite.prefix.clone(), rewrite.with.clone());
        self.program
            .push(when.clone(), Action::Rewrite { prefix, with });
        self.program.changes.push((when, Change::Path(rewrite)));
        Ok(())
    }
}
