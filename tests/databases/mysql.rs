//! The `mysql` check.

use super::{servers::Mysql, *};

const USER: &str = "type = 'mysql'\nuser = 'probe'";

/// What MariaDB and MySQL have in common.
fn logins_queries_and_roles(server: &mut Mysql, time_limit: &str) {
    let at = server.address;
    let tls = "tls = { ca = 'ca.pem', server_name = 'db.test' }";
    let cipher = "query = \"SHOW SESSION STATUS LIKE 'Ssl_version'\"\nexpect = 'TLSv1.3'";
    // This empties the cache of `caching_sha2_password`, so each way of logging in runs twice.
    server.sql("FLUSH PRIVILEGES");
    (0..2).for_each(|_| passes(at, &[USER, LOGIN], "logged in"));
    server.sql("FLUSH PRIVILEGES");
    (0..2).for_each(|_| passes(server.socket(), &[USER, LOGIN], "logged in"));
    server.sql("FLUSH PRIVILEGES");
    for _ in 0..2 {
        probe(
            checking(&[at], &[USER, LOGIN, tls, cipher]).file("ca.pem", &server.ca),
            0,
            "result matches",
        );
    }
    fails(at, &[USER, LOGIN, cipher], r#"gave "", wanted"#);
    fails(
        at,
        &[USER, WRONG_LOGIN],
        "ERROR 1045: Access denied for user 'probe'",
    );
    fails(at, &[USER], "(using password: NO)");
    server.sql("CREATE USER open; CREATE DATABASE app; GRANT SELECT ON app.* TO probe");
    passes(at, &["type = 'mysql'\nuser = 'open'"], "logged in");
    passes(
        at,
        &[
            USER,
            LOGIN,
            "database = 'app'\nquery = 'SELECT DATABASE()'\nexpect = 'app'",
        ],
        "matches",
    );
    fails(
        at,
        &[USER, LOGIN, "database = 'other'"],
        "to database 'other'",
    );

    for limit in ["@@lock_wait_timeout = 20", time_limit] {
        let query = format!("query = 'SELECT {limit}'\nexpect = '1'");
        passes(at, &[USER, LOGIN, &query], "result matches");
    }

    server.sql(
        "DELIMITER //
        CREATE PROCEDURE app.two() BEGIN SELECT 1, 2; SELECT 3; END//
        CREATE PROCEDURE app.broken() BEGIN SELECT 1; SELECT nothing; END//
        GRANT EXECUTE ON app.* TO probe//",
    );
    passes(
        at,
        &[USER, LOGIN, "query = 'CALL app.two()'\nexpect = '2'"],
        "result matches",
    );
    fails(
        at,
        &[USER, LOGIN, "query = 'CALL app.broken()'"],
        "ERROR 1054",
    );

    let rows = "query = 'SELECT NULL, REPEAT(1, 300), 2 UNION ALL SELECT 3, 4, 5'\nexpect = '2'";
    passes(at, &[USER, LOGIN, rows], "result matches");
    for (query, reason) in [
        ("SELECT 1, NULL", "gave NULL"),
        ("SELECT 1 FROM DUAL WHERE 0", "gave no row"),
        ("DO 1", "gave no row"),
        ("SELECT nothing", "ERROR 1054: Unknown column"),
    ] {
        fails(
            at,
            &[USER, LOGIN, &format!("query = '{query}'\nexpect = '1'")],
            reason,
        );
    }

    passes(at, &[USER, LOGIN, "role = 'primary'"], "it is a primary\n");
    server.sql("SET GLOBAL read_only = ON");
    passes(
        at,
        &[USER, LOGIN, "role = 'primary'"],
        "it is a replica, and",
    );
    server.sql("SET GLOBAL read_only = OFF");

    let aborted = || server.sql("SHOW GLOBAL STATUS LIKE 'Aborted_c%'");
    let before = (server.process.stderr(), aborted());
    probe_often(at, &[USER, LOGIN, "role = 'primary'"], "pass", 200);
    probe_often(at, &[USER, LOGIN, "tls.verify = false"], "pass", 40);
    assert_eq!((server.process.stderr(), aborted()), before);

    fails_while_frozen(
        &mut server.process,
        at,
        &[USER, LOGIN],
        "no greeting from the server in 300ms",
    );
}

#[test]
#[ignore = "run by make test-system"]
fn mariadb() {
    let mut server = Mysql::mariadb(&[], &["--skip-name-resolve"]);
    logins_queries_and_roles(&mut server, "@@max_statement_time = 20");

    // A server outside a Galera cluster is not synced.
    let manual = include_str!("../../docs/check-recipes.md").lines();
    let recipe = manual
        .skip_while(|line| !line.contains("wsrep_local_state"))
        .take(2);
    let recipe = Vec::from_iter(recipe).join("\n");
    fails(server.address, &[USER, LOGIN, &recipe], "the query gave ");

    let waiting = checking(
        &[server.address],
        &[USER, LOGIN, "query = 'SELECT SLEEP(15)'\nexpect = '0'"],
    );
    std::thread::scope(|scope| {
        let probing = scope.spawn(|| waiting.cli(&["probe"]));
        eventually("the query runs", || {
            server.sql("SHOW PROCESSLIST").contains("SLEEP(15)")
        });
        server.process.signal(Signal::TERM);
        let text = probing.join().unwrap().exits(1).text();
        assert!(
            ["shutdown", "killed", "interrupted", "closed"]
                .iter()
                .any(|word| text.contains(word)),
            "{text}"
        );
    });
}

/// Loopback's first address is exempt from blocking, so the probes come from another. The server
/// looks up its name, which must not leave this host.
fn with_mariadb_that_blocks(options: &[&str], test: impl FnOnce(Mysql) + Send) {
    Netns::create().enter(|| {
        // A host whose name cannot be looked up is never counted.
        let dir = temp_dir();
        let hosts = dir.path().join("hosts").display().to_string();
        std::fs::write(&hosts, "127.0.0.1 localhost\n127.0.0.9 lb.test\n").unwrap();
        let script = r#"mount --bind "$0" /etc/hosts && exec "$@""#;
        let wrapper = ["unshare", "--mount", "sh", "-c", script, &hosts];
        test(Mysql::mariadb(&wrapper, options));
    });
}

#[test]
#[ignore = "run by make test-system"]
fn mariadb_does_not_block_the_balancer_when_it_thaws() {
    with_mariadb_that_blocks(&["--skip-ssl", "--max-connect-errors=20"], |mut server| {
        let (at, source) = (server.address, "source = '127.0.0.9'");
        passes(at, &[USER, LOGIN, source], "logged in");
        server.process.signal(Signal::STOP);
        let brisk = "interval = '10ms'\ntimeout = '100ms'";
        let lb = checking(&[at], &[USER, LOGIN, source, brisk]).start_alive();
        let count = |result| lb.metric("evenkeel_server_checks_total", &[("result", result)]);
        for goal in [10.0, 20.0, 30.0] {
            eventually("more probes fail", || count("fail") >= goal);
        }
        eventually("the reason is the same", || {
            lb.server("p", at)["reason"]
                .to_string()
                .contains("no greeting from the server in 100ms")
        });
        server.process.signal(Signal::CONT);
        eventually("a probe passes", || count("pass") > 0.0);
        let aborted = server.sql("SHOW GLOBAL STATUS LIKE 'Aborted_connects'");
        let aborted: u32 = aborted.split_whitespace().last().unwrap().parse().unwrap();
        assert!(aborted < 15, "{aborted} logins were left unfinished");
        passes(at, &[USER, LOGIN, source], "logged in");
    });
}

#[test]
#[ignore = "run by make test-system"]
fn mariadb_never_blocks_the_balancer_even_when_logins_fail() {
    with_mariadb_that_blocks(&["--skip-ssl", "--max-connect-errors=5"], |server| {
        let (at, source) = (server.address, "source = '127.0.0.9'");
        probe_often(at, &[USER, WRONG_LOGIN, source], "fail", 20);
        probe_often(at, &[USER, LOGIN, source, "tls.verify = false"], "fail", 20);
        fails(
            at,
            &[USER, LOGIN, source, "tls.verify = false"],
            "does not offer TLS",
        );
        probe_often(at, &[USER, LOGIN, source], "pass", 200);

        // A check that only reads the greeting does get the address blocked.
        for _ in 0..6 {
            checking(
                &[at],
                &["type = 'tcp'\nexpect = 'MariaDB'\ninterval = '20s'", source],
            )
            .cli(&["probe"]);
        }
        fails(
            at,
            &[USER, LOGIN, source],
            "is blocked because of many connection errors",
        );
    });
}

#[test]
#[ignore = "run by make test-mysql"]
fn oracle_mysql() {
    let bin = std::env::var("MYSQL_BIN").expect("MYSQL_BIN names the folder of mysqld");
    logins_queries_and_roles(&mut Mysql::oracle(&bin), "@@max_execution_time = 20000");
}
