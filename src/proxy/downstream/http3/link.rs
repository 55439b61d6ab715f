//! One QUIC connection, as the tasks of its socket, of itself and of its requests share it.

use std::{
    cell::{Cell, RefCell},
    collections::{BTreeMap, VecDeque},
    rc::Rc,
    slice,
    task::{Poll, Waker},
};

use bytes::Bytes;
use quinn_proto::{Connection, ConnectionEvent, StreamId, VarInt, WriteError};

use crate::{
    http::http3::Code,
    proxy::stream::{SinkClosed, Traffic},
};

pub struct Link {
    pub quic: RefCell<Connection>,
    /// Packets since the connection's last turn, which comes before the socket's next one.
    pub received: RefCell<VecDeque<ConnectionEvent>>,
    /// The connection's task.
    pub task: RefCell<Waker>,
    /// A stream has left something to send.
    pub has_output: Cell<bool>,
    /// The request streams that have a task.
    pub streams: RefCell<BTreeMap<StreamId, StreamState>>,
    pub traffic: Rc<Traffic>,
    /// Why the connection is to close, or has.
    closed: Cell<Option<Code>>,
    writes: Cell<u64>,
}

#[derive(Default)]
pub struct StreamState {
    pub task: Option<Waker>,
    /// The client wants no more of the response.
    pub is_stopped: bool,
    /// Which of the connection's writes was this stream's last.
    last_write: u64,
}

pub fn number(code: Code) -> VarInt {
    VarInt::from_u32(code.value() as u32)
}

impl Link {
    pub fn new(quic: Connection, traffic: Rc<Traffic>) -> Self {
        Self {
            quic: RefCell::new(quic),
            received: RefCell::default(),
            task: RefCell::new(Waker::noop().clone()),
            has_output: Cell::new(false),
            streams: RefCell::default(),
            traffic,
            closed: Cell::new(None),
            writes: Cell::new(0),
        }
    }

    pub fn wake(&self) {
        self.task.borrow().wake_by_ref();
    }

    /// Has the connection's task send what a stream has queued.
    pub fn send_soon(&self) {
        if !self.has_output.replace(true) {
            self.wake();
        }
    }

    /// The first code is the one that the client is told.
    pub fn close(&self, code: Code) {
        if self.closed.get().is_none() {
            self.closed.set(Some(code));
            self.wake();
            self.streams.borrow().values().for_each(StreamState::wake);
        }
    }

    pub fn closed(&self) -> Option<Code> {
        self.closed.get()
    }

    pub fn wake_stream(&self, id: StreamId) {
        self.streams.borrow().get(&id).inspect(|it| it.wake());
    }

    /// The first to run may take all the room, so it is the one that has waited longest.
    pub fn wake_writers(&self, mut ids: Vec<StreamId>) {
        ids.sort_by_key(|id| self.streams.borrow().get(id).map(|it| it.last_write));
        ids.into_iter().for_each(|id| self.wake_stream(id));
    }

    /// Takes from `bytes` what the windows admit, and is ready once that was all.
    pub fn write(&self, id: StreamId, bytes: &mut Bytes) -> Poll<Result<(), SinkClosed>> {
        let mut quic = self.quic.borrow_mut();
        while !bytes.is_empty() {
            let written = match quic.send_stream(id).write_chunks(slice::from_mut(bytes)) {
                Ok(written) => written.bytes,
                Err(WriteError::Blocked) => return Poll::Pending,
                Err(_) => return Poll::Ready(Err(SinkClosed)),
            };
            self.traffic.tally().bytes_out.add(written as u64);
            self.writes.set(self.writes.get() + 1);
            if let Some(stream) = self.streams.borrow_mut().get_mut(&id) {
                stream.last_write = self.writes.get();
            }
            self.send_soon();
        }
        Poll::Ready(Ok(()))
    }

    /// Ends our side of a stream early. Nothing happens if it is over already.
    pub fn reset(&self, id: StreamId, code: Code) {
        let _ = self.quic.borrow_mut().send_stream(id).reset(number(code));
        self.send_soon();
    }

    /// Asks the client to end its side.
    pub fn stop(&self, id: StreamId, code: Code) {
        let _ = self.quic.borrow_mut().recv_stream(id).stop(number(code));
        self.send_soon();
    }
}

impl StreamState {
    fn wake(&self) {
        self.task.iter().for_each(Waker::wake_by_ref);
    }
}
