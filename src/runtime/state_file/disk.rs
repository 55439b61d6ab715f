//! The state file on the disk: its lock, and reading and replacing it. Every call may block.

use std::{
    fs::{self, File, TryLockError},
    io::{self, ErrorKind, Read},
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    thread,
    time::{Duration, Instant, SystemTime},
};

use jiff::Timestamp;

use crate::private_file::{self, Draft};

pub const MOST_BYTES: u64 = 256 << 20;

pub struct Disk {
    path: PathBuf,
    /// `FILE.lock`, since the file itself is replaced at each write.
    lock: Option<File>,
    /// The file as this process last wrote it.
    written: Option<File>,
}

impl Disk {
    /// Fails for a folder or a device, which must be neither replaced nor moved aside.
    pub fn new(path: &Path) -> io::Result<Self> {
        if fs::metadata(path).is_ok_and(|file| !file.is_file()) {
            return Err(io::Error::other("it is not a regular file"));
        }
        // A link stays a link, also one whose target is yet to be written.
        let target = || Some(path.parent()?.join(fs::read_link(path).ok()?));
        let path = path
            .canonicalize()
            .ok()
            .or_else(target)
            .unwrap_or(path.into());
        Ok(Self {
            path,
            lock: None,
            written: None,
        })
    }

    pub fn is_locked(&self) -> bool {
        self.lock.is_some()
    }

    /// False if another process has the lock for all of `patience`.
    pub fn lock(&mut self, patience: Duration) -> io::Result<bool> {
        self.path.parent().map(fs::create_dir_all).transpose()?;
        let file = private_file::options()
            .create(true)
            .open(self.beside("lock"))?;
        let start = Instant::now();
        loop {
            match file.try_lock() {
                Ok(()) => break,
                Err(TryLockError::Error(error)) => return Err(error),
                Err(TryLockError::WouldBlock) if start.elapsed() >= patience => return Ok(false),
                Err(TryLockError::WouldBlock) => thread::sleep(Duration::from_millis(2)),
            }
        }
        self.lock = Some(file);
        Ok(true)
    }

    pub fn unlock(&mut self) {
        // Closing would not be enough while a child that was just forked shares the descriptor.
        if let Some(file) = self.lock.take() {
            let _ = file.unlock();
        }
    }

    /// The bytes and their modification time, or `None` if there is no file.
    pub fn read(&self) -> io::Result<Option<(Vec<u8>, Timestamp)>> {
        let file = match File::open(&self.path) {
            Err(error)
                if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) =>
            {
                return Ok(None);
            }
            other => other?,
        };
        let (metadata, mut bytes) = (file.metadata()?, Vec::new());
        check_size(metadata.len())?;
        file.take(MOST_BYTES).read_to_end(&mut bytes)?;
        let modified = metadata.modified()?.try_into().unwrap_or_default();
        Ok(Some((bytes, modified)))
    }

    /// Gives the file's new path.
    pub fn move_aside(&self) -> io::Result<PathBuf> {
        let aside = self.beside("damaged");
        fs::rename(&self.path, &aside).map(|()| aside)
    }

    pub fn replace(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.written = None;
        check_size(bytes.len() as u64)?;
        let (draft, file) = Draft::write(&self.path, bytes)?;
        draft.commit()?;
        self.written = Some(file);
        Ok(())
    }

    /// Whether the file is still the one that this process last wrote.
    pub fn is_ours(&self) -> bool {
        let id = |file: fs::Metadata| (file.dev(), file.ino());
        let ours = self.written.as_ref().and_then(|it| it.metadata().ok());
        ours.is_some_and(|ours| fs::metadata(&self.path).is_ok_and(|it| id(it) == id(ours)))
    }

    /// Says that the process is alive and the file is current, without writing it again.
    pub fn touch(&self) -> io::Result<()> {
        match &self.written {
            Some(file) if self.is_ours() => file.set_modified(SystemTime::now()),
            _ => Err(io::Error::other("another program removed or replaced it")),
        }
    }

    fn beside(&self, ending: &str) -> PathBuf {
        self.path.with_added_extension(ending)
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        self.unlock();
    }
}

fn check_size(bytes: u64) -> io::Result<()> {
    match bytes <= MOST_BYTES {
        true => Ok(()),
        false => Err(io::Error::other(format!(
            "it is larger than {} MiB",
            MOST_BYTES >> 20
        ))),
    }
}
