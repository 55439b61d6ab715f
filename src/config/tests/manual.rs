//! The reader, the schema, the manual and the example files agree.

use std::{collections::BTreeMap, fs, path::PathBuf};

use serde_json::Value;

use super::*;

fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
}

fn files_under(folder: &Path, extension: &str) -> Vec<PathBuf> {
    let paths = fs::read_dir(folder)
        .into_iter()
        .flatten()
        .map(|entry| entry.unwrap().path());
    let expand = |path: PathBuf| match path.extension().is_some_and(|found| found == extension) {
        true => vec![path],
        false => files_under(&path, extension),
    };
    paths.flat_map(expand).collect()
}

#[track_caller]
fn assert_clean(loaded: Result<Config, Error>) {
    let warnings = loaded.unwrap_or_else(|error| panic!("{error}")).warnings;
    assert!(warnings.is_empty(), "{warnings}");
}

#[test]
fn every_toml_block_in_the_manual_is_a_valid_file() {
    let mut pages = files_under(&root().join("docs"), "md");
    pages.extend(Some(root().join("README.md")).filter(|readme| readme.exists()));
    let mut blocks = 0;
    for page in pages {
        for block in fs::read_to_string(&page).unwrap().split("```toml").skip(1) {
            let (text, _) = block.split_once("```").unwrap();
            assert_clean(parse(text, &page));
            blocks += 1;
        }
    }
    assert!(blocks >= 3);
}

#[test]
fn every_example_file_is_valid() {
    let files = ["conf", "docker"]
        .map(|folder| files_under(&root().join(folder), "toml"))
        .concat();
    assert!(files.len() >= 3);
    for path in files {
        assert_clean(load(&path));
    }
    let map = fs::read_to_string(root().join("conf/kubernetes/configmap.yaml")).unwrap();
    let (_, text) = map.split_once("evenkeel.toml: |").unwrap();
    assert_clean(read(text));
}

/// The schema of each key that is no table of known keys, by its dotted path.
fn keys() -> BTreeMap<String, Value> {
    fn table(schema: &Value) -> Option<(&'static str, &Value)> {
        match schema.get("properties") {
            Some(properties) => Some(("", properties)),
            None => table(
                schema
                    .pointer("/anyOf/1")
                    .or(schema.get("additionalProperties"))?,
            )
            .map(|(_, properties)| {
                (
                    if schema["anyOf"].is_null() {
                        "NAME."
                    } else {
                        ""
                    },
                    properties,
                )
            }),
        }
    }
    fn collect(prefix: &str, schema: &Value, all: &mut BTreeMap<String, Value>) {
        let (name, properties) = table(schema).unwrap();
        for (key, schema) in properties.as_object().unwrap() {
            assert!(
                schema["description"].as_str().unwrap().ends_with('.'),
                "{key}"
            );
            match table(schema) {
                Some(_) => collect(&format!("{prefix}{name}{key}."), schema, all),
                None => drop(all.insert(format!("{prefix}{name}{key}"), schema.clone())),
            }
        }
    }
    let mut all = BTreeMap::new();
    collect("", &schema(), &mut all);
    all
}

/// The default and the whole row for each key in the reference's tables.
fn reference() -> BTreeMap<String, (&'static str, &'static str)> {
    let mut rows = BTreeMap::new();
    for section in include_str!("../../../docs/configuration.md").split("\n## ") {
        let title = section.lines().next().unwrap();
        let prefix = match title.starts_with('`') {
            true => format!("{}.", title.trim_matches(['`', '[', ']'])),
            false => String::new(),
        };
        let table = section
            .lines()
            .skip_while(|line| !line.starts_with("| Key | Default |"));
        for row in table.skip(2).take_while(|line| line.starts_with('|')) {
            let cells: Vec<_> = row.split('|').map(str::trim).collect();
            for key in cells[1].split(", ") {
                rows.insert(
                    format!("{prefix}{}", key.trim_matches('`')),
                    (cells[2], row),
                );
            }
        }
    }
    rows.retain(|key, _| {
        !["pools.NAME.servers", "listeners.NAME.tls.certificates"].contains(&key.as_str())
    });
    rows
}

#[test]
fn the_reference_has_the_keys_defaults_and_choices_of_the_schema() {
    let (keys, rows) = (keys(), reference());
    assert_eq!(
        keys.keys().collect::<Vec<_>>(),
        rows.keys().collect::<Vec<_>>()
    );
    for (key, schema) in keys {
        let (default, row) = rows[&key];
        let literal = default
            .strip_prefix('`')
            .and_then(|rest| rest.split('`').next());
        let documented = literal.and_then(|literal| serde_json::from_str::<Value>(literal).ok());
        assert_eq!(documented.as_ref(), schema.get("default"), "{key}");
        for word in schema["anyOf"][0]["enum"].as_array().into_iter().flatten() {
            assert!(row.contains(&format!("`{word}`")), "{key} lacks {word}");
        }
    }
}

/// Sets the dotted `path` in `file`, if the table that holds it is there.
fn with(file: &toml::Value, path: &str, value: toml::Value) -> Option<String> {
    let mut file = file.clone();
    let (parents, key) = path.rsplit_once('.').unwrap_or(("", path));
    let mut table = &mut file;
    for parent in parents.split_terminator('.') {
        table = table.get_mut(parent)?;
    }
    table.as_table_mut()?.insert(key.into(), value);
    Some(toml::to_string(&file).unwrap())
}

/// Between them, these files have a place where each key fits.
fn hosts() -> Vec<toml::Value> {
    let https = "tls = { certificates.chain = 'a', client_ca = 'b' }\n\
                 routes = { path = '/', pool = 'NAME', request_headers = {}, response_headers = {} }";
    let pool = "servers = { address = 'a:1' }\nsticky.by = 'cookie'\ntls.chain = 'a'\ncheck = {}\n\
                breaker.window.duration = '1s'\nmax_connections = 1\nqueue = {}";
    let replace = "replace = { name = 'A', regex = 'a', with = 'b' }";
    let edits = format!("request_headers.{replace}\nresponse_headers.{replace}\n");
    let texts = [
        file(
            "http",
            &format!("{edits}[listeners.NAME.routes]\npool = 'p'\n{edits}"),
            "",
        ),
        file("http", "routes.respond = {}", ""),
        file("http", "routes.respond.status = 403", ""),
        file("https", https, pool) + "[admin]\n[log]\n[dns]",
        file(
            "http",
            "routes.redirect.to = '/'",
            "check.type = 'grpc'\nbreaker.window.calls = 500",
        ),
        file(
            "tcp",
            "",
            "check = { type = 'postgres', user = 'a', query = 'b', tls.chain = 'c' }\nfail_open = false",
        ),
        file("tcp", "", "check = { type = 'dns', name = 'a' }"),
        file("tcp", "", "check.steps = { send = 'a', expect = 'b' }"),
        file("tcp", "", "check.steps = { expect = 'b' }"),
        file("tcp", "", "check.steps = { send = 'a' }"),
        file("tls", "tls.acme = 'a'", "") + "[acme]\naccept_terms = true\nstorage = 'a'",
        file("udp", "", "strategy = 'hash'\ncheck = {}"),
        file("tcp", "forwarding = 'kernel'", ""),
        file(
            "http",
            "rate_limit.rate = 1\nroutes = { pool = 'NAME', rate_limit.rate = 1 }",
            "",
        ),
    ];
    let named = |text: String| {
        text.replace(".l]", ".NAME]")
            .replace(".p]", ".NAME]")
            .replace("'p'", "'NAME'")
    };
    texts
        .map(|text| toml::from_str(&named(text)).unwrap())
        .into()
}

#[test]
fn the_reader_reads_every_key_of_the_schema() {
    let hosts = hosts();
    let date = toml::Value::Datetime("2000-01-01".parse().unwrap());
    for key in keys().keys() {
        let texts = hosts
            .iter()
            .filter_map(|host| with(host, key, date.clone()));
        let mut messages = texts
            .filter_map(|text| read(&text).err())
            .flat_map(|error| error.messages());
        assert!(
            messages.any(|message| message.contains(&format!(" {key}: expected"))),
            "{key}"
        );
    }
}

#[test]
fn writing_out_a_default_of_the_schema_changes_nothing() {
    let hosts = hosts();
    for (key, schema) in keys()
        .iter()
        .filter(|(_, schema)| schema.get("default").is_some())
    {
        let default = toml::Value::try_from(&schema["default"]).unwrap();
        let is_neutral = |host: &toml::Value| {
            let written = with(host, key, default.clone()).and_then(|text| read(&text).ok());
            written == Some(sound(&toml::to_string(host).unwrap()))
        };
        assert!(hosts.iter().any(is_neutral), "{key}");
    }
}
