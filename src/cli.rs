//! Commands, signals and exit codes.

mod command;
mod demo;
mod failure;
mod file;
mod import;
mod probe;
mod remote;
mod run;
mod usage;
mod validate;

use std::{
    io::{self, Write},
    net::SocketAddr,
    process::ExitCode,
};

use clap::{CommandFactory, Parser, Subcommand};

use self::{command::print, file::File};
use crate::config;

/// A layer-4/7 load balancer that can always say why a server gets no traffic.
#[derive(Parser)]
#[command(
    name = "evenkeel",
    version,
    after_help = "New here? Try `evenkeel demo`."
)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run in the foreground
    Run(run::Options),
    /// Run with built-in servers, one of which fails and recovers in turns
    Demo {
        /// Where the demo takes HTTP requests
        #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:8080")]
        listen: SocketAddr,
        /// Where its status page and metrics are
        #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:9190")]
        admin: SocketAddr,
    },
    /// Check a file and its certificates, without touching the network
    Validate(validate::Options),
    /// Probe each server once, and print the results
    Probe {
        #[command(flatten)]
        file: File,
        /// Only this pool's servers
        pool: Option<String>,
    },
    #[command(flatten)]
    Remote(remote::Remote),
    /// Write another load balancer's configuration as evenkeel's
    Import(import::Options),
    /// Write the JSON Schema of the configuration file
    Schema,
    /// Write completions for a shell
    Completions { shell: clap_complete::Shell },
}

/// Runs the `evenkeel` command with the process's arguments.
pub fn main() -> ExitCode {
    let result = match usage::parse::<Cli>(std::env::args_os()).command {
        Command::Run(options) => run::run(options),
        Command::Demo { listen, admin } => demo::run(listen, admin),
        Command::Validate(options) => validate::run(options),
        Command::Probe { file, pool } => probe::run(file, pool),
        Command::Remote(command) => return remote::run(command),
        Command::Import(options) => import::run(options),
        Command::Schema => print(format_args!("{:#}\n", config::schema())),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "evenkeel", &mut script);
            print(String::from_utf8_lossy(&script))
        }
    };
    result.map_or_else(
        |failure| {
            let _ = writeln!(io::stderr(), "{}", failure.report);
            ExitCode::from(failure.code)
        },
        |()| ExitCode::SUCCESS,
    )
}
