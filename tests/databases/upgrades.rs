//! A database session, a WebSocket and thousands of busy streams through a run of upgrades.

use std::{
    io::{BufRead, BufReader, Write},
    process::Stdio,
    time::{Duration, Instant},
};

use super::{servers::Postgres, streams::Streams, *};

#[test]
#[ignore = "run by make test-system"]
fn ten_upgrades_lose_nothing_and_leave_no_old_process() {
    let (database, web, mut streams) = (Postgres::start(), upgrading_server(), Streams::new());
    let [sql, http, tcp] = [(); 3].map(|()| free_address());
    let lb = Evenkeel::start(&format!(
        "workers = 2
        upgrade_timeout = '1h'
        listeners.sql = {{ protocol = 'tcp', address = '{sql}', pool = 'sql' }}
        listeners.http = {{ protocol = 'http', address = '{http}', pool = 'http' }}
        listeners.tcp = {{ protocol = 'tcp', address = '{tcp}', pool = 'tcp' }}
        pools.sql = {{ servers = ['{}'], check.type = 'none' }}
        pools.http = {{ servers = ['{web}'], check.type = 'none' }}
        pools.tcp = {{ servers = ['{}'], check.type = 'none' }}",
        database.address, streams.server
    ));
    let target = format!("host=127.0.0.1 port={} user=postgres", sql.port());
    let mut psql = command(&["psql", "-XAtq", "-v", "ON_ERROR_STOP=1", &target]);
    let mut psql = (psql.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()).unwrap();
    let mut input = psql.stdin.take().unwrap();
    let mut rows = BufReader::new(psql.stdout.take().unwrap()).lines();
    // Neither would outlast the session.
    writeln!(
        input,
        "BEGIN; CREATE TEMP TABLE seen (round int); SELECT 0;"
    )
    .unwrap();
    assert_eq!(rows.next().unwrap().unwrap(), "0");
    let mut websocket = open_websocket(connect(http));
    streams.open(tcp, 2000);

    let mut quickest = Duration::MAX;
    for round in 1..=10 {
        let old = lb.pid();
        let query = "SELECT count(*) FROM seen, pg_sleep(0.2)";
        writeln!(input, "INSERT INTO seen VALUES ({round}); {query};").unwrap();
        lb.upgrade();
        let began = Instant::now();
        assert_eq!(lb.wait_for_exit_of(old), Some(0));
        let took = began.elapsed();
        println!("old process {round} was gone after {took:?}");
        quickest = quickest.min(took);
        assert_eq!(rows.next().unwrap().unwrap(), round.to_string());
        assert_echoes(&mut websocket);
    }
    // Load may slow any one of them, but only a fixed wait slows all. `make bench` has the time.
    assert!(quickest < Duration::from_secs(2), "{quickest:?}");
    streams.wait_for_progress();
    lb.wait_for_server("tcp", streams.server, "active", 2000);
    streams.assert_whole();
    drop(input);
    assert!(psql.wait().unwrap().success());
}
