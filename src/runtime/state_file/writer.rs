//! The thread that does all of the state file's I/O, so that a slow disk holds up nothing else.

use std::{
    io,
    path::PathBuf,
    sync::{Arc, Condvar, Mutex, PoisonError},
    thread,
    time::Duration,
};

use jiff::Timestamp;
use tokio::sync::{oneshot, watch};
use tracing::{info, warn};

use super::{contents::Contents, disk::Disk};
use crate::{meter::lock, runtime::handle::Vitals};

const HEARTBEAT: Duration = Duration::from_secs(1);
/// A process that was just killed, or is stopping, lets go of the lock within this time.
const LOCK_PATIENCE: Duration = Duration::from_secs(1);
const IN_USE: &str = "another evenkeel is using it; give each its own state_file, then reload";

/// The file's contents, and when their writer was last alive.
pub type Found = Option<(Contents, Timestamp)>;

/// What the thread is asked to do. Newer contents replace those that it has not begun to write.
#[derive(Default)]
pub struct Requests {
    pub write: Option<Contents>,
    /// Counts the requests.
    number: u64,
    /// Lets it try again for a file that another process had.
    pub retry: bool,
    /// From now on a process that starts may take the file.
    pub is_stopping: bool,
    end: bool,
}

#[derive(Clone, Copy, Default)]
pub struct Progress {
    /// The number of the latest request that was dealt with.
    pub done: u64,
    /// The file is out of date, and another write may help.
    pub failed: bool,
}

/// Dropping it ends the thread, which then lets go of the file and closes `progress`.
pub struct Writer {
    pub path: PathBuf,
    pub progress: watch::Receiver<Progress>,
    requests: Arc<(Mutex<Requests>, Condvar)>,
}

impl Writer {
    /// With `is_heir` the file is this process's by right, and it never gives up on the lock.
    pub fn start(
        path: PathBuf,
        is_heir: bool,
        vitals: Arc<Vitals>,
    ) -> io::Result<(Self, oneshot::Receiver<Found>)> {
        let (progress_sender, progress) = watch::channel(Progress::default());
        let (found_sender, found) = oneshot::channel();
        let writer = Self {
            path: path.clone(),
            progress,
            requests: Arc::default(),
        };
        let task = Task {
            path,
            disk: None,
            is_heir,
            gave_up: false,
            requests: writer.requests.clone(),
            progress: progress_sender,
            vitals,
        };
        let builder = thread::Builder::new().name("state-file".into());
        builder.spawn(move || task.run(found_sender))?;
        Ok((writer, found))
    }

    /// Gives the number that `progress` reaches once this is done.
    pub fn ask(&self, change: impl FnOnce(&mut Requests)) -> u64 {
        let mut requests = lock(&self.requests.0);
        change(&mut requests);
        requests.number += 1;
        self.requests.1.notify_one();
        requests.number
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        self.ask(|requests| requests.end = true);
    }
}

/// Logs the start and the end of trouble, and shows it in the API meanwhile.
pub fn report(vitals: &Vitals, path: &std::path::Path, trouble: Option<String>) {
    let file = path.display();
    let message = trouble.as_ref().map(|cause| format!("{file}: {cause}"));
    let before = vitals.state_file_error.swap(message.map(Arc::new));
    match (before, trouble) {
        (None, Some(cause)) => warn!(%file, cause, "cannot save the state; serving goes on"),
        (Some(_), None) => info!(%file, "the state is saved again"),
        _ => {}
    }
}

struct Task {
    path: PathBuf,
    /// Locked, unless the process is stopping. Declared before `progress`, whose end means that
    /// the lock is free.
    disk: Option<Disk>,
    is_heir: bool,
    /// Trying on would take the file from its owner in the middle of that one's next upgrade.
    gave_up: bool,
    requests: Arc<(Mutex<Requests>, Condvar)>,
    progress: watch::Sender<Progress>,
    vitals: Arc<Vitals>,
}

impl Task {
    fn run(mut self, found: oneshot::Sender<Found>) {
        let mut contents = None;
        // If this fails, so does the first write, which reports it.
        let _ = self.acquire(LOCK_PATIENCE, &mut contents);
        let _ = found.send(contents);
        // Whether the file holds the latest contents.
        let mut is_current = false;
        loop {
            let requests = self.next_requests();
            if requests.end {
                return;
            }
            self.gave_up &= !requests.retry;
            if requests.is_stopping && !self.keep_while_stopping() {
                return;
            }
            let outcome = match (&requests.write, &self.disk) {
                (Some(contents), _) => Some(self.write(contents)),
                (None, Some(disk)) if is_current => Some(disk.touch()),
                _ => None,
            };
            if let Some(disk) = self.disk.as_mut().filter(|_| requests.is_stopping) {
                disk.unlock();
            }
            let mut progress = *self.progress.borrow();
            if let Some(outcome) = outcome {
                is_current = outcome.is_ok();
                progress.failed = !is_current && !self.gave_up;
                let later = lock(&self.requests.0);
                if !later.end && (outcome.is_err() || later.write.is_none()) {
                    let trouble = outcome.err().map(|error| error.to_string());
                    report(&self.vitals, &self.path, trouble);
                }
            }
            progress.done = requests.number;
            self.progress.send_replace(progress);
        }
    }

    fn next_requests(&self) -> Requests {
        let (done, (requests, wake)) = (self.progress.borrow().done, &*self.requests);
        let waited = wake.wait_timeout_while(lock(requests), HEARTBEAT, |it| it.number == done);
        let (mut requests, _) = waited.unwrap_or_else(PoisonError::into_inner);
        Requests {
            write: requests.write.take(),
            retry: std::mem::take(&mut requests.retry),
            ..*requests
        }
    }

    /// Takes the lock for one step, unless a newer process has taken the file.
    fn keep_while_stopping(&mut self) -> bool {
        self.disk.as_mut().is_some_and(|disk| {
            (disk.is_locked() || disk.lock(Duration::ZERO).unwrap_or(false)) && disk.is_ours()
        })
    }

    fn write(&mut self, contents: &Contents) -> io::Result<()> {
        let disk = self.acquire(Duration::ZERO, &mut None)?;
        disk.replace(&serde_json::to_vec(contents)?)
    }

    /// Takes the file for this process if it has not yet, and gives what was in it to `found`.
    fn acquire(&mut self, patience: Duration, found: &mut Found) -> io::Result<&mut Disk> {
        let disk = match self.disk.take() {
            Some(disk) => disk,
            None => self.open(patience, found)?,
        };
        Ok(self.disk.insert(disk))
    }

    fn open(&mut self, patience: Duration, found: &mut Found) -> io::Result<Disk> {
        if self.gave_up {
            return Err(io::Error::other(IN_USE));
        }
        let mut disk = Disk::new(&self.path)?;
        let locked = disk.lock(patience);
        if let Ok(false) = locked {
            self.gave_up = !self.is_heir;
            return Err(io::Error::other(IN_USE));
        }
        // A disk that takes no lock file, being full or read-only, can still be read.
        let parse = |(bytes, alive): (Vec<u8>, _)| Ok((Contents::parse(&bytes)?, alive));
        let read = disk.read().map_err(|error| error.to_string());
        match read.and_then(|file| file.map(parse).transpose()) {
            Ok(contents) => *found = contents,
            Err(cause) => {
                let aside = locked.and_then(|_| disk.move_aside()).map_err(|error| {
                    io::Error::other(format!("{cause}, and it cannot be moved aside: {error}"))
                })?;
                let (file, kept_as) = (self.path.display(), aside.display());
                warn!(%file, cause, %kept_as, "the state file is damaged, and is not used");
                return Ok(disk);
            }
        }
        locked.map(|_| disk)
    }
}
