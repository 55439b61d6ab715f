//! A listener's `pool` and `routes`, and the changes that all its routes share.

use std::{collections::HashMap, rc::Rc};

use super::outcome::{Change, Outcome, Outcomes, write};
use crate::import::{
    budget::Budget,
    document::{Table, Value},
    routing::{Kind, Pattern, Route, Subject, Test, decide},
    rules::{Program, Side, Site, Target},
};

/// On a listener these would also reach redirects and error responses, and change their meaning.
const FOR_SERVERS_ONLY: [&str; 5] = [
    "cache-control",
    "content-type",
    "expires",
    "location",
    "set-cookie",
];

/// Gives the pool for a backend, or for `None` one that has no servers.
pub type PoolName<'a> = &'a mut dyn FnMut(Option<&str>) -> String;

pub fn add(
    keys: &mut Table,
    program: &Program,
    site: &Site,
    pool_name: PoolName,
    budget: &Budget,
) -> Result<(), String> {
    let mut outcomes = Outcomes::new(program, site);
    let routes = decide(&program.steps, &mut outcomes, budget)?;
    let mut outcomes = outcomes.all;
    let shared = take_shared(&mut outcomes, budget)?;
    write(keys, shared.iter());

    // What no route takes goes to the listener's pool, or is closed, so that needs no route.
    let last = routes
        .last()
        .filter(|route| route.tests.is_empty())
        .map(|route| route.outcome);
    let fallback = last.filter(|&last| match &outcomes[last] {
        Outcome {
            target: Target::Response(..),
            ..
        } => false,
        Outcome {
            rewrite, changes, ..
        } => rewrite.is_none() && changes.is_empty(),
    });
    if let Some(Target::Backend(backend)) = fallback.map(|outcome| &outcomes[outcome].target) {
        keys.0
            .insert(2, ("pool".into(), pool_name(Some(backend)).into()));
    }
    let mut tests = routes.iter().flat_map(|route| &route.tests);
    // A denial would also take other spellings, such as `/ADMIN`, which HAProxy lets pass.
    let is_literal = tests.any(|test| test.subject != Subject::Source);
    for outcome in outcomes.iter_mut().filter(|_| is_literal) {
        if let Target::Response("respond", respond) = &mut outcome.target
            && matches!(respond.get("status"), Some(Value::Number(401 | 403)))
        {
            respond.set("literal", true);
        }
    }
    let groups = by_host(routes);
    let mut tables = Vec::new();
    for (hosts, mut routes) in groups {
        // A host with no route at all would get those that have no host.
        let can_fall_back = hosts.is_empty() || routes.len() > 1;
        routes.pop_if(|route| {
            can_fall_back && route.tests.is_empty() && Some(route.outcome) == fallback
        });
        for route in &routes {
            let mut table = host_keys(&hosts);
            route
                .tests
                .iter()
                .for_each(|test| add_test(&mut table, test));
            add_outcome(&mut table, &outcomes[route.outcome], pool_name);
            budget.spend(table.size() / 2)?;
            tables.push(table);
        }
    }
    keys.set_some("routes", (!tables.is_empty()).then(|| Value::list(tables)));
    Ok(())
}

/// Removes the changes that every request to a server gets, and returns them.
fn take_shared(outcomes: &mut [Outcome], budget: &Budget) -> Result<Vec<Change>, String> {
    let mut forwarded = Vec::from_iter(
        outcomes
            .iter_mut()
            .filter(|it| matches!(it.target, Target::Backend(_))),
    );
    let mut shared = forwarded
        .first()
        .map(|first| first.changes.clone())
        .unwrap_or_default();
    budget.spend(shared.len() * forwarded.iter().map(|it| it.changes.len()).sum::<usize>())?;
    shared.retain(|change| {
        let stays = matches!(change, Change::Header(Side::Response, name, _) if FOR_SERVERS_ONLY.contains(&&*name.to_ascii_lowercase()));
        !stays && forwarded.iter().all(|outcome| outcome.changes.contains(change))
    });
    for outcome in &mut forwarded {
        outcome.changes.retain(|change| !shared.contains(change));
    }
    Ok(shared)
}

/// The hosts that have the same routes, and those routes without their hosts.
fn by_host(routes: Vec<Route>) -> Vec<(Vec<Rc<Test>>, Vec<Route>)> {
    let host = |route: &Route| {
        route
            .tests
            .first()
            .filter(|test| test.subject == Subject::Host)
            .cloned()
    };
    let (mut groups, mut positions) = (Vec::<(Vec<_>, _)>::new(), HashMap::new());
    for routes in routes.chunk_by(|a, b| host(a) == host(b)) {
        let host = host(&routes[0]);
        let skipped = usize::from(host.is_some());
        let routes = Vec::from_iter(routes.iter().map(|route| Route {
            tests: route.tests[skipped..].into(),
            ..*route
        }));
        // A name keeps its rank wherever it stands, but an expression has to keep its place.
        let can_join = |at: &usize| {
            host.as_ref()
                .is_some_and(|host| host.pattern.literal().is_some() || at + 1 == groups.len())
        };
        let at = positions
            .get(&routes)
            .copied()
            .filter(can_join)
            .unwrap_or(groups.len());
        if at == groups.len() {
            positions.insert(routes.clone(), at);
            groups.push((Vec::new(), routes));
        }
        groups[at].0.extend(host);
    }
    groups
}

fn host_keys(hosts: &[Rc<Test>]) -> Table {
    let (mut names, mut regexes) = (Vec::new(), Vec::new());
    for host in hosts {
        match host.pattern.literal() {
            Some((Kind::Suffix, end)) => names.push(format!("*{end}")),
            Some((Kind::Prefix, start)) => names.push(format!("{start}*")),
            Some((_, name)) => names.push(name.into()),
            None => regexes.push(Value::Regex(host.pattern.regex())),
        }
    }
    let mut table = Table::default();
    table.set_some(
        "host",
        (!names.is_empty()).then(|| Value::one_or_list(names)),
    );
    table.set_some(
        "host_regex",
        (!regexes.is_empty()).then(|| Value::one_or_list(regexes)),
    );
    table
}

fn add_test(table: &mut Table, Test { subject, pattern }: &Test) {
    let value = match pattern {
        Pattern::Present => true.into(),
        Pattern::Networks(networks) => Value::one_or_list(networks.clone()),
        Pattern::Text {
            kind: Kind::Exact,
            values,
            ignores_case: false,
        } if values.iter().all(|it| it.trim() == it) => Value::one_or_list(values.clone()),
        _ => Table::of("regex", Value::Regex(pattern.regex())).into(),
    };
    let (key, name) = match (subject, pattern.literal()) {
        (Subject::Path, Some((Kind::Exact, path))) => return table.set("path_exact", path),
        (Subject::Path, Some((_, path))) => return table.set("path", path),
        (Subject::Path, None) => return table.set("path_regex", Value::Regex(pattern.regex())),
        (Subject::Host, _) => return,
        (Subject::Source, _) => return table.set("source", value),
        (Subject::Method, _) => return table.set("method", value),
        (Subject::Header(name), _) => ("header", name),
        (Subject::Cookie(name), _) => ("cookie", name),
        (Subject::Query(name), _) => ("query", name),
    };
    let earlier = match table.get(key) {
        Some(Value::Table(earlier)) => earlier.clone(),
        _ => Table::default(),
    };
    table.set(key, earlier.with(name, value));
}

fn add_outcome(table: &mut Table, outcome: &Outcome, pool_name: PoolName) {
    if let Some((prefix, with)) = &outcome.rewrite
        && let Some(Value::Text(path)) = table.get("path")
    {
        match format!("{with}{}", path.strip_prefix(prefix).unwrap_or_default()).as_str() {
            "" | "/" => table.set("strip_prefix", true),
            replacement => table.set("replace_prefix", replacement),
        }
    }
    match &outcome.target {
        Target::Backend(backend) => table.set("pool", pool_name(Some(backend))),
        Target::Close => table.set("pool", pool_name(None)),
        Target::Response(key, response) => table.set(key, response.clone()),
    }
    write(table, outcome.changes.iter());
}
