//! A rule's `if` or `unless`, with the section's named ACLs.

use std::{collections::HashMap, rc::Rc};

use super::{fetch::Fetch, limits::Counter, program::Program, site::Site};
use crate::import::{
    budget::Budget,
    report::Level,
    routing::{Condition, Kind, Pattern, Subject, Test},
    syntax::{Entry, Line, Section},
};

const PREDEFINED: [(&str, &[&str]); 15] = [
    ("TRUE", &["always_true"]),
    ("FALSE", &["always_false"]),
    ("LOCALHOST", &["src", "127.0.0.0/8", "::1"]),
    ("HTTP", &["req.proto_http"]),
    ("HTTP_URL_SLASH", &["path_beg", "/"]),
    ("WAIT_END", &["wait_end"]),
    ("METH_CONNECT", &["method", "CONNECT"]),
    ("METH_DELETE", &["method", "DELETE"]),
    ("METH_GET", &["method", "GET", "HEAD"]),
    ("METH_HEAD", &["method", "HEAD"]),
    ("METH_OPTIONS", &["method", "OPTIONS"]),
    ("METH_PATCH", &["method", "PATCH"]),
    ("METH_POST", &["method", "POST"]),
    ("METH_PUT", &["method", "PUT"]),
    ("METH_TRACE", &["method", "TRACE"]),
];

pub struct Acls<'a> {
    named: HashMap<&'a str, Vec<Entry<'a>>>,
    site: &'a Site,
    budget: &'a Budget,
    /// Variables that hold one sample of the request, such as `txn.path`, and how many edits
    /// came before it was taken.
    pub variables: HashMap<&'a str, (&'a str, usize)>,
    pub is_for_response: bool,
    /// What a test of a stick table's counter is taken to give.
    pub is_over_limit: bool,
    /// The counters that conditions have tested.
    pub counters: Vec<Counter>,
}

/// A rule's own words, and its condition's from `if` or `unless` on.
pub fn split_condition<'a>(words: &'a [&'a str]) -> (&'a [&'a str], &'a [&'a str]) {
    let at = words
        .iter()
        .position(|word| matches!(*word, "if" | "unless"));
    words.split_at(at.unwrap_or(words.len()))
}

/// Whether `host` keys will not do. They ignore ports. And since only one host's routes are tried,
/// patterns that one name can match together need a set of routes for each mix of them.
pub fn needs_host_header<'a>(sections: impl Iterator<Item = &'a Section<'a>>) -> bool {
    let lines = sections.flat_map(|section| &section.lines);
    let expressions = lines.flat_map(|line| match &line.words[..] {
        ["acl", _, expression @ ..] => vec![expression],
        words => words
            .split(|word| matches!(*word, "{" | "!{" | "}"))
            .skip(1)
            .collect(),
    });
    let fetches = Vec::from_iter(
        expressions.filter_map(|words| Fetch::parse(words.first()?, &words[1..]).ok()),
    );
    let searches =
        |fetch: &&Fetch| fetch.is_host() && matches!(fetch.method, "dom" | "sub" | "reg");
    let tests_paths = fetches
        .iter()
        .any(|fetch| matches!(&*fetch.name, "path" | "url"));
    fetches.iter().any(Fetch::needs_port)
        || tests_paths && fetches.iter().filter(searches).count() > 2
}

/// One test for the lines of an ACL that differ only in their values, unless each could have a
/// `host` or `path` key of its own.
fn join(parts: Vec<Condition>) -> Condition {
    let mut joined = Vec::<Condition>::new();
    for part in parts {
        if let (Some(Condition::Test(earlier)), Condition::Test(test)) = (joined.last_mut(), &part)
            && earlier.subject == test.subject
            && test.subject != Subject::Host
        {
            match (&mut Rc::make_mut(earlier).pattern, &test.pattern) {
                (Pattern::Networks(all), Pattern::Networks(more)) => {
                    all.extend(more);
                    continue;
                }
                (
                    Pattern::Text {
                        kind,
                        values,
                        ignores_case,
                    },
                    Pattern::Text {
                        kind: other,
                        values: more,
                        ignores_case: also,
                    },
                ) if kind == other
                    && ignores_case == also
                    && (*also || matches!(other, Kind::Suffix | Kind::Contains)) =>
                {
                    values.extend_from_slice(more);
                    continue;
                }
                _ => {}
            }
        }
        joined.push(part);
    }
    Condition::any(joined)
}

impl<'a> Acls<'a> {
    pub fn new(section: &Section<'a>, site: &'a Site, budget: &'a Budget) -> Self {
        let mut named = HashMap::<_, Vec<_>>::new();
        for entry in section.peek("acl") {
            named.entry(entry.first()).or_default().push(entry);
        }
        Self {
            named,
            site,
            budget,
            variables: HashMap::new(),
            is_for_response: false,
            is_over_limit: false,
            counters: Vec::new(),
        }
    }

    pub fn condition(
        &mut self,
        line: &Line,
        words: &[&str],
        program: &Program,
    ) -> Result<Condition, String> {
        let Some((&keyword, mut rest)) = words.split_first() else {
            return Ok(Condition::Constant(true));
        };
        let (mut terms, mut is_negated) = (vec![Vec::new()], false);
        while let Some((&word, after)) = rest.split_first() {
            rest = after;
            let name = word.trim_start_matches('!');
            is_negated ^= (word.len() - name.len()) % 2 == 1;
            let part = match name {
                "" => continue,
                _ if name == "||" || name.eq_ignore_ascii_case("or") => {
                    terms.push(Vec::new());
                    continue;
                }
                "{" => {
                    let end = rest
                        .iter()
                        .position(|word| *word == "}")
                        .ok_or("a `{` is not closed")?;
                    let expression = &rest[..end];
                    rest = &rest[end + 1..];
                    self.expression(line, expression, program)
                }
                _ => self.by_name(line, name, program),
            };
            let part = if std::mem::take(&mut is_negated) {
                part.map(|it| !it)
            } else {
                part
            };
            terms
                .last_mut()
                .into_iter()
                .for_each(|term| term.push(part.clone()));
        }
        let any = terms
            .into_iter()
            .map(all)
            .collect::<Result<Vec<_>, _>>()
            .map(Condition::any)?;
        Ok(if keyword == "unless" { !any } else { any })
    }

    fn by_name(&mut self, line: &Line, name: &str, program: &Program) -> Result<Condition, String> {
        if let Some(entries) = self.named.get(name).cloned() {
            let parts = entries.iter().map(|entry| {
                self.expression(
                    entry.handled().line,
                    entry.args.get(1..).unwrap_or_default(),
                    program,
                )
            });
            return parts.collect::<Result<Vec<_>, _>>().map(join);
        }
        match PREDEFINED.iter().find(|(known, _)| *known == name) {
            Some((_, words)) => self.expression(line, words, program),
            None => Err(format!("`{name}` is no ACL that can be translated")),
        }
    }

    fn expression(
        &mut self,
        line: &Line,
        words: &[&str],
        program: &Program,
    ) -> Result<Condition, String> {
        self.budget
            .spend(50 + 4 * words.iter().map(|word| word.len()).sum::<usize>())?;
        let (&sample, values) = words.split_first().ok_or("an ACL is empty")?;
        let variable = sample
            .strip_prefix("var(")
            .and_then(|rest| rest.strip_suffix(')'));
        let variable = variable.and_then(|name| self.variables.get(name)).copied();
        let (sample, edits) = variable.unwrap_or((sample, program.changes.len()));
        let fetch = Fetch::parse(sample, values)?;
        if let Some(counter) = Counter::of(&fetch) {
            self.counters.push(counter);
            return Ok(Condition::Constant(self.is_over_limit));
        }
        if fetch.name == "ssl_hello_type" && values == ["1"] {
            return Err(HELLO.into());
        }
        let condition = fetch.condition(self.site)?;
        let outlasts_request =
            |test: &&Rc<Test>| matches!(test.subject, Subject::Source | Subject::Method);
        if self.is_for_response
            && variable.is_none()
            && !condition.tests().iter().all(outlasts_request)
        {
            return Err(
                "routes can test only the request, which HAProxy no longer has here".into(),
            );
        }
        if condition
            .tests()
            .iter()
            .any(|test| test.subject == Subject::Host)
            && self.site.is_http
        {
            match fetch.name == "ssl_fc_sni" {
                true => line.report(Level::Note, "the request's host is tested, in place of SNI"),
                false => line.report(
                    Level::Note,
                    "a host also matches in another letter case, and with a port",
                ),
            }
        }
        if condition
            .tests()
            .iter()
            .any(|test| matches!(test.subject, Subject::Query(_)))
        {
            line.report(Level::Note, "a query is decoded, and split only at `&`, and a name with no `=` counts as present");
        }
        program.on_arrival(condition, edits, self.budget)
    }
}

const HELLO: &str = "routes cannot test for a TLS ClientHello, only for the name in it";

/// A part that cannot be translated does not matter beside one that is false, and a test for a
/// ClientHello does not beside one for the name in it.
fn all(parts: Vec<Result<Condition, String>>) -> Result<Condition, String> {
    fn needs_name(part: &Condition) -> bool {
        match part {
            Condition::Test(test) => {
                test.subject == Subject::Host && test.pattern != Pattern::Present
            }
            Condition::Any(parts) => parts.iter().all(needs_name),
            _ => false,
        }
    }
    if parts.iter().flatten().any(|part| part.is(false)) {
        return Ok(Condition::Constant(false));
    }
    let has_name = parts.iter().flatten().any(needs_name);
    let parts = parts
        .into_iter()
        .filter(|part| !(has_name && part.as_ref().is_err_and(|why| why == HELLO)));
    parts.collect::<Result<Vec<_>, _>>().map(Condition::all)
}
