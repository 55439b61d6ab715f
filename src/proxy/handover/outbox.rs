//! An old process's side: each worker's connections that wait to move, and the tasks that send them.

use std::{
    cell::{Cell, RefCell},
    collections::VecDeque,
    io,
    os::{fd::RawFd, unix::net::UnixStream},
    rc::Rc,
    sync::Arc,
    time::Duration,
};

use tokio::{
    sync::{Notify, mpsc, oneshot},
    task::spawn_local,
    time::{sleep, timeout},
};

use super::{
    batch::{Batch, MAX_CONNECTIONS, Saved},
    link::{Sender, Verdict},
};
use crate::{
    clock,
    net::episode,
    proxy::listener::{Client, Phase},
};

/// Batches that a worker has under way. More would lengthen each one's pause.
const SENDERS: usize = 4;
/// The wait for a greeting before the handover counts as stalled, and for a batch's verdicts.
const PATIENCE: Duration = Duration::from_secs(2);
/// Failures in a row that count as a stall. One is usual when another upgrade follows.
const STALLED: u32 = 2 * SENDERS as u32;

thread_local!(static OUTBOX: Rc<Outbox> = Rc::default());

#[derive(Default)]
struct Outbox {
    is_open: Cell<bool>,
    /// A connection has one live entry at most.
    queue: RefCell<VecDeque<oneshot::Sender<Turn>>>,
    queued: Notify,
    under_way: Cell<usize>,
    failures: Cell<u32>,
}

/// Gives the connection its turn, or an error once nothing moves any more. Poll it before any other
/// work, and drop it when the connection cannot stop: its whole batch waits for it.
pub type Ticket = oneshot::Receiver<Turn>;

/// A place in a batch.
pub struct Turn {
    batch: Rc<RefCell<Batch>>,
    waiting: mpsc::Sender<oneshot::Sender<Verdict>>,
}

impl Turn {
    pub fn has_room(&self) -> bool {
        !self.batch.borrow().is_full()
    }

    /// The caller keeps its sockets open, and does nothing with them, until this returns.
    pub async fn offer(self, saved: Saved, sockets: &[RawFd], unsent: [&[u8]; 2]) -> Verdict {
        let (sender, verdict) = oneshot::channel();
        match self.waiting.try_reserve() {
            Ok(place) if self.batch.borrow_mut().add(saved, sockets, unsent).is_ok() => {
                place.send(sender);
            }
            _ => return Verdict::Refused,
        }
        drop(self);
        verdict.await.unwrap_or(Verdict::Later)
    }
}

/// Starts to send this worker's connections to the process that reads `rendezvous`.
pub fn open(rendezvous: Arc<UnixStream>) {
    let outbox = OUTBOX.with(Rc::clone);
    outbox.is_open.set(true);
    for _ in 0..SENDERS {
        spawn_local(outbox.clone().send_batches(rendezvous.clone()));
    }
}

/// The connections that have not had their turn stay.
pub fn close() {
    OUTBOX.with(|outbox| outbox.close());
}

/// Whether this client should move, if it is of a kind that can.
pub fn wants(client: &Client) -> bool {
    client.listener().phase() == Phase::HandedOver && OUTBOX.with(|it| it.is_open.get())
}

pub fn is_stalled() -> bool {
    OUTBOX.with(|outbox| outbox.failures.get() >= STALLED)
}

/// Whether connections are on their way, and getting there.
pub fn is_busy() -> bool {
    !is_stalled() && OUTBOX.with(|it| it.under_way.get() > 0 || it.has_queued())
}

/// A connection that will move soon. While this lives, it counts as on its way.
pub struct Postponed(Rc<Outbox>);

pub fn postpone() -> Postponed {
    let outbox = OUTBOX.with(Rc::clone);
    outbox.under_way.update(|count| count + 1);
    Postponed(outbox)
}

impl Drop for Postponed {
    fn drop(&mut self) {
        self.0.under_way.update(|count| count - 1);
    }
}

/// A connection that `is_waiting` does no work until its turn, so it goes first.
pub fn queue(is_waiting: bool) -> Ticket {
    let (sender, ticket) = oneshot::channel();
    OUTBOX.with(|outbox| {
        match (outbox.is_open.get(), is_waiting) {
            (false, _) => {}
            (true, true) => outbox.queue.borrow_mut().push_front(sender),
            (true, false) => outbox.queue.borrow_mut().push_back(sender),
        }
        outbox.queued.notify_waiters();
    });
    ticket
}

impl Outbox {
    fn close(&self) {
        self.is_open.set(false);
        self.queue.take();
    }

    fn has_queued(&self) -> bool {
        let mut queue = self.queue.borrow_mut();
        while queue.pop_front_if(|entry| entry.is_closed()).is_some() {}
        !queue.is_empty()
    }

    async fn wait_for_queued(&self) {
        while !self.has_queued() {
            self.queued.notified().await;
        }
    }

    async fn send_batches(self: Rc<Self>, rendezvous: Arc<UnixStream>) {
        loop {
            self.wait_for_queued().await;
            let sent = match Sender::call(&rendezvous) {
                Ok(link) => self.send_batch(link).await,
                Err(error) if error.kind() == io::ErrorKind::BrokenPipe => return self.close(),
                Err(error) => Err(error),
            };
            match sent {
                Ok(()) => self.failures.set(0),
                Err(error) => {
                    let failures = self.failures.get().saturating_add(1);
                    self.note_failures(failures, &error);
                    let doublings = (failures / SENDERS as u32).min(9);
                    sleep(Duration::from_millis(10 << doublings)).await;
                }
            }
        }
    }

    fn note_failures(&self, failures: u32, cause: &dyn std::fmt::Display) {
        self.failures.set(self.failures.get().max(failures));
        if failures >= STALLED && episode::begins("handover", clock::now()) {
            tracing::warn!(%cause, "connections are not moving to the new process; they go on here");
        }
    }

    async fn send_batch(&self, mut link: Sender) -> io::Result<()> {
        match timeout(PATIENCE, link.greeted()).await {
            Ok(greeted) => greeted?,
            Err(_) => {
                self.note_failures(STALLED, &"it does not respond");
                link.greeted().await?;
            }
        }
        // Another sender may have taken them all, and a busy client is queued only for a moment.
        if timeout(PATIENCE, self.wait_for_queued()).await.is_err() {
            return Ok(());
        }
        self.under_way.update(|count| count + 1);
        let (batch, waiting) = self.gather().await;
        let sent = match waiting.is_empty() {
            true => Ok(()),
            false => deliver(link, &batch, waiting).await,
        };
        self.under_way.update(|count| count - 1);
        sent
    }

    /// Gives the next connections their turn, and waits until each has used it or dropped it.
    async fn gather(&self) -> (Batch, Vec<oneshot::Sender<Verdict>>) {
        let batch = Rc::<RefCell<Batch>>::default();
        let (sender, mut offers) = mpsc::channel(MAX_CONNECTIONS);
        for _ in 0..MAX_CONNECTIONS {
            if self.has_queued()
                && let Some(entry) = self.queue.borrow_mut().pop_front()
            {
                let (batch, waiting) = (batch.clone(), sender.clone());
                let _ = entry.send(Turn { batch, waiting });
            }
        }
        drop(sender);
        let mut waiting = Vec::new();
        while offers.recv_many(&mut waiting, MAX_CONNECTIONS).await > 0 {}
        (batch.take(), waiting)
    }
}

async fn deliver(
    link: Sender,
    batch: &Batch,
    waiting: Vec<oneshot::Sender<Verdict>>,
) -> io::Result<()> {
    link.send(batch)?;
    let verdicts = link.verdicts(waiting.len(), PATIENCE).await;
    for (connection, verdict) in waiting.into_iter().zip(&verdicts) {
        let _ = connection.send(*verdict);
    }
    match verdicts.contains(&Verdict::Later) {
        true => Err(io::Error::other(
            "it is out of open files, is stopping, or does not respond",
        )),
        false => Ok(()),
    }
}
