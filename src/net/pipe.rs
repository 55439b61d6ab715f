//! Pipes for `splice`, lent to a stream only while bytes are in flight.

use std::{
    cell::RefCell,
    io,
    os::fd::OwnedFd,
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
    task::{Context, Poll, ready},
};

use rustix::pipe::{PipeFlags, SpliceFlags, fcntl_setpipe_size, pipe_with, splice};
use tokio::{
    io::{Interest, ReadBuf},
    net::TcpStream,
};

use super::budget::{self, Token};

const SIZE: usize = 1 << 20;
/// Together they stay within the 64 MiB of pipes that Linux grants a user by default.
const MOST: usize = 48;
const KEPT: usize = 8;

static OPEN: AtomicUsize = AtomicUsize::new(0);
thread_local!(static SPARE: RefCell<Vec<Pipe>> = const { RefCell::new(Vec::new()) });

pub struct Pipe {
    outlet: OwnedFd,
    inlet: OwnedFd,
    held: usize,
    _tokens: [Token; 2],
}

impl Pipe {
    fn borrow() -> Option<Self> {
        SPARE.with_borrow_mut(Vec::pop).or_else(Self::open)
    }

    fn open() -> Option<Self> {
        if OPEN.load(Relaxed) >= MOST {
            return None;
        }
        let _tokens = [budget::for_client()?, budget::for_client()?];
        let (outlet, inlet) = pipe_with(PipeFlags::CLOEXEC | PipeFlags::NONBLOCK).ok()?;
        // A smaller pipe only takes more calls.
        let _ = fcntl_setpipe_size(&inlet, SIZE);
        OPEN.fetch_add(1, Relaxed);
        Some(Self {
            outlet,
            inlet,
            held: 0,
            _tokens,
        })
    }

    pub fn give_back(self) {
        SPARE.with_borrow_mut(|spare| {
            if self.held == 0 && spare.len() < KEPT {
                spare.push(self);
            }
        });
    }

    pub fn close_spares() {
        SPARE.with_borrow_mut(Vec::clear);
    }

    pub fn is_empty(&self) -> bool {
        self.held == 0
    }

    /// Fills the empty pipe. `WouldBlock` leaves the stream's readiness alone: `splice` also says
    /// that at urgent data, which only a read gets past.
    fn fill(&mut self, from: &TcpStream, most: usize) -> io::Result<usize> {
        self.held = splice(from, None, &self.inlet, None, most, SpliceFlags::NONBLOCK)?;
        Ok(self.held)
    }

    /// Borrows a pipe and fills it with up to `most` bytes, whose number it gives. With `None` the
    /// caller must read: there is no pipe, or the stream is at its end or at urgent data.
    pub fn poll_fill(
        cx: &mut Context<'_>,
        from: &TcpStream,
        most: u64,
    ) -> Poll<io::Result<Option<(Self, usize)>>> {
        ready!(from.poll_read_ready(cx))?;
        for _ in 0..2 {
            let Some(mut pipe) = Self::borrow() else {
                break;
            };
            match pipe.fill(from, most.min(SIZE as u64) as usize) {
                Ok(count @ 1..) => return Poll::Ready(Ok(Some((pipe, count)))),
                Err(error) if error.kind() != io::ErrorKind::WouldBlock => {
                    return Poll::Ready(Err(error));
                }
                _ => pipe.give_back(),
            }
            // Usually there is nothing more yet. A read would copy whatever has just come.
            ready!(from.poll_peek(cx, &mut ReadBuf::new(&mut [0])))?;
        }
        Poll::Ready(Ok(None))
    }

    /// Appends all that it holds to `bytes`.
    pub fn empty_into(mut self, bytes: &mut Vec<u8>) -> io::Result<()> {
        bytes.reserve_exact(self.held);
        while self.held > 0 {
            match rustix::io::read(&self.outlet, rustix::buffer::spare_capacity(bytes))? {
                0 => return Err(io::ErrorKind::UnexpectedEof.into()),
                count => self.held -= count,
            }
        }
        self.give_back();
        Ok(())
    }

    pub(super) fn drain(&mut self, to: &TcpStream) -> io::Result<usize> {
        let send = || {
            Ok(splice(
                &self.outlet,
                None,
                to,
                None,
                self.held,
                SpliceFlags::NONBLOCK,
            )?)
        };
        let sent = to.try_io(Interest::WRITABLE, send)?;
        self.held -= sent;
        Ok(sent)
    }
}

impl Drop for Pipe {
    fn drop(&mut self) {
        OPEN.fetch_sub(1, Relaxed);
    }
}
