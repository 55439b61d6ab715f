//! `[[listeners.NAME.routes]]`.

use std::collections::HashMap;

use super::{
    headers::{HEADER_EDITS, HeaderEdits},
    matcher::{HostMatch, PathMatch, Pattern, host, literal_path},
    name::pool_name,
    print::Printed,
    protocol::{HTTP, Protocol},
    rate_limit::{RATE_LIMIT, RateLimit},
    read::walk::{Table, Value},
    redirect::{REDIRECT, Redirect},
    section::{Section, section},
    shape::{
        Keys, Shape,
        Shape::{Flag, Text},
        TEXTS,
    },
};

pub(super) const ROUTE: Shape = Shape::Table(
    Keys(&[Rule::KEYS, Route::KEYS]),
    r#"[[listeners.NAME.routes]], or { host = "example.test", pool = "web" }"#,
);

section! {
    /// The keys that `Route` holds as enums.
    pub(super) struct Rule in Context {
        /// Names, "*.example.test" or "www.example.*".
        host: Vec<HostMatch> = Unset, TEXTS, read |table, _| Some(table.parse_items("host", host));
        /// Regular expressions for the host, ignoring case.
        host_regex: Vec<HostMatch> = Unset, TEXTS,
            read |table, _| Some(table.items("host_regex").filter_map(host_regex).collect());
        /// The whole path.
        path_exact: Option<String> = Unset, Text, fits http,
            read |table, _| Some(table.parse("path_exact", literal_path));
        /// A prefix of the path, in whole segments.
        path: Option<String> = Unset, Text, fits http,
            read |table, _| Some(table.parse("path", literal_path));
        /// A regular expression for the path.
        path_regex: Option<Pattern> = Unset, Text, fits http,
            read |table, _| Some(table.value("path_regex")?.regex(false).map(Pattern));
        /// Where matching traffic goes.
        pool: Option<String> = Unset, Text, read |table, _| Some(pool_name(table.value("pool")?));
        /// Answers with a redirect, in place of pool.
        redirect: Option<Redirect> = Unset, REDIRECT, fits http,
            read |table, _| (!table.has("pool")).then(|| table.get("redirect"));
    }
}

section! {
    pub struct Route in Context {
        /// Removes the prefix that path matched.
        strip_prefix: bool = "false", Flag, fits http,
            print |route, _| matches!((&route.path, &route.action), (PathMatch::Prefix(_), Action::Pool(_)))
                .then_some(route.strip_prefix);
        /// Changes to the request's headers.
        request_headers: HeaderEdits = Unset, HEADER_EDITS, fits http,
            read |table, _| HeaderEdits::read_for_request(table.table("request_headers")?);
        /// Changes to the response's headers.
        response_headers: HeaderEdits = Unset, HEADER_EDITS, fits http;
        /// How fast each client may use this route. The listener's limit applies too.
        rate_limit: Option<RateLimit> = Unset, RATE_LIMIT,
            read |table, context| Some(RateLimit::read_in(table, context.protocol));
        /// Whether responses are compressed. By default, as on the listener.
        compress: Option<bool> = Unset, Flag, fits http;
    }
    with {
        /// Empty matches any host.
        hosts: Vec<HostMatch> = |_, context| context.rule.map(Rule::hosts);
        path: PathMatch = |_, context| context.rule.map(|rule| rule.path().unwrap_or(PathMatch::Any));
        action: Action = |_, context| context.rule.and_then(Rule::action);
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Action {
    Pool(String),
    Redirect(Redirect),
}

pub(super) struct Context<'a> {
    /// The listener's, if it can have routes at all.
    protocol: Option<Protocol>,
    rule: Option<&'a Rule>,
}

fn http(context: &Context) -> Option<String> {
    context.protocol?.unless_among(HTTP)
}

fn host_regex(value: Value) -> Option<HostMatch> {
    Some(HostMatch::Regex(Pattern(value.regex(true)?)))
}

const PATH_KEYS: &[&str] = &["path_exact", "path", "path_regex"];

impl Rule {
    fn hosts(&self) -> Vec<HostMatch> {
        [&self.host[..], &self.host_regex].concat()
    }

    fn path(&self) -> Option<PathMatch> {
        (self.path_exact.clone().map(PathMatch::Exact))
            .or_else(|| self.path.clone().map(PathMatch::Prefix))
            .or_else(|| self.path_regex.clone().map(PathMatch::Regex))
    }

    fn action(&self) -> Option<Action> {
        (self.pool.clone().map(Action::Pool))
            .or_else(|| self.redirect.clone().map(Action::Redirect))
    }

    /// One text for each pair of host and path that it matches. None if they have an error.
    fn claims(&self, table: Table) -> Vec<String> {
        let (hosts, path) = (self.hosts(), self.path());
        let first_path = PATH_KEYS.iter().find(|key| table.has(key));
        let has_path = match first_path {
            Some(&"path_exact") => self.path_exact.is_some(),
            Some(&"path") => self.path.is_some(),
            Some(_) => self.path_regex.is_some(),
            None => true,
        };
        if !has_path || hosts.len() != table.items("host").chain(table.items("host_regex")).count()
        {
            return Vec::new();
        }
        let hosts = hosts
            .iter()
            .map(Some)
            .chain(hosts.is_empty().then_some(None));
        hosts.map(|host| format!("{host:?} {path:?}")).collect()
    }

    fn of(route: &Route) -> Self {
        let hosts = route.hosts.iter().cloned();
        let (host_regex, host) = hosts.partition(|host| matches!(host, HostMatch::Regex(_)));
        let (path_exact, path, path_regex) = match route.path.clone() {
            PathMatch::Any => (None, None, None),
            PathMatch::Exact(path) => (Some(path), None, None),
            PathMatch::Prefix(path) => (None, Some(path), None),
            PathMatch::Regex(pattern) => (None, None, Some(pattern)),
        };
        let (pool, redirect) = match route.action.clone() {
            Action::Pool(pool) => (Some(pool), None),
            Action::Redirect(redirect) => (None, Some(redirect)),
        };
        Self {
            host,
            host_regex,
            path_exact,
            path,
            path_regex,
            pool,
            redirect,
        }
    }
}

pub(super) fn read_all(listener: Table, protocol: Option<Protocol>) -> Vec<Route> {
    let protocol = protocol.filter(|&protocol| protocol != Protocol::Udp);
    let mut routes = Vec::new();
    let mut taken = HashMap::new();
    for (index, value) in listener.items("routes").enumerate() {
        let Some(table) = value.table() else { continue };
        let mut context = Context {
            protocol,
            rule: None,
        };
        Rule::refuse_misfits(table, &context);
        table.refuse_empty("host");
        table.refuse_empty("host_regex");
        table.at_most_one(PATH_KEYS);
        table.at_most_one(&["pool", "redirect"]);
        let rule = Rule::read_values(table, &context);
        context.rule = rule.as_ref();

        let claims = rule.iter().flat_map(|rule| rule.claims(table));
        let earliest = claims
            .map(|claim| *taken.entry(claim).or_insert(index))
            .min();
        if let Some(earlier) = earliest.filter(|&earliest| earliest < index) {
            table.fail(format_args!(
                "routes[{earlier}] already matches the same host and path; remove one of the two"
            ));
        }
        routes.extend(Route::read_keys(table, &context));
        check_action(table);
    }
    routes
}

fn check_action(table: Table) {
    if table.get("strip_prefix") == Some(true) && !table.has("path") {
        table.refuse(
            "strip_prefix",
            "there is no prefix to strip; add path = \"/prefix\", or remove this key",
        );
    }
    if !table.has("redirect") {
        table.require("pool", || {
            "the route leads nowhere; add `pool` or `redirect`".into()
        });
    } else if !table.has("pool") {
        for key in ["strip_prefix", "request_headers"] {
            table.refuse(
                key,
                "a redirect sends no request to a server; remove this key",
            );
        }
    }
}

pub(super) fn print_all(routes: &[Route], protocol: Option<Protocol>) -> Printed {
    let context = Context {
        protocol,
        rule: None,
    };
    let lines = |route| Rule::of(route).lines(&context).chain(route.lines(&context));
    Printed::Tables(routes.iter().map(lines).collect())
}
