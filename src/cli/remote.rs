//! The commands that talk to a running process.

mod client;
mod events;
mod locate;
mod notes;
mod output;
mod server;
mod status;
mod table;
mod view;
mod wait;

use std::{
    io::{self, Write},
    process::ExitCode,
};

use clap::{Subcommand, ValueEnum, value_parser};
use http::Method;
use serde_json::{Value, json};

use locate::Target;
use output::{Stop, printable, say, warn};
use server::{Drain, Enable, Server};

#[derive(Subcommand)]
pub enum Remote {
    /// Show the running process's pools and servers
    Status(status::Options),
    /// Send a server nothing new; its open connections go on
    Drain(Drain),
    /// Undo a drain
    Enable(Enable),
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
    /// Add a server to a pool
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
    /// Remove a server from a pool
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
        Remote::Status(options) => status::run(options).await,
        Remote::Events { json, target } => events::run(&locate::client(&target).await?, json).await,
        Remote::Drain(drain) => drain.run().await,
        Remote::Enable(enable) => enable.run().await,
        Remote::Weight { server, weight } => {
            let done = format!("weight {weight}");
            server.edit(json!({ "weight": weight }), &done).await
        }
        Remote::Circuit { server, mode } => {
            let mode = json!(mode);
            let done = format!("circuit {}", mode.as_str().unwrap_or_default());
            server.edit(json!({ "circuit": mode }), &done).await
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
            server.change(Method::PUT, Some(body), "added").await
        }
        Remote::Remove { server } => server.change(Method::DELETE, None, "removed").await,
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
                    warn(&client.status().await);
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
