//! Tells the newest process what an old one still holds. Later releases must keep to this.
//!
//! Each old process has a file in memory, which later upgrades hand on. It holds a POSIX lock on the
//! file, which shows that it lives and gives its PID. The file's first line is JSON, and its second
//! is the hash of the first, by which a reader knows that it did not meet a write.

use std::{collections::BTreeMap, fs::File, io, os::unix::fs::FileExt, sync::Arc};

use rustix::{
    fs::{FlockOperation, MemfdFlags, fcntl_lock, memfd_create},
    process::{FlockType, fcntl_getlk},
};
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use super::pools::Pools;
use crate::{pool::ServerKey, proxy::Frontend};

const MAX_BYTES: u64 = 64 << 20;

#[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Counts {
    /// How far the process had followed the notices before it counted. `None` while it accepts.
    pub notices_read: Option<u64>,
    pub listeners: BTreeMap<String, u64>,
    pub servers: Vec<(ServerKey, u64)>,
}

impl Counts {
    pub fn of(pools: &Pools, frontends: &BTreeMap<String, Arc<Frontend>>) -> Self {
        let open = |it: &Arc<Frontend>| (it.name.clone(), it.meter.open_in_workers());
        let pools = pools.by_name().values();
        Self {
            notices_read: None,
            listeners: frontends.values().map(open).collect(),
            servers: pools.flat_map(|pool| pool.active_servers()).collect(),
        }
    }
}

pub struct Census {
    pub file: Arc<File>,
    /// The latest that were written or read.
    pub counts: Counts,
    hash: u64,
}

impl Census {
    /// This process's own.
    pub fn create(counts: Counts) -> io::Result<Self> {
        let file = memfd_create("evenkeel-census", MemfdFlags::CLOEXEC)?;
        fcntl_lock(&file, FlockOperation::NonBlockingLockExclusive)?;
        let mut census = Self::open(Arc::new(file.into()));
        census.write(counts);
        Ok(census)
    }

    pub fn open(file: Arc<File>) -> Self {
        let (counts, hash) = Default::default();
        Self { file, counts, hash }
    }

    /// That of another process, while it lives.
    pub fn pid(&self) -> Option<u32> {
        let lock = fcntl_getlk(&*self.file, &FlockType::WriteLock.into()).ok()??;
        Some(lock.pid?.as_raw_nonzero().get() as u32)
    }

    /// After a failure the next call tries again.
    pub fn write(&mut self, counts: Counts) {
        if counts != self.counts
            && let Ok(line) = serde_json::to_string(&counts)
            && let text = format!("{line}\n{}\n", xxh3_64(line.as_bytes()))
            && self.file.write_all_at(text.as_bytes(), 0).is_ok()
        {
            let _ = self.file.set_len(text.len() as u64);
            self.counts = counts;
        }
    }

    /// Says whether the counts have changed.
    pub fn read(&mut self) -> bool {
        self.read_if_changed().is_some()
    }

    fn read_if_changed(&mut self) -> Option<()> {
        let mut bytes = vec![0; self.file.metadata().ok()?.len().min(MAX_BYTES) as usize];
        self.file.read_exact_at(&mut bytes, 0).ok()?;
        let mut lines = bytes.split(|&byte| byte == b'\n');
        let (line, written) = (lines.next()?, lines.next()?);
        let hash = xxh3_64(line);
        (hash != self.hash && written == hash.to_string().as_bytes()).then_some(())?;
        (self.counts, self.hash) = (serde_json::from_slice(line).ok()?, hash);
        Some(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reader_keeps_the_last_whole_counts() {
        let counts = |open| Counts {
            listeners: [("web".into(), open)].into(),
            ..Counts::default()
        };
        let mut writer = Census::create(counts(1000)).unwrap();
        let mut reader = Census::open(writer.file.clone());
        assert!(reader.read() && !reader.read());
        let digit = r#"{"notices_read":null,"listeners":{"web":"#.len() as u64;
        writer.file.write_all_at(b"7", digit).unwrap();
        assert!(!reader.read());
        assert_eq!(reader.counts, counts(1000));
        writer.write(counts(2));
        assert!(reader.read());
        assert_eq!(reader.counts, counts(2));
    }
}
