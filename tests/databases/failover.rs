//! Failovers and switchovers, with the databases' own clients writing through evenkeel.

use std::{
    io::{Read, Write},
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
};

use super::{
    servers::{Postgres, Redis, psql, redis_cli},
    *,
};

/// A listener in front of a pool `p` of the primary among `a` and `b`.
fn start(a: SocketAddr, b: SocketAddr, check: &str) -> (Evenkeel, SocketAddr) {
    let front = free_address();
    let config = format!(
        "workers = 1
        listeners.front = {{ protocol = 'tcp', address = '{front}', pool = 'p' }}
        [pools.p]
        servers = [{{ name = 'a', address = '{a}' }}, {{ name = 'b', address = '{b}' }}]
        [pools.p.check]
        role = 'primary'
        initial = 'first_probe'
        interval = '100ms'
        timeout = '20s'
        {check}"
    );
    let launch = Launch::new(&config).file("password", PASSWORD);
    (launch.start(), front)
}

/// Waits until `a` passes its probes as a primary, and is kept out all the same.
#[track_caller]
fn wait_until_stale(lb: &Evenkeel) {
    eventually("a is stale", || {
        let reason = lb.server("p", "a")["reason"].to_string();
        reason.starts_with("\"a is a stale primary")
    });
}

#[test]
#[ignore = "run by make test-system"]
fn postgres_fails_over_and_its_former_primary_returns() {
    let mut a = Postgres::start();
    a.sql("CREATE TABLE writes (n int)");
    let mut b = a.replica();
    let (lb, front) = start(a.address, b.address, "type = 'postgres'\nuser = 'postgres'");
    let write = |n: u32| psql(front, &format!("INSERT INTO writes VALUES ({n})"));
    let written = |server: &Postgres| server.sql("SELECT array_agg(n ORDER BY n) FROM writes");
    write(1).success();
    eventually_eq("the replica's rows", "{1}".into(), || written(&b));

    a.stop();
    lb.wait_for_health("p", "a", "unhealthy");
    let refused = write(2);
    assert!(refused.code != Some(0) && !refused.text().contains("read-only"));
    b.sql("SELECT pg_promote()");
    lb.wait_for_health("p", "b", "healthy");
    write(3).success();

    a.restart(&[]);
    wait_until_stale(&lb);
    lb.upgrade();
    write(4).success();
    write(5).success();
    assert_eq!(written(&b), "{1,3,4,5}");
    b.stop();
    lb.wait_for_health("p", "b", "unhealthy");
    assert_ne!(write(6).code, Some(0));
    assert_eq!(written(&a), "{1}");
}

#[test]
#[ignore = "run by make test-system"]
fn redis_switches_over_and_fails_over_under_writes() {
    let follow = |server: &Redis, primary: &Redis| {
        let port = primary.address.port().to_string();
        server.call(&["REPLICAOF", "127.0.0.1", &port]);
    };
    let (mut a, b) = (Redis::start(&[]), Redis::start(&[]));
    follow(&a, &b);
    let (lb, front) = start(a.address, b.address, &format!("type = 'redis'\n{LOGIN}"));
    let write = || redis_cli(front, &["INCR", "writes"]).text();
    assert_eq!(write().trim(), "1");
    eventually_eq("the replica", "1".into(), || a.call(&["GET", "writes"]));

    // A switchover from b to a. Once a probe has seen it, not even an open connection reaches b.
    let mut open = connect(front);
    open.write_all(b"PING\r\n").unwrap();
    assert!(open.read(&mut [0; 256]).unwrap() > 0);
    follow(&b, &a);
    lb.wait_for_health("p", "b", "unhealthy");
    let _ = open.write_all(b"INCR writes\r\n");
    assert!(is_closed(&mut open));
    assert!(!write().contains("READONLY"));
    a.call(&["REPLICAOF", "NO", "ONE"]);
    lb.wait_for_health("p", "a", "healthy");
    assert_eq!(write().trim(), "2");

    // A failover back to b, after which a starts again as a primary with no data.
    let done = AtomicBool::new(false);
    thread::scope(|scope| {
        scope.spawn(|| {
            for _ in (0..2000).take_while(|_| !done.load(Relaxed)) {
                assert!(!write().contains("READONLY"));
            }
        });
        a.process.kill();
        b.call(&["REPLICAOF", "NO", "ONE"]);
        lb.wait_for_health("p", "b", "healthy");
        a.restart(&[]);
        wait_until_stale(&lb);
        let count = || b.call(&["GET", "writes"]).parse().unwrap_or(0u32);
        let before = count();
        eventually("more writes", || count() >= before + 10);
        done.store(true, Relaxed);
    });
    assert!(!a.call(&["INFO", "commandstats"]).contains("incr"));
}
