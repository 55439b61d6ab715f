//! The order in which HAProxy runs a frontend's rules and its backends'.

use super::{
    acl::{Acls, split_condition},
    action::{Action, Edit, Side, Target},
    program::Program,
    scope::Scope,
    site::{Site, everyone},
};
use crate::import::{
    budget::Budget,
    document::Table,
    keywords,
    report::Level,
    routing::{Condition, Kind, Pattern, Subject},
    syntax::{File, Section, network},
};

pub fn translate<'a>(
    file: &'a File<'a>,
    frontend: &'a Section<'a>,
    site: &'a Site,
    budget: &'a Budget,
) -> Result<Program, String> {
    let mut program = Program::default();
    let mut scope = Scope {
        file,
        section: frontend,
        frontend: None,
        site,
        budget,
        acls: Acls::new(frontend, site, budget),
        trackers: Vec::new(),
        reach: Condition::Constant(true),
        program: &mut program,
    };
    scope.each(&["tcp-request connection"], Scope::tcp_request);
    scope.each(&["tcp-request session"], Scope::tcp_request);
    scope.requests()?;
    for entry in frontend.all("use_backend") {
        let (name, condition) = split_condition(entry.args);
        let backend = name.first().and_then(|name| file.backend(name));
        match (scope.when(entry.line, condition), backend) {
            (Ok(when), Some(backend)) => scope.enter(backend, when)?,
            (Ok(_), None) if entry.first().contains('%') => entry.line.report(
                Level::Changed,
                "evenkeel cannot compute a pool's name; write one rule for each backend",
            ),
            (Ok(_), None) => entry
                .line
                .report(Level::Changed, "there is no such backend"),
            (Err(why), Some(backend)) if may_refuse(backend) => {
                entry.line.report(Level::Restriction, why)
            }
            (Err(why), _) => entry.line.report(Level::Changed, why),
        }
    }
    let default = frontend.last("default_backend");
    match default.map(|entry| (entry, file.backend(entry.first()))) {
        Some((_, Some(backend))) => scope.enter(backend, Condition::Constant(true))?,
        Some((entry, None)) => entry
            .line
            .report(Level::Changed, "there is no such backend"),
        None if frontend.kind == "listen" => scope.enter(frontend, Condition::Constant(true))?,
        None => {}
    }
    scope.finish(Condition::Constant(true), no_server(site));
    if scope.program.keys.get("client_address").is_some() {
        check_forwarded_address(frontend, scope.program);
    }
    if site.is_http {
        // They apply to every backend's responses, after that backend's own rules.
        let finished = scope.program.steps.len();
        scope.responses();
        let count = program.steps.len() - finished;
        program.steps.rotate_right(count);
        program.actions.rotate_right(count);
        program.last_steps = count;
    }
    Ok(program)
}

/// With every sender trusted, the client is the first address in `X-Forwarded-For`, which it can choose.
fn check_forwarded_address(frontend: &Section, program: &Program) {
    let mut tests = program.steps.iter().flat_map(|step| step.condition.tests());
    if program
        .trusted_proxies
        .iter()
        .any(|network| network.prefix_len() == 0)
        && tests.any(|test| test.subject == Subject::Source)
    {
        for entry in frontend.peek("http-request set-src") {
            entry.line.report(
                Level::Restriction,
                "a client could pass the rules on `src`; put only the proxies in `trusted_proxies`",
            );
        }
    }
}

fn no_server(site: &Site) -> Target {
    if site.is_http {
        Target::status(503)
    } else {
        Target::Close
    }
}

/// Whether sending a request there may be a way to refuse it.
fn may_refuse(backend: &Section) -> bool {
    let refuses =
        |word: &&str| matches!(*word, "deny" | "reject" | "tarpit" | "silent-drop" | "auth");
    !backend.has_servers()
        || backend
            .lines
            .iter()
            .any(|line| line.words[0] != "stats" && line.words.iter().any(refuses))
}

impl<'a> Scope<'a, '_> {
    fn requests(&mut self) -> Result<(), String> {
        self.budget.spend(100 * (1 + self.section.lines.len()))?;
        keywords::report_restrictions(self.section);
        self.each(&["tcp-request content"], Scope::tcp_request);
        if !self.site.is_http || !self.section.is_http() {
            return Ok(());
        }
        if let Some(entry) = self
            .section
            .last("monitor-uri")
            .filter(|_| self.frontend.is_none())
        {
            let path = Condition::test(Subject::Path, Pattern::text(Kind::Exact, entry.first()));
            self.finish(path, Target::status(200));
        }
        self.each(&["block"], Scope::old_rule);
        self.each(&["http-request"], Scope::http_request);
        self.close_stats_page();
        self.each(&["reqrep", "reqirep", "reqdel", "reqidel"], Scope::old_rule);
        self.each(&["reqadd"], Scope::old_rule);
        self.each(&["redirect"], Scope::redirect);
        Ok(())
    }

    /// Requests for HAProxy's statistics never reached a server, and may have needed a login.
    fn close_stats_page(&mut self) {
        if self
            .rules(&["stats uri", "stats enable", "stats auth"])
            .is_empty()
        {
            return;
        }
        let uri = self.section.peek("stats uri").pop();
        let uri = uri.map_or("/haproxy?stats", |entry| entry.first());
        let path = |kind, text: &str| Condition::test(Subject::Path, Pattern::text(kind, text));
        let page = match uri.split_once('?') {
            None => path(Kind::Prefix, uri),
            Some((start, query)) => {
                let name = query
                    .split(['=', '&', ';'])
                    .next()
                    .filter(|name| !name.is_empty());
                let has_name =
                    name.map(|name| Condition::test(Subject::Query(name.into()), Pattern::Present));
                path(Kind::Exact, start).and(Condition::any(has_name))
            }
        };
        let when = self.reach.and(page);
        self.finish(when, Target::status(404));
    }

    /// What a section does once a server is about to be chosen.
    fn responses(&mut self) {
        if !self.section.is_http() {
            return;
        }
        self.acls.is_for_response = true;
        self.each(&["http-response"], Scope::http_response);
        self.each(
            &["rsprep", "rspirep", "rspdel", "rspidel", "rspadd"],
            Scope::old_rule,
        );
        self.each(&["http-after-response"], Scope::http_response);
        let mut set = |name: &str, format: &str| {
            let edit = Edit::Set(Table::of("format", format).into());
            self.program.push(
                self.reach.clone(),
                Action::Header(Side::Request, name.into(), edit),
            );
        };
        if let Some(entry) = self.section.last("unique-id-header") {
            set(entry.first(), "{request_id}");
        }
        if let Some(entry) = self.section.last("option forwardfor") {
            if let Some(name) = entry
                .value_of("header")
                .filter(|name| !name.eq_ignore_ascii_case("x-forwarded-for"))
            {
                set(name, "{client_ip}");
            }
            let trusted = &mut self.program.trusted_proxies;
            trusted.extend(
                entry
                    .value_of("except")
                    .and_then(|text| entry.tuning(text, network)),
            );
            if entry.args.contains(&"if-none") {
                trusted.extend(everyone());
                entry.line.report(Level::Note, "every client is trusted to send X-Forwarded-For, as before, and its address is appended; narrow `trusted_proxies`");
            }
        }
        let mut algorithms = self
            .section
            .all("compression algo")
            .into_iter()
            .chain(self.section.all("compression algo-res"));
        if algorithms.any(|entry| entry.args.iter().any(|name| *name != "identity")) {
            self.program
                .push(self.reach.clone(), Action::Key("compress", true.into()));
        }
    }

    fn enter(&mut self, backend: &'a Section<'a>, when: Condition) -> Result<(), String> {
        if when.is(false) {
            return Ok(());
        }
        let changes = self.program.changes.len();
        let mut acls = Acls::new(backend, self.site, self.budget);
        acls.variables = self.acls.variables.clone();
        self.budget.spend(acls.variables.len())?;
        let mut scope = Scope {
            section: backend,
            frontend: Some(self.section),
            acls,
            trackers: Vec::new(),
            reach: when.clone(),
            program: self.program,
            ..*self
        };
        scope.requests()?;
        if self.site.is_http {
            scope.responses();
        }
        let page = backend
            .lines
            .iter()
            .find(|line| line.words.starts_with(&["errorfile", "503"]) && backend.is_own(line));
        let target = match page {
            _ if backend.is_disabled() => no_server(self.site),
            _ if backend.has_servers() => Target::Backend(backend.name.into()),
            Some(line) if !line.words[2..].concat().contains("503") => {
                line.report(Level::Changed, "this file is the backend's whole response; put its status and body in `respond`");
                no_server(self.site)
            }
            _ => no_server(self.site),
        };
        self.program.push(when, Action::Finish(target));
        self.program.changes.truncate(changes);
        Ok(())
    }
}
