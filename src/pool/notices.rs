//! Tells the processes that upgrades have replaced which connections to end, and when to stop.
//!
//! They no longer probe, but may hold connections to a server that gets no traffic. All share one file in
//! memory, which each upgrade hands on: the newest appends a line of JSON, and the others read it.
//! Later releases must keep to this.

use std::{
    fs::File,
    io::{self, Write},
    os::unix::fs::FileExt,
    sync::Arc,
    time::Duration,
};

use rustix::fs::{MemfdFlags, OFlags, fcntl_setfl, memfd_create};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use crate::health::primary::Address;

/// At this size the file starts afresh.
const MOST_BYTES: u64 = 1 << 20;

/// A server as another process finds it, although it or its pool may have been renamed there.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct ServerKey {
    pub(super) pool: Arc<str>,
    pub(super) pool_id: u64,
    pub(super) name: Arc<str>,
    pub(super) address: Address,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct Notice {
    pub pool: Arc<str>,
    pub pool_id: Option<u64>,
    pub address: Address,
    /// True: every other server's connections end. False: this one's do.
    pub is_primary: bool,
}

/// One line. A process skips the kinds that it does not know.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
pub enum Message {
    Close(Notice),
    /// An operator or the file has drained or enabled the server.
    Drain {
        drain: ServerKey,
        drained: bool,
        /// A reload may bring servers that old processes do not know, so they keep their last one.
        #[serde(default)]
        by_file: bool,
    },
    /// The server has left its pool, and its connections end at this reading of the clock.
    Removed {
        removed: ServerKey,
        cut_at: Duration,
    },
    /// This process resets its connections and exits.
    End {
        end_pid: u32,
    },
    /// The access log has been rotated.
    ReopenLogs {
        reopen_logs: bool,
    },
    /// The newest process is stopping, and so do all.
    Stop {
        stop: bool,
    },
}

#[derive(Clone)]
pub struct Notices(pub Arc<File>);

impl Notices {
    pub fn create() -> io::Result<Self> {
        let file = memfd_create("evenkeel-notices", MemfdFlags::CLOEXEC)?;
        fcntl_setfl(&file, OFlags::APPEND)?;
        Ok(Self(Arc::new(file.into())))
    }

    /// Where the next notice will be.
    pub fn end(&self) -> u64 {
        self.0.metadata().map_or(0, |file| file.len())
    }

    pub fn write(&self, notice: &impl Serialize) -> io::Result<()> {
        if self.end() > MOST_BYTES {
            self.0.set_len(0)?;
        }
        let mut line = serde_json::to_vec(notice)?;
        line.push(b'\n');
        (&*self.0).write_all(&line)
    }

    /// The notices from `offset` on, which moves past them.
    pub fn read<T: DeserializeOwned>(&self, offset: &mut u64) -> Vec<T> {
        let end = self.end();
        if end < *offset {
            *offset = 0;
        }
        let mut bytes = vec![0; (end - *offset).min(MOST_BYTES) as usize];
        let length = self.0.read_at(&mut bytes, *offset).unwrap_or(0);
        let lines = bytes[..length].split_inclusive(|&byte| byte == b'\n');
        let whole = lines.filter(|line| line.ends_with(b"\n"));
        let counted = whole.inspect(|line| *offset += line.len() as u64);
        counted.flat_map(serde_json::from_slice).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reader_gets_each_later_notice_once_even_when_the_file_starts_afresh() {
        let notice = |pool: &str| Notice {
            pool: pool.into(),
            pool_id: None,
            address: ([127, 0, 0, 1].into(), Some(5432), None),
            is_primary: true,
        };
        let notices = Notices::create().unwrap();
        notices
            .write(&notice(&"x".repeat(MOST_BYTES as usize)))
            .unwrap();
        let mut offset = notices.end();
        for pool in ["a", "b"] {
            notices.write(&notice(pool)).unwrap();
            assert_eq!(notices.read::<Notice>(&mut offset), [notice(pool)]);
        }
        let released = br#"{"pool":"c","address":["127.0.0.1",5432,null],"is_primary":true}"#;
        (&*notices.0).write_all(released).unwrap();
        assert_eq!(notices.read::<Notice>(&mut offset), []);
        (&*notices.0).write_all(b"\n").unwrap();
        assert_eq!(
            notices.read::<Message>(&mut offset),
            [Message::Close(notice("c"))]
        );
    }
}
