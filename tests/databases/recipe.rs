//! The manual's file for a database with failover.

use super::{servers::Postgres, *};

#[test]
#[ignore = "run by make test-system"]
fn the_manuals_recipe_follows_the_primary() {
    let mut first = Postgres::start();
    first.sql(&format!("CREATE USER scram PASSWORD '{PASSWORD}'"));
    let second = first.replica();
    let recipe = Recipe::read("databases.md", "Follow the primary");
    let mut file = recipe.block("toml").replace("\"evenkeel\"", "\"scram\"");
    for (port, server) in [(5432, &first), (5433, &second)] {
        let (printed, real) = (recipe.address(port), server.address);
        file = file.replace(&printed.to_string(), &real.to_string());
    }
    let lb = Launch::new(&file).file("db.password", PASSWORD).start();
    lb.wait_for_health("db", first.address, "healthy");
    recipe.run_console(&lb);

    first.stop();
    second.sql("SELECT pg_promote()");
    lb.wait_for_health("db", second.address, "healthy");
    recipe.run_console(&lb);
}
