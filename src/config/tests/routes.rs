//! Errors and warnings about conditions, actions and header edits.

use super::{errors::refused, *};

fn with_routes(routes: &str) -> String {
    let routes = routes
        .replace("DENY", "respond.status = 403")
        .replace("PASS", "pool = 'p'");
    file("http", &format!("routes = [{routes}]"), "")
}

#[track_caller]
fn warns(routes: &str, key: &str, part: &str) {
    let messages = sound(&with_routes(routes)).warnings.messages();
    let is_wanted =
        |message: &String| message.contains(&format!("{key}: ")) && message.contains(part);
    assert!(
        messages.len() == 1 && is_wanted(&messages[0]),
        "{routes}\n{messages:#?}"
    );
}

#[track_caller]
fn is_clean(routes: &str) {
    assert_eq!(
        sound(&with_routes(routes)).warnings.messages(),
        [""; 0],
        "{routes}"
    );
}

#[test]
#[rustfmt::skip]
fn mistakes() {
    for (keys, key, part) in [
        ("PASS, method = 'GET POST'", "method", "a list like"),
        ("PASS, method = []", "method", "empty"),
        ("PASS, source = []", "source", "empty"),
        ("PASS, header.A = []", "header.A", "empty"),
        ("PASS, header.A = 1", "header.A", "quotes"),
        ("PASS, header.Content-Length = true", "Content-Length", "never see it"),
        ("PASS, cookie.'a b' = true", "\"a b\"", "not a cookie name"),
        ("PASS, query.a.regex = '('", "a.regex", "unclosed group"),
        ("PASS, query.a.regexp = 'a'", "regexp", "did you mean `regex`?"),
        ("PASS, respond = {}", "respond", "cannot go with `pool`"),
        ("respond.has_exceptions = true", "has_exceptions", "401 or 403"),
        ("respond.status = 101", "status", "200 to 599"),
        ("respond = { status = 204, body = 'a' }", "body", "has no body"),
        ("respond = { body = 'a', file = 'b' }", "file", "cannot go with `body`"),
        ("respond.headers.Content-Length = '1'", "Content-Length", "framing"),
        ("DENY, path = '/a', replace_prefix = '/b'", "replace_prefix", "no request"),
        ("split = { p = 0 }", "split", "above 0"),
        ("split = { p = 1, other = 1 }", "split.other", "no pool \"other\""),
        ("split = ['p']", "split", "stable = 95"),
        ("PASS, split_key = 'path'", "split_key", "with `split`"),
        ("PASS, replace_prefix = '/b'", "replace_prefix", "no prefix"),
        ("PASS, path = '/a', replace_prefix = 'b'", "replace_prefix", "\"/v2\""),
        ("PASS, path = '/a', replace_prefix = '/b', strip_prefix = true", "replace_prefix", "cannot go with"),
        ("PASS, request_headers.set.A.format = '{ip}'", "A.format", "{client_ip}, {host}"),
        ("PASS, request_headers.set.A.format = 'a}'", "A.format", "double a brace"),
        ("PASS, request_headers.set.A.format = \"a\\nb\"", "A.format", "line breaks"),
        ("PASS, response_headers.replace = { name = 'A', regex = '(a)', with = '$1b' }", "with", "no group `1b`"),
    ] {
        refused(&with_routes(&format!("{{ {keys} }}")), key, part);
    }
    for (protocol, line, key, part) in [
        ("http", "client_address = 'forwarded'", "client_address", "trusted_proxies"),
        ("http", "error_pages.200 = 'a'", "200", "400 to 599"),
        ("http", "request_headers.remove = 'Host'", "remove", "needs its `Host`"),
        ("tcp", "routes = { pool = 'p', method = 'GET' }", "method", "this listener is tcp"),
        ("tcp", "routes = { split.p = 1, split_key = 'path' }", "split_key", "needs HTTP"),
    ] {
        refused(&file(protocol, line, ""), key, part);
    }
}

#[test]
fn what_is_printed_loads_to_the_same() {
    let config = sound(&file(
        "http",
        r#"client_address = 'forwarded'
        trusted_proxies = '::1'
        error_pages = { 503 = 'a', 4xx = 'b' }
        request_headers = { remove = 'A-*', set.B.format = '{{a{host}}}{port}' }
        response_headers.replace = [{ name = 'A', regex = '(\d)', with = '$1$$' }, { name = 'B', regex = '^', with.format = '{scheme}' }]
        routes = [
          { method = 'get', source = '::1', header = { A = true, b = ['1', '"'] }, cookie.C = false, query.'é ='.regex = '\.', respond = { body = " a\n", headers.A.format = '{request_id}' } },
          { path = '/a', replace_prefix = '/é', split.p = 2, split_key = 'cookie:a' },
          { path = '/b', strip_prefix = true, split.p = 1 },
          { respond = { status = 404, file = 'c' } },
        ]"#,
        "",
    ));
    assert_eq!(sound(&config.to_toml()), config);
}

#[test]
#[rustfmt::skip]
fn routes_that_are_never_reached() {
    for routes in [
        "{ PASS }, { PASS, method = 'GET' }",
        "{ PASS, method = ['GET', 'PUT'] }, { PASS, method = 'GET', query.a = true }",
        "{ PASS, source = '10.0.0.0/8' }, { DENY, source = '10.1.0.0/16' }",
        "{ PASS, header.A = true }, { PASS, header.a = '1' }",
        "{ PASS, host = ['a', 'b'], cookie.a.regex = '^1' }, { PASS, host = 'b', cookie.a = '12' }",
        "{ PASS, path = '/' }, { PASS, header.A = true }",
        "{ PASS, path_regex = '.*' }, { PASS, path = '/a' }",
    ] {
        warns(routes, "routes[1]", "never reached, since routes[0]");
    }
    is_clean("{ PASS, method = 'GET' }, { PASS, method = ['GET', 'PUT'] }, { PASS }");
    is_clean("{ PASS, host = 'a' }, { PASS, host = ['a', 'b'], method = 'GET' }");
    is_clean("{ PASS, header.A = true }, { PASS, header.A = false }, { PASS, path = '/', query.a = '1' }");
}

#[test]
#[rustfmt::skip]
fn routes_that_outrank_a_denial() {
    for (routes, key) in [
        (r"{ path = '/a', DENY }, { path_regex = '\.php$', PASS }", "path_regex"),
        ("{ path = '/a', DENY }, { path_regex = '^/(a|b)/x', PASS }", "path_regex"),
        ("{ source = '::1', DENY }, { path = '/a', PASS }", "path"),
        ("{ path = '/a', DENY }, { host = 'a.test', PASS }", "host"),
        ("{ path = '/a', DENY }, { host_regex = '^a', PASS }", "host_regex"),
        ("{ host = '*.test', path = '/a', DENY }, { host = 'a.test', PASS }", "host"),
    ] {
        warns(routes, &format!("routes[1].{key}"), "routes[0]");
    }
    warns("{ path_regex = 'b', PASS }, { path_regex = 'a', DENY }", "routes[0].path_regex", "routes[1] denies");
    for routes in [
        "{ path = '/a', DENY }, { path = '/a/open', PASS }, { path_exact = '/a', PASS }",
        "{ path = '/a', DENY }, { path_regex = '^/(ab|c)/', PASS }, { path_regex = '^/$', PASS }",
        r"{ path_regex = '^/a(/|$)', DENY }, { path_regex = '\.php$', PASS }",
        "{ path = '/a', source = '::1', PASS }, { path = '/a', DENY }, { path_regex = 'x', source = '::1', PASS }",
        "{ source = '::1', DENY }, { path = '/a', source = '::1', DENY }, { path = '/a', PASS }",
        "{ path = '/a', DENY }, { host = 'a.test', path = '/a', DENY }, { host = 'a.test', PASS }",
        "{ host = '*.test', path = '/a', DENY }, { host = 'a.example', PASS }",
        "{ path = '/a', DENY, respond.has_exceptions = true }, { path_regex = 'a', PASS }, { host = 'a', PASS }",
        "{ path_regex = 'a', PASS }, { host = 'a.test', PASS }, { DENY }",
    ] {
        is_clean(routes);
    }
}

#[test]
#[rustfmt::skip]
fn a_changed_prefix_that_gives_a_denied_path_a_second_name() {
    let strip = "{ path = '/s', strip_prefix = true, PASS }";
    for (routes, alias) in [
        (format!("{{ path = '/a', DENY }}, {strip}, {{ PASS }}"), "/s/a"),
        (format!("{{ path = '/s/a', DENY }}, {strip}, {{ PASS }}"), "/a"),
        ("{ path = '/b/a', DENY }, { path = '/b', replace_prefix = '/v/', PASS }, { path = '/v', PASS }".into(), "/v/a"),
    ] {
        warns(&routes, "routes[0].path", &format!("deny \"{alias}\" too"));
    }
    for routes in [
        format!("{{ path = '/a', DENY }}, {{ path = '/s/a', DENY }}, {strip}, {{ PASS }}"),
        format!("{{ path = '/s/a', DENY }}, {strip}, {{ respond.status = 404 }}"),
        format!("{{ path = '/a', DENY, respond.has_exceptions = true }}, {strip}, {{ PASS }}"),
        format!("{{ host = 'a', path = '/a', DENY }}, {strip}, {{ PASS }}"),
    ] {
        is_clean(&routes);
    }
}

#[test]
fn thousands_of_denials_beside_an_expression() {
    let denials = String::from_iter((0..3000).map(|n| format!("{{ path = '/a/{n}', DENY }},")));
    let open = "{ path_regex = 'png', PASS }";
    warns(
        &format!("{denials}{open}"),
        "routes[3000].path_regex",
        "routes[0] denies",
    );
    is_clean(&format!("{denials}{{ path_regex = '^/a/', DENY }}, {open}"));
}

#[test]
#[rustfmt::skip]
fn variables_that_are_not_filled_in() {
    warns("{ PASS, request_headers.set.A = '{request_id}' }", "set.A", r#"{ format = "{request_id}" }"#);
    warns("{ respond.headers.A = 'a {host}' }", "headers.A", "only a format");
    warns("{ PASS, response_headers.replace = { name = 'A', regex = 'a', with = '{host}' } }", "with", "only a format");
    warns("{ PASS, response_headers.set.A.format = '{scheme}://$host' }", "set.A", "`$host`");
    warns("{ PASS, source = '0.0.0.0' }", "source", "0.0.0.0/0");
    let listener = file("http", "response_headers.set.A = '{port}'", "");
    assert_eq!(sound(&listener).warnings.messages().len(), 1);
}
