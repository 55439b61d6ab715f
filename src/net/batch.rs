//! A worker's small writes, gathered while its tasks run and then sent one after another.
//!
//! The calls are the same in number. But the kernel's send path and ours no longer push each other
//! out of the processor's caches, and a receiver is still awake when its next packet comes.

use std::{
    cell::RefCell,
    collections::HashMap,
    io::{self, IoSlice},
    ops::Range,
    os::fd::RawFd,
    task::{Context, Poll, Waker},
};

use bytes::Bytes;

use super::sys;

/// Bytes for one socket. More are not worth copying.
pub const SMALL: usize = 8 * 1024;
/// Sockets in a batch, which bounds how long the first of them waits.
const MOST: usize = 64;

thread_local!(static BATCH: RefCell<Batch> = RefCell::default());

/// What the kernel did not take.
pub enum Returned {
    Unsent(Bytes),
    Failed(io::Error),
}

/// What one socket has in the batch. Its owner takes it out before the socket closes.
struct Write {
    socket: RawFd,
    bytes: Range<usize>,
    owner: Waker,
}

/// Where a write was put. Once that has gone, the place may be another socket's.
#[derive(Clone, Copy)]
pub struct Place(u8);

#[derive(Default)]
pub struct Batch {
    bytes: Vec<u8>,
    writes: Vec<Option<Write>>,
    /// One entry at most for each open socket, until its owner has been woken and collects it.
    returned: HashMap<RawFd, Returned>,
    sender: Option<Waker>,
}

pub fn with<R>(work: impl FnOnce(&mut Batch) -> R) -> R {
    BATCH.with_borrow_mut(work)
}

/// The whole of the task that sends. A batch's first write wakes it, so it runs after the tasks
/// that are ready by then, and nothing waits for traffic that has yet to come.
pub fn poll_batch(cx: &Context<'_>) -> Poll<()> {
    with(|batch| {
        batch.sender.get_or_insert_with(|| cx.waker().clone());
        batch.send_all();
    });
    Poll::Pending
}

impl Batch {
    /// Gives `None` on a thread where no task sends.
    pub fn post(&mut self, socket: RawFd, parts: &[IoSlice<'_>], owner: &Waker) -> Option<Place> {
        let sender = self.sender.as_ref()?;
        match self.writes.len() {
            0 => sender.wake_by_ref(),
            MOST => self.send_all(),
            _ => {}
        }
        let (place, start) = (Place(self.writes.len() as u8), self.bytes.len());
        self.append(parts);
        self.writes.push(Some(Write {
            socket,
            bytes: start..self.bytes.len(),
            owner: owner.clone(),
        }));
        Some(place)
    }

    /// Adds `size` bytes to a waiting write, if it is the newest and has the room.
    pub fn extend(&mut self, place: Place, parts: &[IoSlice<'_>], size: usize) -> bool {
        let [Some(write)] = &mut self.writes[usize::from(place.0)..] else {
            return false;
        };
        let fits = write.bytes.len() + size <= SMALL;
        if fits {
            write.bytes.end += size;
            self.append(parts);
        }
        fits
    }

    /// Whether a socket's write is still waiting. If so, `owner` is woken should it come back.
    pub fn watch(&mut self, socket: RawFd, place: Place, owner: &Waker) -> bool {
        let write = self.find(socket, place).and_then(Option::as_mut);
        write.map(|write| write.owner.clone_from(owner)).is_some()
    }

    /// Sends a socket's write unless it has gone, and gives what came back of it. With
    /// `more_follows` the kernel holds the bytes for the next ones or the FIN, which saves a packet.
    pub fn settle(&mut self, socket: RawFd, place: Place, more_follows: bool) -> Option<Returned> {
        match self.find(socket, place).and_then(Option::take) {
            Some(write) => send(socket, &self.bytes[write.bytes], more_follows),
            None if self.returned.is_empty() => None,
            None => self.returned.remove(&socket),
        }
    }

    fn find(&mut self, socket: RawFd, place: Place) -> Option<&mut Option<Write>> {
        let slot = self.writes.get_mut(usize::from(place.0))?;
        (slot.as_ref()?.socket == socket).then_some(slot)
    }

    fn append(&mut self, parts: &[IoSlice<'_>]) {
        for part in parts {
            self.bytes.extend_from_slice(part);
        }
    }

    fn send_all(&mut self) {
        for write in self.writes.drain(..).flatten() {
            if let Some(returned) = send(write.socket, &self.bytes[write.bytes], false) {
                self.returned.insert(write.socket, returned);
                write.owner.wake();
            }
        }
        self.bytes.clear();
    }
}

fn send(socket: RawFd, bytes: &[u8], more_follows: bool) -> Option<Returned> {
    let sent = match sys::send(socket, bytes, more_follows) {
        Ok(sent) => sent,
        Err(error) if error.kind() == io::ErrorKind::WouldBlock => 0,
        Err(error) => return Some(Returned::Failed(error)),
    };
    (sent < bytes.len()).then(|| Returned::Unsent(Bytes::copy_from_slice(&bytes[sent..])))
}
