//! `[[listeners.NAME.routes]]`.

use std::collections::HashMap;

use super::{
    action::Action,
    condition::Conditions,
    format::Template,
    hash_key::{HashKey, hash_key},
    headers::{HEADER_EDITS, HeaderEdits},
    matcher::{HostMatch, PathMatch, Pattern, host, literal_path, new_prefix},
    name::pool_name,
    print::Printed,
    protocol::{HTTP, Protocol},
    rate_limit::{RATE_LIMIT, RateLimit},
    read::walk::{Table, Value},
    redirect::{REDIRECT, Redirect},
    respond::{RESPOND, Respond},
    section::{Section, section},
    shape::{
        Keys, Shape,
        Shape::{Flag, Text},
        TEXTS,
    },
    split::{Split, WEIGHTS, Weights},
};

pub(super) const ROUTE: Shape = Shape::Table(
    Keys(&[Rule::KEYS, Conditions::KEYS, Route::KEYS]),
    r#"[[listeners.NAME.routes]], or { host = "example.test", pool = "web" }"#,
);

section! {
    /// The keys that `Route` holds as enums.
    #[derive(Default)]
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
        /// Responds with a redirect, in place of pool.
        redirect: Option<Redirect> = Unset, REDIRECT, fits http,
            read |table, _| (!table.has("pool")).then(|| table.get("redirect"));
        /// Responds without asking a server, in place of pool.
        respond: Option<Respond> = Unset, RESPOND, fits http;
        /// Pools with their weights, in place of pool.
        split: Option<Weights> = Unset, WEIGHTS;
        /// Keeps a key on one pool of the split: source_ip, path, header:NAME or cookie:NAME.
        split_key: Option<HashKey> = Unset, Text,
            read |table, context| Some(table.parse("split_key", |text| split_key(text, context)));
    }
}

section! {
    pub struct Route in Context {
        /// Removes the prefix that path matched.
        strip_prefix: bool = "false", Flag, fits http,
            print |route, _| (matches!(route.path, PathMatch::Prefix(_)) && route.action.forwards() && route.replace_prefix.is_none())
                .then_some(route.strip_prefix);
        /// Replaces the prefix that path matched.
        replace_prefix: Option<String> = Unset, Text, fits http,
            read |table, _| Some(table.parse("replace_prefix", new_prefix));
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
        conditions: Conditions = |table, context| Conditions::read(table, context.protocol);
        action: Action = |_, context| context.rule.and_then(Rule::action);
    }
}

impl Route {
    /// The prefix that it matches and what the server gets in its place, if that is changed.
    pub fn prefix_change(&self) -> Option<(&str, &str)> {
        let new = (self.replace_prefix.as_deref()).or(self.strip_prefix.then_some("/"))?;
        match &self.path {
            PathMatch::Prefix(prefix) => Some((prefix, new)),
            _ => None,
        }
    }

    /// The values of all the headers that it writes.
    pub fn templates(&self) -> impl Iterator<Item = &Template> {
        let own = match &self.action {
            Action::Respond(respond) => &respond.headers[..],
            _ => &[],
        };
        (own.iter().map(|(_, template)| template))
            .chain(self.request_headers.templates())
            .chain(self.response_headers.templates())
    }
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

fn split_key(text: &str, context: &Context) -> Result<HashKey, String> {
    match hash_key(text)? {
        key if key == HashKey::SourceIp || http(context).is_none() => Ok(key),
        _ => Err(format!("splitting by {text} needs HTTP; use \"source_ip\"")),
    }
}

const ACTION_KEYS: &[&str] = &["pool", "split", "redirect", "respond"];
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
        let key = self.split_key.clone();
        (self.pool.clone().map(Action::Pool))
            .or_else(|| (self.split.clone()).map(|weights| Action::Split(Split { weights, key })))
            .or_else(|| self.redirect.clone().map(Action::Redirect))
            .or_else(|| self.respond.clone().map(Action::Respond))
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
        let mut rule = Self {
            host,
            host_regex,
            path_exact,
            path,
            path_regex,
            ..Self::default()
        };
        match route.action.clone() {
            Action::Pool(pool) => rule.pool = Some(pool),
            Action::Split(split) => (rule.split, rule.split_key) = (Some(split.weights), split.key),
            Action::Redirect(redirect) => rule.redirect = Some(redirect),
            Action::Respond(respond) => rule.respond = Some(respond),
        }
        rule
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
        table.at_most_one(ACTION_KEYS);
        let rule = Rule::read_values(table, &context);
        context.rule = rule.as_ref();

        let is_conditional = Conditions::KEYS.iter().any(|key| table.has(key.name));
        let unconditional = rule.iter().filter(|_| !is_conditional);
        let claims = unconditional.flat_map(|rule| rule.claims(table));
        let earliest = claims
            .map(|claim| *taken.entry(claim).or_insert(index))
            .min();
        if let Some(earlier) = earliest.filter(|&earliest| earliest < index) {
            table.fail(format_args!(
                "routes[{earlier}] already matches the same host and path; remove one of the two, or give that one a condition"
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
    if table.get("strip_prefix") == Some(true) {
        table.at_most_one(&["strip_prefix", "replace_prefix"]);
    }
    if !table.has("path") {
        table.refuse(
            "replace_prefix",
            "there is no prefix to replace; add path = \"/prefix\", or remove this key",
        );
    }
    if !table.has("split") {
        table.refuse("split_key", "this is for a route with `split`; remove it");
    }
    let what = match ACTION_KEYS.iter().find(|key| table.has(key)) {
        Some(&"redirect") => "a redirect",
        Some(&"respond") => "`respond`",
        Some(_) => return,
        None => {
            return table.require("pool", || {
                "the route leads nowhere; add `pool` or `redirect`, `split` or `respond`".into()
            });
        }
    };
    for key in ["strip_prefix", "replace_prefix", "request_headers"] {
        let message = format_args!("{what} sends no request to a server; remove this key");
        table.refuse(key, message);
    }
}

pub(super) fn print_all(routes: &[Route], protocol: Option<Protocol>) -> Printed {
    let context = Context {
        protocol,
        rule: None,
    };
    let lines = |route: &Route| {
        (Rule::of(route).lines(&context))
            .chain(route.conditions.lines(&protocol))
            .chain(route.lines(&context))
    };
    Printed::Tables(routes.iter().map(lines).collect())
}
