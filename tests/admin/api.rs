//! The routes and their answers.

use serde_json::{Value, json};

use super::*;

#[test]
fn pools_say_why_a_server_is_out() {
    let site = Site::start();
    site.b.set_healthy(false);
    site.lb.wait_for_health("web", "b", "unhealthy");

    let pools = site.lb.get("/api/v1/pools").json();
    assert_eq!(pools, json!([site.lb.pool("web")]));
    assert_eq!(pools[0]["fail_open"], false);
    let a = json!({
        "name": "a", "address": site.a.to_string(), "weight": 10, "priority": 0,
        "health": "healthy", "circuit": "closed", "drained": false,
        "active": 0, "selected": 0, "errors": 0, "reason": null,
        "since": pools[0]["servers"][0]["since"], "share": 1.0, "standby": false,
    });
    assert_eq!(pools[0]["servers"][0], a);
    assert_eq!(site.lb.get(&server_path("a")).json(), a);
    let reason = pools[0]["servers"][1]["reason"].as_str().unwrap();
    assert!(reason.contains("status 503"), "{reason}");

    site.a.set_healthy(false);
    eventually("the pool fails open", || {
        site.lb.pool("web")["fail_open"] == true
    });
}

#[test]
fn traffic_follows_each_change_by_the_time_it_is_answered() {
    let site = Site::start();
    for (out, back) in [
        (r#"{"weight": 0}"#, r#"{"weight": 10}"#),
        (r#"{"drained": true}"#, r#"{"drained": false}"#),
        (r#"{"circuit": "Forced_Open"}"#, r#"{"circuit": "reset"}"#),
    ] {
        assert!(site.change("PATCH", "a", out).json()["reason"].is_string());
        assert!((0..4).all(|_| get(site.front, "/").text() == "b"), "{out}");
        assert_eq!(site.change("PATCH", "a", back).json()["health"], "healthy");
        assert!(
            (0..20).any(|_| get(site.front, "/").text() == "a"),
            "{back}"
        );
    }
}

#[test]
fn a_server_of_any_name_is_added_replaced_and_removed() {
    let (site, c) = (Site::start(), HttpServer::start("c"));
    let body = |weight| json!({ "address": c.to_string(), "weight": weight }).to_string();
    let added = site.change("PUT", ODD_NAME, &body(30));
    assert_eq!(added.status, 201, "{}", added.text());
    assert_eq!(added.json()["name"], ODD_NAME);
    site.lb.wait_for_health("web", ODD_NAME, "healthy");
    eventually("it gets traffic", || get(site.front, "/").text() == "c");

    let replaced = site.change("PUT", ODD_NAME, &body(5));
    assert_eq!(
        (replaced.status, &replaced.json()["weight"]),
        (200, &json!(5))
    );

    assert_eq!(site.change("DELETE", ODD_NAME, "").status, 204);
    assert!((0..8).all(|_| get(site.front, "/").text() != "c"));
    assert_refused(&site.change("DELETE", ODD_NAME, ""), 404, "server");
}

#[test]
fn a_bad_change_names_its_fault_and_changes_nothing() {
    let site = Site::start();
    let (before, large) = (site.lb.pool("web"), " ".repeat(17_000));
    for (method, server, body, status, words) in [
        ("PATCH", "a", "", 400, "JSON"),
        ("PATCH", "a", "[0]", 400, "object"),
        ("PATCH", "a", large.as_str(), 413, "larger"),
        (
            "PATCH",
            "a",
            r#"{"drained": true, "weight": 1001}"#,
            422,
            "0 to 1000",
        ),
        ("PATCH", "a", r#"{"weight": -1}"#, 422, "weight"),
        ("PATCH", "a", r#"{"weight": 4294967296}"#, 422, "weight"),
        (
            "PATCH",
            "a",
            r#"{"weight": 1, "drained": "yes"}"#,
            422,
            "true or false",
        ),
        ("PATCH", "a", r#"{"circuit": "open"}"#, 422, "forced_open"),
        ("PATCH", "a", r#"{"wieght": 1}"#, 422, "wieght"),
        ("PATCH", "nobody", r#"{"weight": 1}"#, 404, "nobody"),
        (
            "PUT",
            "c",
            r#"{"address": "127.0.0.1:99999"}"#,
            422,
            "address",
        ),
        ("PUT", "c", r#"{"address": "127.0.0.1"}"#, 422, "port"),
        (
            "PUT",
            "c",
            r#"{"address": "127.0.0.1:1", "priority": 65536}"#,
            422,
            "priority",
        ),
        (
            "PUT",
            "c\n",
            r#"{"address": "127.0.0.1:1"}"#,
            422,
            "control",
        ),
        ("PUT", "", r#"{"address": "127.0.0.1:1"}"#, 422, "name"),
    ] {
        assert_refused(&site.change(method, server, body), status, words);
    }
    let chunks = format!("{:x}\r\n{large}\r\n0\r\n\r\n", large.len());
    let headers = [BEARER, ("Transfer-Encoding", "chunked")];
    assert_refused(
        &site.lb.api("PATCH", &server_path("a"), &headers, &chunks),
        413,
        "larger",
    );
    assert_eq!(site.lb.pool("web"), before);
}

#[test]
fn unknown_paths_and_methods_get_json_errors() {
    let lb = Site::start().lb;
    assert_refused(&lb.get("/api/v2/pools"), 404, "openapi.json");
    assert_refused(&lb.get("/api/v1/pools/nowhere"), 404, "nowhere");
    for name in ["%", "%4", "%zz", "%ff"] {
        assert_refused(&lb.get(&format!("/api/v1/pools/{name}")), 400, "percent");
    }
    let answer = lb.get("/api/v1/reload");
    assert_refused(&answer, 405, "POST");
    assert_eq!(answer.header("allow"), Some("POST"));
    assert_eq!(lb.api("HEAD", "/metrics", &[], "").status, 200);
}

#[test]
fn a_refused_reload_lists_the_errors() {
    let site = Site::start();
    site.lb.rewrite(&site.config.replace("breaker", "braker"));
    let reload = || site.lb.api("POST", "/api/v1/reload", &[BEARER], "");
    let succeeded = || site.lb.get("/api/v1/status").json()["last_reload_successful"].clone();
    assert_refused(&reload(), 422, "braker");
    assert_eq!(succeeded(), false);
    site.lb.rewrite(&site.config);
    assert_eq!(reload().json(), json!({ "pid": site.lb.pid() }));
    assert_eq!(succeeded(), true);
}

#[test]
fn a_large_pool_is_listed_whole_or_searched_in_pages() {
    let lb = Evenkeel::start(&unchecked_pool(2000));
    let pool = lb.pool("web");
    assert_eq!(pool["servers"].as_array().unwrap().len(), 2000);
    assert_eq!(pool["servers"][1999]["circuit"], Value::Null);
    lb.cli(&["drain", "web", "s77"]).success();
    for (query, wanted) in [
        ("offset=1998", json!([2000, ["s1998", "s1999"]])),
        ("filter=S199+web&offset=1&limit=1", json!([11, ["s1990"]])),
        ("filter=operator", json!([1, ["s77"]])),
        ("filter=disabled&limit=0", json!([2000, []])),
        ("pool=web&out=true", json!([1, ["s77"]])),
        ("offset=18446744073709551615", json!([2000, []])),
    ] {
        let found = lb.get(&format!("/api/v1/servers?{query}")).json();
        let servers = found["servers"].as_array().unwrap().iter();
        let names: Vec<_> = servers.map(|server| &server["name"]).collect();
        assert_eq!(json!([found["total"], names]), wanted, "{query}");
    }
    assert_refused(&lb.get("/api/v1/servers?limit=201"), 400, "200");
    assert_refused(&lb.get("/api/v1/servers?colour=red"), 400, "colour");
}

#[test]
fn the_description_matches_the_answers() {
    let site = Site::start();
    let description = site.lb.get("/api/v1/openapi.json").json();
    let mut compared = 0;
    for (template, item) in description["paths"].as_object().unwrap() {
        let path = template.replace("{pool}", "web").replace("{server}", "a");
        let refusal = site.lb.api("TRACE", &path, &[BEARER], "");
        let allowed = refusal.header("allow").expect(template).to_lowercase();
        for method in ["get", "post", "put", "patch", "delete"] {
            assert_eq!(
                allowed.contains(method),
                item[method].is_object(),
                "{method} {path}"
            );
        }
        let schema = &item["get"]["responses"]["200"]["content"]["application/json"]["schema"];
        if schema.is_object() {
            compared += compare(&description, schema, &site.lb.get(&path).json());
        }
    }
    assert!(compared > 100, "only {compared} values were compared");
}

/// Checks types and field names, and counts the values seen.
fn compare(root: &Value, schema: &Value, value: &Value) -> usize {
    let resolve = |schema: &Value| match schema["$ref"].as_str() {
        Some(link) => root.pointer(&link[1..]).expect(link).clone(),
        None => schema.clone(),
    };
    let schema = resolve(schema);
    let parts = match schema["allOf"].as_array() {
        Some(parts) => parts.iter().map(resolve).collect(),
        None => vec![schema.clone()],
    };
    let kinds: &[&str] = match value {
        Value::Null => &["null"],
        Value::Bool(_) => &["boolean"],
        Value::Number(number) if number.is_u64() => &["integer", "number"],
        Value::Number(_) => &["number"],
        Value::String(_) => &["string"],
        Value::Array(_) => &["array"],
        Value::Object(_) => &["object"],
    };
    let declared = parts[0]["type"].to_string();
    assert!(
        kinds.iter().any(|kind| declared.contains(kind)),
        "{value} is no {declared}"
    );
    let fields = parts
        .iter()
        .filter_map(|part| part["properties"].as_object());
    let fields: serde_json::Map<_, _> = fields
        .flatten()
        .map(|(k, v)| (k.clone(), v.clone()))
        .collect();
    match value {
        Value::Array(items) => items
            .iter()
            .map(|item| compare(root, &schema["items"], item))
            .sum(),
        Value::Object(object) if !fields.is_empty() => {
            assert_eq!(object.len(), fields.len(), "{value}");
            object
                .iter()
                .map(|(key, value)| compare(root, &fields[key], value))
                .sum()
        }
        _ => 1,
    }
}
