//! `evenkeel validate`.

use std::{
    io::{self, Write},
    path::PathBuf,
};

use clap::Args;

use super::{command::print, failure::Failure, file::File};
use crate::{
    kernel,
    runtime::{Files, Source},
};

#[derive(Args)]
pub struct Options {
    /// The configuration, in place of -c
    #[arg(value_name = "FILE", conflicts_with = "config")]
    path: Option<PathBuf>,
    #[command(flatten)]
    file: File,
    /// Exit with status 2 if there is a warning
    #[arg(long)]
    strict: bool,
    /// Write the effective configuration, defaults filled in
    #[arg(long)]
    print: bool,
    /// Write the nftables rules of its kernel listeners, as if every server were healthy
    #[arg(long, conflicts_with = "print")]
    rules: bool,
}

pub fn run(options: Options) -> Result<(), Failure> {
    let file = File {
        config: options.path.or(options.file.config),
    };
    let (path, config) = file.load()?;
    let files = Files::read(&config);
    let warnings = files
        .as_ref()
        .map_or(&config.warnings, |files| &files.warnings);
    let has_warnings = !warnings.is_empty();
    if has_warnings {
        let _ = writeln!(io::stderr(), "{warnings}\n");
    }
    files.map_err(|errors| Failure::new(2, errors))?;
    if options.strict && has_warnings {
        return Err(Failure::usage(format_args!(
            "{} has warnings, and --strict allows none",
            path.display()
        )));
    }
    if options.print {
        print(config.to_toml())
    } else if options.rules {
        print(kernel::rules(&config, &Source::File(path).instance()))
    } else {
        let count = |number: usize, noun: &str| {
            format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
        };
        let (listeners, pools) = (
            count(config.listeners.len(), "listener"),
            count(config.pools.len(), "pool"),
        );
        print(format_args!(
            "{} is valid: {listeners}, {pools}\n",
            path.display()
        ))
    }
}
