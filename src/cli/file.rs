//! The `-c` option, and where the file is found without it.

use std::{
    env,
    path::{Path, PathBuf},
};

use clap::Args;

use super::failure::Failure;
use crate::config::{self, Config};

pub const DEFAULT_FILES: [&str; 2] = ["evenkeel.toml", "/etc/evenkeel/evenkeel.toml"];

/// The file that stands in for `-c`. clap's own `env` would conflict with `--listen` as `-c` does.
pub fn from_environment() -> Option<PathBuf> {
    let path = env::var_os("EVENKEEL_CONFIG").filter(|path| !path.is_empty());
    path.map(PathBuf::from)
}

#[derive(Args)]
pub struct File {
    /// The configuration [default: $EVENKEEL_CONFIG, then evenkeel.toml, then /etc/evenkeel/evenkeel.toml]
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
        let named = match (self.config, from_environment()) {
            (None, Some(path)) if matches!(path.try_exists(), Ok(false)) => {
                return Err(Failure::usage(format!(
                    "EVENKEEL_CONFIG names {}, which does not exist",
                    path.display()
                )));
            }
            (given, named) => given.or(named),
        };
        let Some(path) = named.or_else(found) else {
            let [here, system] = DEFAULT_FILES;
            return Err(Failure::usage(format!(
                "there is no {here} here and no {system}; name a file with -c FILE, or try `evenkeel demo`"
            )));
        };
        let config = config::load(&path)?;
        Ok((path, config))
    }
}
