//! When the state is saved, and how long the control thread waits for that.

use std::{future::pending, path::Path, sync::Arc, time::Duration};

use jiff::Timestamp;
use tokio::{
    sync::{broadcast, oneshot, watch},
    time::{Instant, sleep_until, timeout},
};
use tracing::{info, warn};

use super::{
    contents::Contents,
    writer::{Found, Writer, report},
};
use crate::{
    clock,
    pool::{Event, EventBus},
    runtime::handle::Vitals,
};

const INTERVAL: Duration = Duration::from_secs(1);
/// The longest that a command, an upgrade or a stop waits for the disk.
const WRITE_PATIENCE: Duration = Duration::from_secs(2);
const READ_PATIENCE: Duration = Duration::from_secs(5);

pub struct Saver {
    event_bus: Arc<EventBus>,
    vitals: Arc<Vitals>,
    active: Option<Active>,
    /// The file passes to this process, or back to it, from the other side of an upgrade.
    is_heir: bool,
    /// A save is due although no pool has changed.
    is_due: bool,
    not_before: Instant,
}

struct Active {
    writer: Writer,
    tables: watch::Receiver<()>,
    /// A circuit may change without a new table.
    events: broadcast::Receiver<Arc<Event>>,
    /// The request that was last given up on.
    late: u64,
}

impl Saver {
    pub fn new(event_bus: Arc<EventBus>, vitals: Arc<Vitals>, upgraded: bool) -> Self {
        Self {
            event_bus,
            vitals,
            active: None,
            is_heir: upgraded,
            is_due: true,
            not_before: Instant::now(),
        }
    }

    /// At a start: takes the file, and gives what in it still holds.
    pub async fn load(&mut self, path: &Path) -> Option<Contents> {
        let file = path.display();
        let Ok(found) = timeout(READ_PATIENCE, self.open(path)?).await else {
            warn!(%file, "the state file was not read within {READ_PATIENCE:?}, and is not used");
            return None;
        };
        let (mut contents, last_alive) = found.ok()??;
        match contents.age(last_alive, Timestamp::now(), clock::now()) {
            true => info!(%file, "state restored"),
            false => info!(
                %file,
                last_alive = %format_args!("{last_alive:.0}"),
                "operators' changes restored; the saved health is too old to use"
            ),
        }
        Some(contents)
    }

    /// Makes `path` the file to write, whose present contents are not used.
    pub fn follow(&mut self, path: Option<&Path>) {
        self.is_due = false;
        if self.active.as_ref().map(|it| &*it.writer.path) != path {
            self.active = None;
            self.vitals.state_file_error.store(None);
            path.and_then(|path| self.open(path));
        }
        self.is_heir = false;
    }

    /// After a reload: the process that had the file may be gone.
    pub fn retry(&self) {
        if let Some(active) = &self.active {
            active.writer.ask(|requests| requests.retry = true);
        }
    }

    /// Waits until there is something to save, and it is time to. Cancel-safe.
    pub async fn due(&mut self) {
        if self.active.is_some() || self.is_due {
            sleep_until(self.not_before).await;
        }
        match &mut self.active {
            _ if self.is_due => {}
            None => pending().await,
            Some(active) => tokio::select! {
                _ = active.tables.changed() => {}
                _ = active.events.recv() => {}
                _ = active.writer.progress.wait_for(|it| it.failed) => {}
            },
        }
    }

    pub async fn save(&mut self, contents: impl FnOnce() -> Contents) {
        let Some(active) = &mut self.active else {
            return;
        };
        let start = Instant::now();
        active.tables.mark_unchanged();
        active.events = active.events.resubscribe();
        let contents = contents();
        let number = active.writer.ask(|it| it.write = Some(contents));
        if !active.wait_for(number).await {
            let cause = format!("a write takes more than {WRITE_PATIENCE:?}");
            report(&self.vitals, &active.writer.path, Some(cause));
        }
        // However large the pools or slow the disk, saving takes a tenth of the time at most.
        self.not_before = Instant::now() + (start.elapsed() * 9).max(INTERVAL);
    }

    /// Lets go of the file until the next [`follow`](Self::follow), which is then due.
    pub async fn release(&mut self) {
        let Some(Active { writer, late, .. }) = self.active.take() else {
            return;
        };
        let mut progress = writer.progress.clone();
        drop(writer);
        self.is_due = true;
        self.is_heir = true;
        if progress.borrow().done >= late {
            let _ = timeout(WRITE_PATIENCE, progress.wait_for(|_| false)).await;
        }
    }

    /// At a stop: gives a saver that writes only until a process that starts has taken the file.
    pub async fn hand_off(&mut self) -> Option<Self> {
        let mut active = self.active.take()?;
        let number = active.writer.ask(|it| it.is_stopping = true);
        active.wait_for(number).await;
        Some(Self {
            active: Some(active),
            is_due: false,
            not_before: self.not_before,
            ..Self::new(self.event_bus.clone(), self.vitals.clone(), false)
        })
    }

    pub fn is_writing(&self) -> bool {
        (self.active.as_ref()).is_some_and(|it| it.writer.progress.has_changed().is_ok())
    }

    fn open(&mut self, path: &Path) -> Option<oneshot::Receiver<Found>> {
        let started = Writer::start(path.into(), self.is_heir, self.vitals.clone());
        let failed = |error: std::io::Error| report(&self.vitals, path, Some(error.to_string()));
        let (writer, found) = started.map_err(failed).ok()?;
        self.active = Some(Active {
            writer,
            tables: self.event_bus.tables.subscribe(),
            events: self.event_bus.events.subscribe(),
            late: 0,
        });
        Some(found)
    }
}

impl Active {
    /// False if the request is not done in time. A disk that is still behind is not waited for again.
    async fn wait_for(&mut self, number: u64) -> bool {
        let progress = &mut self.writer.progress;
        let is_behind = progress.borrow().done < self.late;
        let done = progress.wait_for(|it| it.done >= number);
        let in_time = !is_behind && timeout(WRITE_PATIENCE, done).await.is_ok();
        if !in_time {
            self.late = number;
        }
        in_time
    }
}
