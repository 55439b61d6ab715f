//! The commands that talk to a running process.

mod client;
mod locate;
mod output;
mod table;
mod watch;

use std::{
    io::{self, Write},
    process::ExitCode,
};

use clap::{Args, Subcommand, ValueEnum, value_parser};
use http::Method;
use serde_json::{Value, json};

use client::Client;
use locate::Target;
use output::{Stop, printable, say, warn};

#[derive(Subcommand)]
pub enum Remote {
    /// Show the running process's pools and servers
    Status {
        /// Print the API's JSON in place of the table
        #[arg(long)]
        json: bool,
        /// Print again every second
        #[arg(long)]
        watch: bool,
        #[command(flatten)]
        target: Target,
    },
    /// Send a server nothing new; its open connections go on
    Drain {
        #[command(flatten)]
        server: Server,
        /// Wait until it has no connection left
        #[arg(long)]
        wait: bool,
    },
    /// Undo a drain
    Enable {
        #[command(flatten)]
        server: Server,
        /// Also make it the pool's one primary, even if it was refused or is stale
        #[arg(long)]
        primary: bool,
    },
    /// Set a server's weight
    Weight {
        #[command(flatten)]
        server: Server,
        /// From 0 to 1000
        #[arg(value_name = "N", value_parser = value_parser!(u32).range(0..=1000))]
        weight: u32,
    },
    /// Force a server's circuit open, turn it off, or reset it
    Circuit {
        #[command(flatten)]
        server: Server,
        #[arg(ignore_case = true)]
        mode: Mode,
    },
    /// Add a server to a pool, until the next restart
    Add {
        /// The pool's name
        pool: String,
        /// HOST:PORT, srv://NAME or unix:/PATH
        address: String,
        /// What the server is known by [default: its address]
        #[arg(long)]
        name: Option<String>,
        /// From 0 to 1000
        #[arg(long, default_value_t = 10, value_parser = value_parser!(u32).range(0..=1000))]
        weight: u32,
        /// The lowest number that has a usable server gets the traffic
        #[arg(long, default_value_t = 0)]
        priority: u32,
        #[command(flatten)]
        target: Target,
    },
    /// Remove a server from a pool, until the next restart
    Remove {
        #[command(flatten)]
        server: Server,
    },
    /// Print each change of state as it happens
    Events {
        /// Print one JSON object a line
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        target: Target,
    },
    /// Apply the configuration file anew, whole or not at all
    Reload {
        #[command(flatten)]
        target: Target,
    },
    /// Start the binary anew and hand it the sockets and the state
    Upgrade {
        #[command(flatten)]
        target: Target,
    },
}

#[derive(Args)]
pub struct Server {
    /// The pool's name
    pool: String,
    /// The server's name, as `status` shows it
    #[arg(value_name = "SERVER")]
    name: String,
    #[command(flatten)]
    target: Target,
}

#[derive(Clone, Copy, ValueEnum, serde::Serialize)]
#[value(rename_all = "snake_case")]
#[serde(rename_all = "snake_case")]
pub enum Mode {
    /// Refuse every call, until reset
    ForcedOpen,
    /// Admit every call and record nothing, until reset
    Disabled,
    /// Close the circuit and forget its counts
    Reset,
}

pub fn run(command: Remote) -> ExitCode {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build();
    let outcome = match runtime {
        Ok(runtime) => runtime.block_on(execute(command)),
        Err(error) => Err(Stop::failed(format!("cannot start: {error}"))),
    };
    let (code, errors) = match outcome {
        Ok(()) | Err(Stop::OutputClosed) => return ExitCode::SUCCESS,
        Err(Stop::Failed(errors)) => (1, errors),
        Err(Stop::Invalid(errors)) => (2, errors),
    };
    for error in errors {
        let lines: Vec<_> = error.lines().map(printable).collect();
        let label = if error.starts_with("error") {
            ""
        } else {
            "error: "
        };
        let _ = writeln!(io::stderr(), "{label}{}", lines.join("\n"));
    }
    ExitCode::from(code)
}

async fn execute(command: Remote) -> Result<(), Stop> {
    match command {
        Remote::Status {
            json,
            watch,
            target,
        } => watch::status(&locate::client(&target).await?, json, watch).await,
        Remote::Events { json, target } => {
            watch::events(&locate::client(&target).await?, json).await
        }
        Remote::Drain { server, wait } => {
            let client = server.edit(json!({ "drained": true }), "drained").await?;
            match wait {
                true => watch::until_idle(&client, &server.path()).await,
                false => Ok(()),
            }
        }
        Remote::Enable { server, primary } => {
            let (body, done) = match primary {
                true => (
                    json!({ "drained": false, "primary": true }),
                    "enabled as the primary",
                ),
                false => (json!({ "drained": false }), "enabled"),
            };
            server.edit(body, done).await.map(drop)
        }
        Remote::Weight { server, weight } => {
            let done = format!("weight {weight}");
            server
                .edit(json!({ "weight": weight }), &done)
                .await
                .map(drop)
        }
        Remote::Circuit { server, mode } => {
            let mode = json!(mode);
            let done = format!("circuit {}", mode.as_str().unwrap_or_default());
            server
                .edit(json!({ "circuit": mode }), &done)
                .await
                .map(drop)
        }
        Remote::Add {
            pool,
            address,
            name,
            weight,
            priority,
            target,
        } => {
            let name = name.unwrap_or_else(|| address.clone());
            let body = json!({ "address": address, "weight": weight, "priority": priority });
            let server = Server { pool, name, target };
            server
                .change(Method::PUT, Some(body), "added")
                .await
                .map(drop)
        }
        Remote::Remove { server } => server
            .change(Method::DELETE, None, "removed")
            .await
            .map(drop),
        Remote::Reload { target } => {
            let client = locate::client(&target).await?;
            warn(&client.call(Method::POST, "/api/v1/reload", None).await?);
            say("reloaded\n")
        }
        Remote::Upgrade { target } => {
            let client = locate::client(&target).await?;
            match client
                .call::<Value>(Method::POST, client::UPGRADE, None)
                .await
            {
                Ok(response) => {
                    watch::warnings(&client).await;
                    say(&format!(
                        "upgraded: pid {}\n",
                        response["pid"].as_u64().unwrap_or(0)
                    ))
                }
                // A successor that does not start is a failure at run time.
                Err(Stop::Invalid(errors)) => Err(Stop::Failed(errors)),
                Err(other) => Err(other),
            }
        }
    }
}

impl Server {
    fn path(&self) -> String {
        let (pool, name) = (client::encode(&self.pool), client::encode(&self.name));
        format!("/api/v1/pools/{pool}/servers/{name}")
    }

    async fn edit(&self, body: Value, done: &str) -> Result<Client, Stop> {
        self.change(Method::PATCH, Some(body), done).await
    }

    async fn change(
        &self,
        method: Method,
        body: Option<Value>,
        done: &str,
    ) -> Result<Client, Stop> {
        let client = locate::client(&self.target).await?;
        client.call::<Value>(method, &self.path(), body).await?;
        // With its reader gone, `drain --wait` must still wait.
        match say(&format!(
            "{}/{}: {done}\n",
            printable(&self.pool),
            printable(&self.name)
        )) {
            Ok(()) | Err(Stop::OutputClosed) => Ok(client),
            Err(other) => Err(other),
        }
    }
}
