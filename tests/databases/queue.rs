//! Sessions that wait at a database's own limit.

use super::{
    servers::{Postgres, psql, psql_command},
    *,
};

#[test]
#[ignore = "run by make test-system"]
fn psql_sessions_queue_at_postgresqls_limit() {
    let mut server = Postgres::start();
    server.sql("CREATE TABLE turns (turn serial, client int)");
    server.restart(&["max_connections=2", "superuser_reserved_connections=0"]);
    server.wait_until_ready();
    let recipe = Recipe::read("queues.md", "Queue sessions at PostgreSQL's limit");
    let file = recipe.block("toml").replace("= 90", "= 2");
    let file = file.replace(
        &recipe.address(5432).to_string(),
        &server.address.to_string(),
    );
    let (lb, front) = (Evenkeel::start(&file), recipe.address(6432));
    let start = |statement: &str| Daemon::spawn(&mut psql_command(front, statement));
    let wait_for_queued = |count: u8| lb.wait_for_metric("evenkeel_pool_queued", &[], count.into());

    // A session that is to read its script from this pipe stays connected, and idle.
    let script = lb.path("script").display().to_string();
    run(&["mkfifo", &script]).success();
    let mut holders = [(); 2].map(|()| {
        let holder = Daemon::spawn(psql_command(front, "SELECT 'connected'").args(["-f", &script]));
        holder.wait_for_output("connected");
        holder
    });
    let refused = psql(server.address, "SELECT 1").exits(2).text();
    assert!(refused.contains("too many clients"), "{refused}");

    let waiting = Vec::from_iter((1..=10).map(|client| {
        let session = start(&format!("INSERT INTO turns (client) VALUES ({client})"));
        wait_for_queued(client);
        session
    }));
    let mut impatient = start("INSERT INTO turns (client) VALUES (0)");
    wait_for_queued(11);
    impatient.kill();
    wait_for_queued(10);

    holders[0].kill();
    for session in waiting {
        session.finish().success();
    }
    let order = psql(
        front,
        "SELECT string_agg(client::text, ' ' ORDER BY turn) FROM turns",
    );
    assert_eq!(order.success().stdout.trim(), "1 2 3 4 5 6 7 8 9 10");
}
