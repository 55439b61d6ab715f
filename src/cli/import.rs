//! `evenkeel import`.

use std::{
    io::{self, Write},
    path::PathBuf,
};

use clap::{Args, ValueEnum};

use super::{command::print, failure::Failure};
use crate::{config::read_text_keeping_line_ends, import};

#[derive(Clone, ValueEnum)]
enum Format {
    Haproxy,
}

#[derive(Args)]
pub struct Options {
    /// The program whose file it is
    format: Format,
    /// The file, such as /etc/haproxy/haproxy.cfg
    file: PathBuf,
}

pub fn run(
    Options {
        format: Format::Haproxy,
        file,
    }: Options,
) -> Result<(), Failure> {
    let text = read_text_keeping_line_ends(&file, import::MAX_FILE_SIZE).map_err(Failure::usage)?;
    let imported = import::haproxy(&text)
        .map_err(|(line, why)| Failure::usage(format_args!("{}:{line}: {why}", file.display())))?;
    print(&imported.toml)?;
    for message in &imported.messages {
        let _ = writeln!(io::stderr(), "{message}");
    }
    match imported.is_faithful {
        true => Ok(()),
        false => Err(Failure::at_run_time(
            "the result does not route and admit traffic as before; fix the errors above by hand",
        )),
    }
}
