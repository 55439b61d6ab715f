//! What a worker tells the task that serves a listening socket.

use std::{
    cell::{Cell, RefCell},
    net::SocketAddr,
    rc::Rc,
    task::{Context, Waker},
    time::Duration,
};

use super::state::ListenerState;

/// A reload may hand the socket to another listener.
pub struct ListenSocket {
    pub address: SocketAddr,
    listener: RefCell<Rc<ListenerState>>,
    /// Once it takes no new clients: when its UDP sessions end.
    closed: Cell<Option<Duration>>,
    waker: RefCell<Waker>,
}

impl ListenSocket {
    pub fn new(address: SocketAddr, listener: Rc<ListenerState>) -> Self {
        Self {
            address,
            listener: RefCell::new(listener),
            closed: Cell::new(None),
            waker: RefCell::new(Waker::noop().clone()),
        }
    }

    pub fn listener(&self) -> Rc<ListenerState> {
        self.listener.borrow().clone()
    }

    /// Its listener, and whether it still takes new clients. A change wakes the task.
    pub fn poll_listener(&self, cx: &Context<'_>) -> (Rc<ListenerState>, bool) {
        self.waker.borrow_mut().clone_from(cx.waker());
        (self.listener(), self.is_open())
    }

    pub fn is_open(&self) -> bool {
        self.closed.get().is_none()
    }

    pub fn deadline(&self) -> Option<Duration> {
        self.closed.get()
    }

    pub fn wake(&self) {
        self.waker.borrow().wake_by_ref();
    }

    pub fn reopen(&self, listener: Rc<ListenerState>) {
        self.listener.replace(listener);
        self.closed.set(None);
        self.wake();
    }

    pub fn close(&self, deadline: Duration) {
        self.closed.set(self.closed.get().or(Some(deadline)));
        self.wake();
    }
}
