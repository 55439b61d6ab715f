//! Routes that outrank a denial, and so let requests past it.

use std::{
    cell::{Cell, OnceCell},
    collections::HashMap,
};

use regex_syntax::hir::{Look, literal::Extractor};

use crate::config::{
    action::Action,
    listener::Listener,
    matcher::{HostMatch, PathMatch},
    path_hint::regex_key,
    print::quote,
    read::walk::{Table, Value},
    route::Route,
};

pub(super) const MEANT: &str = ". If this is meant, give the denial respond.has_exceptions = true";

struct Entry<'a> {
    index: usize,
    table: Table<'a>,
    route: &'a Route,
    starts: OnceCell<Vec<Start>>,
    is_reported: Cell<bool>,
}

/// The routes of one host, or those with none.
struct Site<'a> {
    host: Option<&'a HostMatch>,
    /// Those with an expression first, as they most often guard another route.
    denials: Vec<&'a Entry<'a>>,
    others: Vec<&'a Entry<'a>>,
}

pub fn lint(table: Table, listener: &Listener) {
    if !listener.routes.iter().any(|route| route.action.is_denial()) {
        return;
    }
    let tables = table.items("routes").filter_map(Value::table);
    let entries: Vec<_> = (tables.zip(&listener.routes).enumerate())
        .map(|(index, (table, route))| Entry {
            index,
            table,
            route,
            starts: OnceCell::new(),
            is_reported: Cell::new(false),
        })
        .collect();
    let sites = sites(&entries);
    for (place, site) in sites.iter().enumerate() {
        for denial in site
            .denials()
            .filter(|denial| !site.may_be_outranked(denial))
        {
            site.lint_paths(denial);
            if matches!(site.host, Some(HostMatch::Exact(_))) {
                continue;
            }
            for (other_place, other) in sites.iter().enumerate() {
                if let Some(host) = other.host
                    && takes_from(host, site.host, other_place < place)
                    && !other.denials().any(|own| covers(own.route, denial.route))
                {
                    report_host(
                        other.others.first().unwrap_or_else(|| &other.denials[0]),
                        host,
                        denial,
                    );
                }
            }
        }
    }
}

fn sites<'a>(entries: &'a [Entry<'a>]) -> Vec<Site<'a>> {
    let (mut sites, mut places) = (Vec::new(), HashMap::new());
    for entry in entries {
        let hosts = &entry.route.hosts;
        for host in hosts
            .iter()
            .map(Some)
            .chain(hosts.is_empty().then_some(None))
        {
            let place = *places.entry(format!("{host:?}")).or_insert(sites.len());
            if place == sites.len() {
                let (denials, others) = Default::default();
                sites.push(Site {
                    host,
                    denials,
                    others,
                });
            }
            match entry.route.action.is_denial() {
                true => sites[place].denials.push(entry),
                false => sites[place].others.push(entry),
            }
        }
    }
    for site in &mut sites {
        (site.denials).sort_by_key(|it| !matches!(it.route.path, PathMatch::Regex(_)));
    }
    sites
}

impl<'a> Site<'a> {
    fn denials(&self) -> impl Iterator<Item = &'a Entry<'a>> {
        self.denials.iter().copied()
    }

    /// The routes above it with the same path, which say who may pass.
    fn exceptions(&self, denial: &Entry) -> impl Iterator<Item = &'a Entry<'a>> {
        let above = (self.others.iter().copied()).take_while(|it| it.index < denial.index);
        above.filter(|it| it.route.path == denial.route.path)
    }

    /// Whether it says so, or denies just whatever no other route takes.
    fn may_be_outranked(&self, denial: &Entry) -> bool {
        matches!(&denial.route.action, Action::Respond(respond) if respond.has_exceptions || respond.literal)
            || denial.route.path.takes_all()
                && denial.route.conditions.is_empty()
                && self.exceptions(denial).next().is_none()
    }

    fn lint_paths(&self, denial: &Entry) {
        let (index, denied) = (denial.index, denial.route);
        for other in self.others.iter().filter(|it| !it.is_reported.get()) {
            let route = other.route;
            let outranks = match (&route.path, &denied.path) {
                _ if route.path == denied.path => false,
                (PathMatch::Any, _) | (_, PathMatch::Exact(_)) => false,
                (PathMatch::Regex(_), PathMatch::Regex(_)) => other.index < index,
                (PathMatch::Regex(_), _) => true,
                (PathMatch::Prefix(_), PathMatch::Regex(_)) => false,
                // Under a denied path, a longer one is an exception that was spelled out.
                _ => denied.path.takes_all() && !denied.conditions.is_empty(),
            };
            let is_exception =
                || (self.exceptions(denial)).any(|it| route.conditions.imply(&it.route.conditions));
            let is_guarded = || self.denials().any(|guard| guards(guard, other, denial));
            if outranks && other.overlaps(denial) && !is_exception() && !is_guarded() {
                other.is_reported.set(true);
                report_path(other, denial);
            }
        }
    }
}

/// Whether `guard` is tried before `other`, and denies what `other` would take from `denial`.
fn guards(guard: &Entry, other: &Entry, denial: &Entry) -> bool {
    let is_above = guard.index < other.index;
    match (&guard.route.path, &other.route.path) {
        (own, theirs) if own == theirs => {
            is_above && denial.route.conditions.imply(&guard.route.conditions)
        }
        (PathMatch::Regex(_), PathMatch::Regex(_)) => is_above && covers(guard.route, denial.route),
        (PathMatch::Regex(_), PathMatch::Prefix(_)) => covers(guard.route, denial.route),
        _ => false,
    }
}

/// Whether `own` denies what `denial` does, hosts aside.
pub(super) fn covers(own: &Route, denial: &Route) -> bool {
    let below = |path: &str| format!("{}/", path.trim_end_matches('/'));
    let has_path = match (&own.path, &denial.path) {
        (own, theirs) if own == theirs || own.takes_all() => true,
        (PathMatch::Prefix(own), PathMatch::Prefix(path) | PathMatch::Exact(path)) => {
            below(path).starts_with(&below(own))
        }
        (PathMatch::Regex(own), PathMatch::Exact(path)) => own.0.is_match(path),
        (PathMatch::Regex(own), PathMatch::Prefix(path)) => own.0.is_match(&(below(path) + "a")),
        _ => false,
    };
    has_path && denial.conditions.imply(&own.conditions)
}

/// Whether some name matches both, and `host` is the better.
fn takes_from(host: &HostMatch, denied: Option<&HostMatch>, is_above: bool) -> bool {
    use HostMatch::*;
    match (host, denied) {
        (_, None) => true,
        (_, Some(denied)) if host == denied => false,
        (Exact(name) | Suffix(name), Some(Suffix(end))) => name.ends_with(end),
        (Exact(name) | Prefix(name), Some(Prefix(start))) => name.starts_with(start),
        (Exact(name), Some(Regex(pattern))) => pattern.0.is_match(name),
        (Suffix(_), Some(Prefix(_) | Regex(_))) | (Prefix(_), Some(Regex(_))) => true,
        (Regex(_), Some(Regex(_))) => is_above,
        _ => false,
    }
}

/// How a matching path begins.
struct Start {
    text: Vec<u8>,
    /// Nothing follows.
    is_whole: bool,
}

impl Entry<'_> {
    /// Whether a path may match both.
    fn overlaps(&self, other: &Self) -> bool {
        let continues = |long: &Start, short: &Start| match short.is_whole {
            true => long.text == short.text,
            false => long.text.starts_with(&short.text),
        };
        let own = self.starts.get_or_init(|| starts(&self.route.path));
        let theirs = other.starts.get_or_init(|| starts(&other.route.path));
        (own.iter()).any(|a| theirs.iter().any(|b| continues(a, b) || continues(b, a)))
    }
}

fn starts(path: &PathMatch) -> Vec<Start> {
    let start = |text: &[u8], is_whole| Start {
        text: text.into(),
        is_whole,
    };
    let known = match path {
        PathMatch::Any => None,
        PathMatch::Exact(path) => Some(vec![start(path.as_bytes(), true)]),
        PathMatch::Prefix(path) => {
            let below = format!("{}/", path.trim_end_matches('/'));
            Some(vec![
                start(path.as_bytes(), true),
                start(below.as_bytes(), false),
            ])
        }
        PathMatch::Regex(pattern) => regex_syntax::parse(pattern.0.as_str())
            .ok()
            .and_then(|hir| {
                let properties = hir.properties();
                let has_end = properties.look_set_suffix().contains(Look::End);
                let found = Extractor::new().extract(&hir);
                let all = found.literals()?.iter();
                let all = all.map(|it| start(it.as_bytes(), it.is_exact() && has_end));
                (properties.look_set_prefix().contains(Look::Start)).then(|| all.collect())
            }),
    };
    known.unwrap_or_else(|| vec![start(b"", false)])
}

fn report_path(other: &Entry, denial: &Entry) {
    let (key, kind) = match other.route.path {
        PathMatch::Regex(_) => ("path_regex", "an expression"),
        PathMatch::Exact(_) => ("path_exact", "a whole path"),
        _ => ("path", "a longer path"),
    };
    let fix = match &denial.route.path {
        PathMatch::Regex(_) if key == "path_regex" => "move the denial above this route".into(),
        PathMatch::Prefix(path) if path != "/" => {
            let regex = format!("^{}(/|$)", regex::escape(path.trim_end_matches('/')));
            let key = regex_key("path_regex", &regex);
            format!("anchor this expression with `^`, or give the denial {key} and move it above")
        }
        _ => format!("repeat the denial above this route, with the same `{key}`"),
    };
    other.table.warn_at(key, format_args!(
        "routes[{}] can take requests that routes[{}] denies, since {kind} is tried first; {fix}{MEANT}",
        other.index, denial.index
    ));
}

fn report_host(other: &Entry, host: &HostMatch, denial: &Entry) {
    let key = match host {
        HostMatch::Regex(_) => "host_regex",
        _ => "host",
    };
    let name = quote(&host.text());
    other.table.warn_at(
        key,
        format_args!(
            "only a host's own routes are tried, so with routes[{}], {name} escapes the denial of \
         routes[{}]; repeat the denial with {key} = {name}{MEANT}",
            other.index, denial.index
        ),
    );
}
