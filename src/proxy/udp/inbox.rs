//! The room in which a worker receives a batch of datagrams.

use std::cell::RefCell;

use crate::net::Inbox;

pub fn with_inbox<R>(work: impl FnOnce(&mut Inbox) -> R) -> R {
    thread_local!(static INBOX: RefCell<Box<Inbox>> = RefCell::new(Inbox::new()));
    INBOX.with_borrow_mut(|inbox| work(inbox))
}
