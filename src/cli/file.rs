//! The `-c` option, and where the file is found without it.

use std::path::{Path, PathBuf};

use clap::Args;

use super::failure::Failure;
use crate::config::{self, Config};

const DEFAULT_FILES: [&str; 2] = ["evenkeel.toml", "/etc/evenkeel/evenkeel.toml"];

#[derive(Args)]
pub struct File {
    /// The configuration [default: evenkeel.toml, then /etc/evenkeel/evenkeel.toml]
    #[arg(short, long, value_name = "FILE")]
    pub config: Option<PathBuf>,
}

impl File {
    pub fn load(self) -> Result<(PathBuf, Config), Failure> {
        let found = || {
            DEFAULT_FILES
                .map(Path::new)
                .into_iter()
                .find(|path| path.exists())
                .map(PathBuf::from)
        };
        let Some(path) = self.config.or_else(found) else {
            let [here, system] = DEFAULT_FILES;
            return Err(Failure::usage(format!(
                "there is no {here} here and no {system}; name a file with -c FILE, or try `evenkeel demo`"
            )));
        };
        let config = config::load(&path)?;
        Ok((path, config))
    }
}
