//! A switchover and a failover of MariaDB, with its own client writing through evenkeel.

use super::{servers::Mysql, *};

#[test]
#[ignore = "run by make test-system"]
fn mariadb_switches_over_fails_over_and_its_former_primary_returns() {
    let [a, mut b] = [(); 2].map(|()| {
        let server = Mysql::mariadb(&[], &["--skip-name-resolve", "--skip-ssl"]);
        server.sql("CREATE DATABASE app; CREATE TABLE app.writes (n int); CREATE USER app; GRANT INSERT ON app.* TO app");
        server
    });
    b.sql("SET GLOBAL read_only = ON");
    let front = free_address();
    let config = format!(
        "workers = 1
        listeners.front = {{ protocol = 'tcp', address = '{front}', pool = 'p' }}
        [pools.p]
        servers = [{{ name = 'a', address = '{}' }}, {{ name = 'b', address = '{}' }}]
        [pools.p.check]
        type = 'mysql'
        user = 'probe'
        {LOGIN}
        role = 'primary'
        initial = 'first_probe'
        interval = '100ms'
        timeout = '20s'",
        a.address, b.address
    );
    let lb = Launch::new(&config).file("password", PASSWORD).start();
    let write = |n: u32| {
        let (port, insert) = (
            front.port().to_string(),
            format!("INSERT INTO app.writes VALUES ({n})"),
        );
        run(&[
            "mariadb",
            "--no-defaults",
            "--skip-ssl",
            "-h127.0.0.1",
            "-P",
            &port,
            "-uapp",
            "-e",
            &insert,
        ])
    };
    let written = |server: &Mysql| server.sql("SELECT GROUP_CONCAT(n ORDER BY n) FROM app.writes");
    write(1).success();

    // A switchover from a to b. In between, no write reaches either replica.
    a.sql("SET GLOBAL read_only = ON");
    lb.wait_for_health("p", "a", "unhealthy");
    let refused = write(2);
    assert!(refused.code != Some(0) && !refused.text().contains("read-only"));
    b.sql("SET GLOBAL read_only = OFF");
    lb.wait_for_health("p", "b", "healthy");
    write(3).success();

    // A failover back to a, after which b starts again as a primary.
    b.stop();
    lb.wait_for_health("p", "b", "unhealthy");
    a.sql("SET GLOBAL read_only = OFF");
    lb.wait_for_health("p", "a", "healthy");
    write(4).success();
    b.start_again();
    eventually("b is stale", || {
        lb.server("p", "b")["reason"]
            .to_string()
            .contains("b is a stale primary")
    });
    write(5).success();
    write(6).success();
    assert_eq!([written(&a), written(&b)], ["1,4,5,6", "3"]);
}
