//! Files that are closed to other users, and replaced in one step.

use std::{
    fs::{self, File, OpenOptions},
    io::{self, Write},
    os::unix::fs::OpenOptionsExt,
    path::{Path, PathBuf},
};

/// For writing. It follows no link, and waits for no pipe's reader.
pub fn options() -> OpenOptions {
    let mut options = File::options();
    options.write(true).mode(0o600);
    options.custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK);
    options
}

/// A file's next content, on disk beside it. It is removed if it is dropped uncommitted.
///
/// A crash or a power cut at any moment leaves the file with either its old bytes or the new ones.
pub struct Draft {
    pub path: PathBuf,
    target: PathBuf,
}

impl Draft {
    /// Also gives the open file.
    pub fn write(target: &Path, bytes: &[u8]) -> io::Result<(Self, File)> {
        let (path, target) = (target.with_added_extension("new"), target.to_owned());
        let _ = fs::remove_file(&path);
        let mut file = options().create_new(true).open(&path)?;
        let draft = Self { path, target };
        file.write_all(bytes)?;
        file.sync_all()?;
        Ok((draft, file))
    }

    pub fn commit(self) -> io::Result<()> {
        fs::rename(&self.path, &self.target)?;
        // Some file systems cannot sync a folder, and the file is in place either way.
        let _ = self.target.parent().map(|it| File::open(it)?.sync_all());
        Ok(())
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}
