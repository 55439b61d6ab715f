//! The `postgres` check.

use super::{
    servers::{Postgres, psql_command},
    *,
};

const TRUSTED: &str = "type = 'postgres'\nuser = 'postgres'";
const SCRAM: &str = "type = 'postgres'\nuser = 'scram'\ndatabase = 'postgres'";

fn with_users() -> Postgres {
    let server = Postgres::start();
    server.sql(&format!(
        "CREATE USER scram PASSWORD '{PASSWORD}'; CREATE USER plain PASSWORD '{PASSWORD}';
        SET password_encryption = md5; CREATE USER md5 PASSWORD '{PASSWORD}'"
    ));
    server
}

#[test]
#[ignore = "run by make test-system"]
fn logins_tls_and_queries() {
    let server = with_users();
    let at = server.address;
    for user in ["scram", "md5", "plain"] {
        let user = &SCRAM.replace("scram", user);
        passes(at, &[user, LOGIN], "logged in");
        fails(
            at,
            &[user, WRONG_LOGIN],
            "FATAL: password authentication failed for user",
        );
        fails(at, &[user], "set check.password_file");
    }
    probe(
        checking(&[at], &[SCRAM, "password_env = 'DB_PASSWORD'"]).env("DB_PASSWORD", PASSWORD),
        0,
        "logged in",
    );
    fails(
        at,
        &[TRUSTED, "database = 'nowhere'"],
        r#"database "nowhere" does not exist"#,
    );

    let over_tls =
        "query = 'SELECT ssl FROM pg_stat_ssl WHERE pid = pg_backend_pid()'\nexpect = 't'";
    fails(
        at,
        &[TRUSTED, over_tls],
        r#"the query gave "f", wanted "t""#,
    );
    for (name, code, reason) in [
        ("db.test", 0, "result matches"),
        ("other.test", 1, "other.test"),
    ] {
        let tls = format!("tls = {{ ca = 'ca.pem', server_name = '{name}' }}");
        probe(
            checking(&[at], &[SCRAM, LOGIN, over_tls, &tls]).file("ca.pem", &server.ca),
            code,
            reason,
        );
    }

    passes(
        at,
        &[TRUSTED, "query = 'VALUES (1, 2), (3, 4)'\nexpect = '2'"],
        "result matches",
    );
    for (query, reason) in [
        ("SELECT 11", r#"gave "11""#),
        ("SELECT 1, NULL", "gave NULL"),
        ("SELECT 1 WHERE false", "gave no row"),
        ("SELECT 1/0", "ERROR: division by zero"),
        ("SELECT generate_series(1, 1000000)", "longer than 1 MiB"),
    ] {
        fails(
            at,
            &[TRUSTED, &format!("query = '{query}'\nexpect = '1'")],
            reason,
        );
    }
}

#[test]
#[ignore = "run by make test-system"]
fn two_hundred_probes_leave_nothing_in_the_log() {
    let server = with_users();
    let before = server.process.stderr();
    probe_often(
        server.address,
        &[SCRAM, LOGIN, "role = 'primary'"],
        "pass",
        200,
    );
    probe_often(server.address, &[TRUSTED, "tls.verify = false"], "pass", 40);
    assert_eq!(
        server.sql("SELECT sum(sessions_abandoned) FROM pg_stat_database"),
        "0"
    );
    assert_eq!(server.process.stderr(), before);
}

#[test]
#[ignore = "run by make test-system"]
fn roles_and_servers_that_cannot_serve() {
    let mut primary = Postgres::start();
    let mut replica = primary.replica();
    let both = [primary.address, replica.address];
    passes(both[0], &[TRUSTED, "role = 'primary'"], "it is a primary\n");
    passes(
        both[1],
        &[TRUSTED, "role = 'primary'"],
        "it is a replica, and this pool takes a primary",
    );
    passes(both[1], &[TRUSTED, "role = 'replica'"], "it is a replica\n");

    replica.restart(&["hot_standby=off", "ssl=off"]);
    wait_for_port(both[1]);
    fails(both[1], &[TRUSTED], "FATAL: the database system is ");
    fails(
        both[1],
        &[TRUSTED, "tls.verify = false"],
        "does not offer TLS",
    );
    replica.restart(&[]);
    replica.wait_until_ready();
    replica.sql("SELECT pg_promote()");
    probe(
        checking(&both, &[TRUSTED, "role = 'primary'"]),
        1,
        "one of 2 primaries",
    );

    fails_while_frozen(
        &mut primary.process,
        both[0],
        &[TRUSTED],
        "no response to the login in 300ms",
    );
    let _session = Daemon::spawn(&mut psql_command(both[0], "SELECT pg_sleep(60)"));
    let sleepers = "SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'PgSleep'";
    eventually("the session is open", || primary.sql(sleepers) == "1");
    primary.process.signal(Signal::TERM);
    primary
        .process
        .wait_for_output("received smart shutdown request");
    fails(
        both[0],
        &[TRUSTED],
        "FATAL: the database system is shutting down",
    );
}

#[test]
#[ignore = "run by make test-system"]
fn a_blocked_query_does_not_keep_its_connection() {
    let server = Postgres::start();
    let at = server.address;
    server.sql("CREATE TABLE t (a int)");
    let limit = "query = 'SHOW statement_timeout'\nexpect = '20s'";
    passes(at, &[TRUSTED, limit], "result matches");
    let _holder = Daemon::spawn(&mut psql_command(at, "BEGIN; LOCK t; SELECT pg_sleep(600)"));
    let count = |condition: &str| {
        server.sql(&format!(
            "SELECT count(*) FROM pg_stat_activity WHERE {condition}"
        ))
    };
    eventually("t is locked", || count("wait_event = 'PgSleep'") == "1");
    let blocked = [TRUSTED, "query = 'SELECT a FROM t'\ntimeout = '300ms'"];
    eventually("the server gives up on a query", || {
        checking(&[at], &blocked).cli(&["probe"]).exits(1);
        server.process.stderr().contains("due to statement timeout")
    });
    eventually("no probe is left", || {
        count("application_name = 'evenkeel'") == "0"
    });
}

#[test]
#[ignore = "run by make test-system"]
fn a_server_on_a_unix_socket_is_probed_and_carries_sessions() {
    let mut server = Postgres::start();
    let socket = server.open_socket();
    passes(&socket, &[TRUSTED, "role = 'primary'"], "it is a primary");
    let (_lb, front) = Setup::new("tcp").server(&socket).start();
    let mut session = psql_command(front, "SELECT inet_client_addr() IS NULL");
    assert_eq!(run_command(&mut session).success().stdout.trim(), "t");
}
