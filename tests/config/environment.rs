//! `expand_env` and `EVENKEEL_CONFIG`.

use std::{fs, path::Path};

use super::{
    command::{file, route},
    support::*,
};

const SECRET: &str = "tr0ub4dor";

fn expanding(text: &str) -> Launch {
    Launch::new(&format!("expand_env = true\n{text}"))
}

#[test]
fn ports_numbers_and_headers_come_from_the_environment_also_after_a_reload_and_an_upgrade() {
    let (server, front) = (HttpServer::start("a"), free_address());
    let text = format!(
        "expand_env = true\nworkers = '${{EK_WORKERS:-1}}'\nadmin.socket = '${{EK_SOCKET:-admin}}.sock'\n{}",
        file(
            "http",
            &format!(
                "address = '{}:${{EK_PORT}}'\ndebug_headers = '${{EK_DEBUG}}'\n\
                 routes = [{{ pool = 'p', request_headers.set.A = '${{EK_TEXT}} $${{EK_TEXT}}' }}]",
                front.ip()
            ),
            "servers = '${EK_SERVER}'\ncheck.type = 'none'",
        )
    );
    let awkward = "'\" }, pool = ${EK_PORT} # $host";
    let launch = Launch::new(&text).env("EK_PORT", &front.port().to_string());
    let launch = launch
        .env("EK_SERVER", &server.to_string())
        .env("EK_DEBUG", "true");
    let launch = launch.env("EK_TEXT", awkward);
    launch.cli(&["validate", "--strict"]).success();
    let lb = launch.start();
    let assert_served = || {
        assert!(get(front, "/").header("x-evenkeel-server").is_some());
        let sent = server.last_request();
        assert_eq!(sent.header("a"), Some(&*format!("{awkward} ${{EK_TEXT}}")));
    };
    assert_served();
    // These commands run without the variables.
    lb.reload(&text);
    assert_served();
    lb.upgrade();
    assert_served();
    let refused = lb.try_reload(&text.replace("EK_SERVER", "EK_NEW")).exits(2);
    assert!(
        refused.text().contains("EK_NEW is not set"),
        "{}",
        refused.text()
    );
    assert_served();
}

#[test]
fn unset_names_are_errors_and_the_only_ones() {
    let text = file(
        "tcp",
        "address = '127.0.0.1:${EK_A}'",
        "servers = ['${EK_B}', '${EK_C']",
    );
    let errors = expanding(&text).cli(&["validate"]).exits(2).stderr;
    for part in [
        "listeners.l.address: the environment variable EK_A is not set",
        "servers[0]: the environment variable EK_B",
        "servers[1]: this has a `${` that starts no variable",
    ] {
        assert!(errors.contains(part), "{errors}");
    }
    assert_eq!(errors.matches("error: ").count(), 3, "{errors}");
}

#[test]
fn an_error_in_a_number_or_a_flag_shows_what_the_variable_held() {
    let text = file(
        "tcp",
        "max_connections = '${EK_A}'",
        "fail_open = '${EK_B}'",
    );
    let launch = expanding(&text).env("EK_A", "").env("EK_B", "1");
    let errors = launch.cli(&["validate"]).exits(2).stderr;
    for part in ["number, found \"\"", "false, found \"1\""] {
        assert!(errors.contains(part), "{errors}");
    }
    assert_eq!(errors.matches("set the variable to").count(), 2, "{errors}");
}

#[test]
fn without_the_key_every_variable_draws_a_message_that_names_it() {
    for text in [
        file("tcp", "address = '127.0.0.1:${PORT}'", ""),
        file("tcp", "max_connections = '${MOST:-5}'", ""),
        file("tcp", "", "check.send = 'AUTH ${PASSWORD}'"),
        route("request_headers.set.A = '${A}'"),
        route("redirect.to = 'https://${DOMAIN}/'"),
    ] {
        let messages = Launch::new(&text)
            .cli(&["validate", "--strict"])
            .exits(2)
            .stderr;
        assert_eq!(
            messages.matches("expand_env = true").count(),
            1,
            "{text}\n{messages}"
        );
    }
}

#[test]
fn an_error_shows_an_address_but_no_value_that_may_be_secret() {
    let errors = |text: &str, value: &str| {
        let launch = expanding(text).env("EK_A", value);
        launch.cli(&["validate", "--strict"]).exits(2).stderr
    };
    let shown = errors(&file("tcp", "address = '127.0.0.1:${EK_A}'", ""), "99999");
    assert!(shown.contains("99999"), "{shown}");
    for (text, value) in [
        (
            route("request_headers.set.A = 'x ${EK_A}'"),
            format!("{SECRET}\"\u{1}\ny"),
        ),
        (
            route("request_headers.set.A.format = '{host} ${EK_A}'"),
            format!("x{{{SECRET}}}y"),
        ),
        (file("tcp", "", "check.send_hex = '${EK_A}'"), SECRET.into()),
        (file("http", "", "check.path = 'a/${EK_A}'"), SECRET.into()),
    ] {
        let shown = errors(&text, &value);
        assert!(
            shown.contains("${EK_A}") && !shown.contains(SECRET),
            "{shown}"
        );
    }
}

#[test]
fn print_shows_addresses_keeps_secrets_as_written_and_loads_again() {
    let routes = "address = '127.0.0.1:${EK_PORT}'\n\
                  routes = [{ pool = 'p', request_headers.set = { A = ' x ${EK_A} ', B = '$${B}' } }, \
                  { header.A = '${EK_A}', cookie.a = ['b', '${EK_A}'], query.a.regex = '^${EK_A}', \
                  respond = { body = ' ${EK_A} ', headers.A.format = '{host} ${EK_A}' } }, \
                  { path = '/a', redirect.to = '/?${EK_A}', \
                  response_headers.replace = [{ name = 'A', regex = '(a)', with = '${1}${EK_A}' }] }]";
    let others = "check.path = '/é/${EK_A}'\n[pools.q]\nservers = []\n\
                  check.steps = [{ send = \"\\u0000${EK_A}\" }, { send_hex = '0x20 ${EK_HEX}' }]\ncheck.type = 'tcp'";
    let hex = hex::encode(SECRET);
    let print = |launch: Launch| {
        let launch = launch
            .env("EK_PORT", "8123")
            .env("EK_A", SECRET)
            .env("EK_HEX", &hex);
        launch.cli(&["validate", "--print"]).success().stdout
    };
    let printed = print(expanding(&file("http", routes, others)));
    assert!(
        !printed.contains(SECRET) && !printed.contains(&hex),
        "{printed}"
    );
    for part in [
        "127.0.0.1:8123",
        "x ${EK_A}",
        "$${B}",
        "send_hex = \"0x20 ${EK_HEX}\"",
    ] {
        assert!(printed.contains(part), "{part} in {printed}");
    }
    assert_eq!(print(Launch::new(&printed)), printed);
}

#[test]
fn evenkeel_config_names_the_file_for_every_command() {
    let server = TcpServer::echo();
    let setup = || {
        Setup::new("tcp")
            .server(&server)
            .pool("check = { type = 'tcp', initial = 'healthy' }")
    };
    let [(lb, _), (_other, _)] = [setup().start(), setup().start()];
    let folder = temp_dir();
    fs::write(folder.path().join("evenkeel.toml"), "broken").unwrap();
    let with = |path: &Path, arguments: &[&str]| {
        let mut evenkeel = command(&[&[BINARY], arguments].concat());
        run_command(evenkeel.current_dir(&folder).env("EVENKEEL_CONFIG", path))
    };
    let (config, absent) = (lb.config_path(), Path::new("absent.toml"));
    for name in ["validate", "probe", "status", "reload"] {
        with(&config, &[name]).success();
        with(absent, &[name, "-c", config.to_str().unwrap()]).success();
        let failure = with(absent, &[name]).stderr;
        assert!(failure.contains("absent.toml"), "{failure}");
    }
    lb.wait_for_metric("evenkeel_config_reloads_total", &[("result", "ok")], 2.0);
    let failure = with(absent, &["run"]).exits(2).stderr;
    assert!(failure.contains("EVENKEEL_CONFIG"), "{failure}");
    let failure = with(Path::new(""), &["validate"]).exits(2).stderr;
    assert!(failure.contains("evenkeel.toml:1"), "{failure}");
    // Flags that stand for a file do not conflict with it.
    let flags = [
        "run",
        "--listen",
        "tcp://nowhere",
        "--server",
        "127.0.0.1:1",
    ];
    let failure = with(absent, &flags).exits(2).stderr;
    assert!(failure.contains("nowhere"), "{failure}");
}

#[test]
#[ignore = "run by make test-system"]
fn the_recipe_works_with_curl() {
    let recipe = Recipe::read("configuration.md", "Take a port from the environment");
    let (_server, front) = (recipe.server(9001, "hello"), recipe.address(3000));
    let launch = recipe.launch().env("PORT", &front.port().to_string());
    recipe.run_console(&launch.env("HOST", &front.ip().to_string()).start());
}
