//! The `redis` check.

use super::{servers::Redis, *};

const REDIS: &str = "type = 'redis'";

#[test]
#[ignore = "run by make test-system"]
fn logins_and_a_quiet_log() {
    let mut server = Redis::start(&[]);
    let at = server.address;
    passes(at, &[REDIS, LOGIN], "PONG");
    fails(
        at,
        &[REDIS, WRONG_LOGIN],
        "WRONGPASS invalid username-password pair",
    );
    fails(at, &[REDIS], "NOAUTH Authentication required");
    server.call(&[
        "ACL",
        "SETUSER",
        "probe",
        "on",
        &format!(">{PASSWORD}"),
        "+ping",
    ]);
    passes(at, &[REDIS, LOGIN, "user = 'probe'"], "PONG");
    fails(
        at,
        &[REDIS, LOGIN, "user = 'probe'\nrole = 'primary'"],
        "NOPERM",
    );

    let before = server.process.stdout();
    probe_often(at, &[REDIS, LOGIN, "role = 'primary'"], "pass", 200);
    assert_eq!(server.process.stdout(), before);
    fails_while_frozen(
        &mut server.process,
        at,
        &[REDIS, LOGIN],
        "no reply to AUTH in 300ms",
    );

    server.restart(&["--rename-command", "AUTH", ""]);
    fails(at, &[REDIS, LOGIN], "unknown command 'AUTH'");
}

#[test]
#[ignore = "run by make test-system"]
fn a_replica_needs_its_link() {
    let mut primary = Redis::start(&[]);
    let replica = Redis::start(&[
        "--replicaof",
        "127.0.0.1",
        &primary.address.port().to_string(),
    ]);
    let wait_for_link = |state| eventually(state, || replica.call(&["INFO"]).contains(state));
    wait_for_link("master_link_status:up");
    passes(
        replica.address,
        &[REDIS, LOGIN, "role = 'replica'"],
        "it is a replica\n",
    );
    passes(
        primary.address,
        &[REDIS, LOGIN, "role = 'replica'"],
        "it is a primary, and",
    );
    primary.process.kill();
    wait_for_link("master_link_status:down");
    for role in ["role = 'replica'", "role = 'any'"] {
        fails(
            replica.address,
            &[REDIS, LOGIN, role],
            "link to its primary is down",
        );
    }
    passes(
        replica.address,
        &[REDIS, LOGIN, "role = 'primary'"],
        "it is a replica, and",
    );
}

#[test]
#[ignore = "run by make test-system"]
fn a_server_that_is_loading_fails() {
    let mut server = Redis::start(&[]);
    server.call(&[
        "EVAL",
        "for i = 1, 50000 do redis.call('SET', i, string.rep(i, 40)) end",
        "0",
    ]);
    server.call(&["CONFIG", "SET", "rdbcompression", "no"]);
    server.call(&["SAVE"]);
    server.restart(&[
        "--key-load-delay",
        "2000",
        "--loading-process-events-interval-bytes",
        "1024",
    ]);
    fails(
        server.address,
        &[REDIS, LOGIN],
        "LOADING Redis is loading the dataset",
    );
    server.process.kill();
}

#[test]
#[ignore = "run by make test-system"]
fn over_tls() {
    let (dir, secure, cert) = (temp_dir(), free_address(), Cert::self_signed(&["db.test"]));
    let bundle = dir.path().join("bundle.pem").display().to_string();
    std::fs::write(&bundle, cert.bundle()).unwrap();
    let port = secure.port().to_string();
    let _server = Redis::start(&[
        "--tls-port",
        &port,
        "--tls-auth-clients",
        "no",
        "--tls-cert-file",
        &bundle,
        "--tls-key-file",
        &bundle,
    ]);
    wait_for_port(secure);
    let tls = "tls = { ca = 'ca.pem', server_name = 'db.test' }";
    probe(
        checking(&[secure], &[REDIS, LOGIN, tls]).file("ca.pem", &cert.pem),
        0,
        "PONG",
    );
}
