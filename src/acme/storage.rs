//! The files under `acme.storage`. Every later release reads them; `tests/acme/v1` is a sample.
//!
//! ```text
//! HOST-HASH/                   one for each `directory`
//!   lock, account.json
//!   names/NAME/certificate.pem the key and the chain, so that one rename replaces both
//!   names/NAME/state.json
//! ```

use std::{
    fs::{self, DirBuilder, File, Permissions, TryLockError},
    io,
    os::unix::fs::{DirBuilderExt, PermissionsExt},
    path::{Path, PathBuf},
};

use aws_lc_rs::digest::{SHA256, digest};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use tracing::warn;

use crate::{
    config::{self, Acme},
    private_file::{self, Draft},
    tls::Issued,
};

/// A new field with a default needs no new version.
const VERSION: u32 = 1;
const MAX_FILE: u64 = 4 << 20;
const CERTIFICATE: &str = "certificate.pem";

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    version: u32,
    #[serde(flatten)]
    content: T,
}

/// One authority's folder.
pub struct Storage(PathBuf);

impl Storage {
    pub fn new(settings: &Acme) -> Self {
        let url = &settings.directory;
        let host = url.split(['/', ':']).nth(3).unwrap_or_default().chars();
        let host = host.filter(|c| c.is_ascii_alphanumeric() || ".-".contains(*c));
        let hash = hex::encode(&digest(&SHA256, url.as_bytes()).as_ref()[..4]);
        let folder = format!("{}-{hash}", String::from_iter(host.take(100)));
        Self(settings.storage.join(folder))
    }

    /// `acme.storage` itself may be in other use, so only what is inside is closed by force.
    pub fn create(&self) -> Result<(), String> {
        let create = || {
            create_folder(&self.0)?;
            match fs::metadata(&self.0)?.permissions().mode() & 0o077 {
                0 => Ok(()),
                _ => fs::set_permissions(&self.0, Permissions::from_mode(0o700)),
            }
        };
        create().map_err(|error| cannot("create", &self.0, &error))
    }

    /// Whoever holds it may call the authority and write here. `None` if another process does.
    pub fn lock(&self) -> Result<Option<File>, String> {
        self.create()?;
        let path = self.0.join("lock");
        let file = private_file::options().create(true).open(&path);
        let file = file.map_err(|error| cannot("open", &path, &error))?;
        match file.try_lock() {
            Ok(()) => Ok(Some(file)),
            Err(TryLockError::WouldBlock) => Ok(None),
            Err(TryLockError::Error(error)) => Err(cannot("lock", &path, &error)),
        }
    }

    pub fn account_file(&self) -> PathBuf {
        self.0.join("account.json")
    }

    pub fn state_file(&self, name: &str) -> PathBuf {
        self.file(name, "state.json")
    }

    fn file(&self, name: &str, file: &str) -> PathBuf {
        self.0.join("names").join(name).join(file)
    }

    pub fn certificate(&self, name: &str) -> Result<Option<Issued>, String> {
        let path = self.file(name, CERTIFICATE);
        match path.try_exists() {
            Ok(false) => Ok(None),
            _ => Issued::load(&path, name).map(Some),
        }
    }

    /// The longest-lasting certificate from any authority, for use after `directory` has changed.
    pub fn any_certificate(&self, name: &str) -> Option<Issued> {
        let folders = fs::read_dir(self.0.parent()?).ok()?.flatten();
        let found = folders.filter_map(|folder| Self(folder.path()).certificate(name).ok()?);
        found.max_by_key(|certificate| certificate.validity.until)
    }

    /// Replaces the stored certificate, if the new one can be served at `now` or later.
    pub fn put_certificate(&self, name: &str, pem: &str, now: i64) -> Result<Issued, Rejected> {
        let file = self.file(name, CERTIFICATE);
        let draft = write_draft(&file, pem.as_bytes()).map_err(Rejected::Unwritten)?;
        let loaded =
            Issued::load(&draft.path, name).and_then(|new| match new.validity.until > now {
                true => Ok(new),
                false => Err("it has expired already; check this host's clock".into()),
            });
        let new = loaded
            .map_err(|why| Rejected::Unusable(format!("the new certificate is unusable: {why}")))?;
        replace(&file, draft).map_err(Rejected::Unwritten)?;
        Ok(Issued { file, ..new })
    }
}

pub enum Rejected {
    Unusable(String),
    Unwritten(String),
}

/// `None` if the file is missing or damaged.
pub fn read<T: DeserializeOwned>(path: &Path) -> Result<Option<T>, String> {
    if path.try_exists().is_ok_and(|exists| !exists) {
        return Ok(None);
    }
    let (text, file) = (config::read_text(path, MAX_FILE)?, path.display());
    if let Ok(Versioned {
        version,
        content: (),
    }) = serde_json::from_str(&text)
        && version > VERSION
    {
        return Err(format!(
            "{file} is of version {version}, from a later release; use that release, or remove \
             the file"
        ));
    }
    // The parser's message is left out, since it may quote a key.
    let parsed = serde_json::from_str::<Versioned<T>>(&text).ok();
    if parsed.is_none() {
        let kept = path.with_added_extension("damaged");
        fs::rename(path, &kept).map_err(|error| cannot("rename", path, &error))?;
        warn!(%file, kept = %kept.display(), "a damaged ACME file was set aside");
    }
    Ok(parsed.map(|parsed| parsed.content))
}

pub fn write(path: &Path, content: &impl Serialize) -> Result<(), String> {
    let version = VERSION;
    let text = serde_json::to_vec_pretty(&Versioned { version, content });
    let text = text.map_err(|error| cannot("write", path, &error.into()))?;
    replace(path, write_draft(path, &text)?)
}

fn write_draft(path: &Path, bytes: &[u8]) -> Result<Draft, String> {
    let folder = path.parent().map(create_folder).transpose();
    let written = folder.and_then(|_| Draft::write(path, bytes));
    Ok(written.map_err(|error| cannot("write", path, &error))?.0)
}

fn replace(path: &Path, draft: Draft) -> Result<(), String> {
    (draft.commit()).map_err(|error| cannot("replace", path, &error))
}

fn create_folder(path: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(path)
}

fn cannot(verb: &str, path: &Path, error: &io::Error) -> String {
    format!("cannot {verb} {}: {error}", path.display())
}
