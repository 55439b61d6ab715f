//! The files that a configuration names: certificates, pages, the token and the access log.

use std::{
    collections::BTreeMap,
    fs::{self, OpenOptions},
    io,
    os::unix::fs::{MetadataExt, OpenOptionsExt},
    path::{Path, PathBuf},
    sync::Arc,
};

use tracing::info;

use super::login;
use crate::{
    acme,
    config::{self, AccessLog, Config, Warnings},
    pool::{Login, Settings},
    proxy::Pages,
    sink::Output,
    tls::{self, Acceptor, Connector},
};

const MOST_TOKEN: u64 = 4096;

/// What was read from them, by the name of the listener or pool.
pub struct Files {
    pub(super) acceptors: BTreeMap<String, Acceptor>,
    pub(super) pages: BTreeMap<String, Pages>,
    pub(super) settings: BTreeMap<String, Arc<Settings>>,
    pub(super) token: Option<Arc<str>>,
    pub(super) acme: Option<acme::Plan>,
    pub(super) stamps: Stamps,
    /// Those of the configuration, and those about these files.
    pub warnings: Warnings,
}

impl Files {
    /// Gives every error, each naming its key and its file.
    pub fn read(config: &Config) -> Result<Self, Vec<String>> {
        // Before the reading, so that a change during it is seen later.
        let stamps = Stamps::of(tls::files(config));
        let mut errors = Vec::new();
        let mut note = |key: String, error: String| {
            errors.extend(error.lines().map(|line| format!("{key}: {line}")))
        };
        let mut files = Self {
            acceptors: BTreeMap::new(),
            pages: BTreeMap::new(),
            settings: BTreeMap::new(),
            token: None,
            acme: None,
            stamps,
            warnings: config.warnings.clone(),
        };
        for (name, listener) in &config.listeners {
            match Pages::read(listener) {
                Ok(pages) => drop(files.pages.insert(name.clone(), pages)),
                Err(all) => (all.into_iter())
                    .for_each(|(key, error)| note(format!("listeners.{name}.{key}"), error)),
            }
            match listener
                .tls
                .as_ref()
                .map(|tls| Acceptor::load(tls, listener.protocol.is_http()))
            {
                Some(Ok(acceptor)) => drop(files.acceptors.insert(name.clone(), acceptor)),
                Some(Err(error)) => note(format!("listeners.{name}.tls"), error),
                None => {}
            }
        }
        for (name, pool) in &config.pools {
            let login = login::read(pool).unwrap_or_else(|(key, error)| {
                note(format!("pools.{name}.check.{key}"), error);
                Login::default()
            });
            match pool.tls.as_ref().map(Connector::load).transpose() {
                Ok(tls) => drop(files.settings.insert(
                    name.clone(),
                    Arc::new(Settings {
                        config: pool.clone(),
                        tls,
                        login,
                    }),
                )),
                Err(error) => note(format!("pools.{name}.tls"), error),
            }
        }
        match config
            .admin
            .token_file
            .as_deref()
            .map(read_token)
            .transpose()
        {
            Ok(token) => files.token = token,
            Err(error) => note("admin.token_file".into(), error),
        }
        match acme::Plan::read(config) {
            Ok(plan) => files.acme = plan,
            Err(error) => note("acme.ca".into(), error),
        }
        if !errors.is_empty() {
            return Err(errors);
        }
        files.collect_warnings();
        Ok(files)
    }

    fn collect_warnings(&mut self) {
        let listeners = (self.acceptors.iter())
            .map(|(name, acceptor)| (format!("listeners.{name}.tls"), &acceptor.warnings));
        let pools = self.settings.iter().filter_map(|(name, settings)| {
            Some((
                format!("pools.{name}.tls"),
                &settings.tls.as_ref()?.warnings,
            ))
        });
        let checks = self.settings.iter().filter_map(|(name, settings)| {
            Some((
                format!("pools.{name}.check.tls"),
                &settings.login.tls.as_ref()?.warnings,
            ))
        });
        let acme = (self.acme.iter()).map(|plan| ("acme.ca".into(), &plan.connector.warnings));
        for (key, warnings) in listeners.chain(pools).chain(checks).chain(acme) {
            self.stamps.warnings.extend(warnings);
            for (file, message) in &warnings.found {
                self.warnings.add(&key, file, message);
            }
        }
    }
}

fn read_token(path: &Path) -> Result<Arc<str>, String> {
    // The value may be the token itself, pasted in the wrong place.
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    if !path.exists() && name.len() >= 10 && !name.to_lowercase().contains("token") {
        return Err("there is no such file; this key names a file that holds the token".into());
    }
    let text = config::read_text(path, MOST_TOKEN)?;
    let (token, path) = (text.trim(), path.display());
    if token.is_empty() {
        Err(format!(
            "{path} is empty; put a token in it, such as the output of `openssl rand -hex 32`"
        ))
    } else if token.bytes().any(|byte| !(b' '..=b'~').contains(&byte)) {
        Err(format!(
            "{path} must hold one line of plain ASCII, the token"
        ))
    } else {
        Ok(token.into())
    }
}

pub fn open_access_log(log: &AccessLog) -> Result<Output, String> {
    let AccessLog::File(path) = log else {
        return Ok(Box::new(io::stdout()));
    };
    // Without O_NONBLOCK, opening a pipe would wait for its reader.
    let file = OpenOptions::new()
        .append(true)
        .create(true)
        .mode(0o640)
        .custom_flags(libc::O_NONBLOCK)
        .open(path);
    match file {
        Ok(file) => Ok(Box::new(file)),
        Err(error) => Err(format!(
            "log.access: cannot open {} for writing: {error}",
            path.display()
        )),
    }
}

/// A file, and enough of its metadata to tell that it was changed or replaced.
type Stamp = (PathBuf, Option<(u64, u64, i64, i64)>);

/// Watches certificate files and folders, and the dates in them.
#[derive(Default)]
pub struct Stamps {
    paths: Vec<PathBuf>,
    acted_on: Vec<Stamp>,
    last_seen: Vec<Stamp>,
    warnings: tls::Warnings,
}

impl Stamps {
    fn of(paths: Vec<PathBuf>) -> Self {
        let stamps = Self::look(&paths);
        Self {
            paths,
            acted_on: stamps.clone(),
            last_seen: stamps,
            warnings: tls::Warnings::default(),
        }
    }

    fn look(paths: &[PathBuf]) -> Vec<Stamp> {
        let stamp = |file: fs::Metadata| (file.ino(), file.len(), file.ctime(), file.ctime_nsec());
        let files = |path: &PathBuf| tls::files_in(path).unwrap_or_else(|_| vec![path.clone()]);
        let look = |path| {
            let stamp = fs::metadata(&path).ok().map(stamp);
            (path, stamp)
        };
        paths.iter().flat_map(files).map(look).collect()
    }

    /// True once for each change, and only when it has held since the last call: a chain and its
    /// key are seldom replaced in the same instant. Also true when a certificate's validity
    /// begins or ends, so that the warnings are renewed.
    pub fn have_changed(&mut self) -> bool {
        let now = Self::look(&self.paths);
        let changed = now == self.last_seen && now != self.acted_on;
        if changed {
            self.acted_on.clone_from(&now);
        }
        self.last_seen = now;
        let dates_passed = self.warnings.dates_passed(tls::unix_now());
        if dates_passed {
            info!("a certificate's validity began or ended; reading the files again");
        }
        changed || dates_passed
    }
}
