//! `evenkeel status`.

use std::{
    io::{self, IsTerminal},
    time::Duration,
};

use clap::Args;
use serde::Deserialize;
use serde_json::Value;
use tokio::time::sleep;

use super::{
    client::{self, Client},
    locate::{self, Target},
    notes,
    output::{Stop, say, warn},
    table,
    view::{Pool, Server},
};

const CLEAR: &str = "\x1b[H\x1b[2J";

#[derive(Args)]
pub struct Options {
    /// Show only this pool
    pool: Option<String>,
    /// List only the servers that get no traffic
    #[arg(long)]
    out: bool,
    /// Print the API's JSON in place of the table
    #[arg(long)]
    json: bool,
    /// Print again every second
    #[arg(long)]
    watch: bool,
    #[command(flatten)]
    target: Target,
}

pub async fn run(options: Options) -> Result<(), Stop> {
    let client = &locate::client(&options.target).await?;
    let set = |name| std::env::var_os(name).filter(|value| !value.is_empty());
    let terminal = io::stdout().is_terminal() && set("TERM").is_none_or(|term| term != "dumb");
    let colour = terminal && set("NO_COLOR").is_none();
    loop {
        match (options.json, options.watch) {
            (true, true) => say(&format!("{}\n", options.json(client).await?))?,
            (true, false) => return say(&format!("{:#}\n", options.json(client).await?)),
            (false, watch) => {
                let (table, status) = options.table(client, colour).await?;
                match (watch, terminal) {
                    (true, true) => say(&format!("{CLEAR}{table}"))?,
                    (true, false) => say(&format!("{table}\n"))?,
                    (false, _) => return say(&table).inspect(|()| warn(&status)),
                }
            }
        }
        sleep(Duration::from_secs(1)).await;
    }
}

impl Options {
    fn path(&self) -> String {
        match &self.pool {
            Some(pool) => format!("/api/v1/pools/{}", client::encode(pool)),
            None => "/api/v1/pools".into(),
        }
    }

    async fn json(&self, client: &Client) -> Result<Value, Stop> {
        let mut response: Value = client.get(&self.path()).await?;
        let pools = match &mut response {
            Value::Array(pools) => pools,
            one => std::slice::from_mut(one),
        };
        for pool in pools.iter_mut().filter(|_| self.out) {
            if let Some(Value::Array(servers)) = pool.get_mut("servers") {
                servers.retain(|it| Server::deserialize(it).is_ok_and(|it| it.is_out()));
            }
        }
        Ok(response)
    }

    /// Also gives the process's own status.
    async fn table(&self, client: &Client, colour: bool) -> Result<(String, Value), Stop> {
        let mut pools: Vec<Pool> = match self.pool {
            Some(_) => vec![client.get(&self.path()).await?],
            None => client.get(&self.path()).await?,
        };
        let status = client.status().await;
        let mut problems = notes::of_process(&status);
        problems.extend(pools.iter().flat_map(notes::of_pool));
        problems.extend(
            pools
                .iter()
                .filter_map(|pool| notes::of_unused(&status, pool)),
        );
        let facts = match self.out {
            true => Vec::new(),
            false => notes::of_listeners(&status, self.pool.as_deref()),
        };
        for pool in pools.iter_mut().filter(|_| self.out) {
            pool.servers.retain(Server::is_out);
        }
        Ok((table::render(&pools, &problems, &facts, colour), status))
    }
}
