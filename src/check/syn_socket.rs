//! The raw sockets that `syn` probes share.

mod packet;
mod raw;

use std::{cell::RefCell, collections::HashMap, net::IpAddr, rc::Rc};

use tokio::task::{JoinHandle, spawn_local};

#[cfg(any(test, fuzzing))]
pub use self::packet::Reply;
use self::raw::Raw;
use super::{socket::Origin, verdict::Step};

/// The raw sockets, opened at first use.
#[derive(Default)]
pub struct Sockets(RefCell<HashMap<Origin, Served>>);

/// A socket and the task that sends and receives on it.
struct Served(Rc<Raw>, JoinHandle<()>);

impl Drop for Served {
    fn drop(&mut self) {
        self.1.abort();
    }
}

impl Sockets {
    /// A raw socket is shown every TCP packet of the host, so an unused one should not stay open.
    pub fn retain(&self, used: impl Fn(Option<IpAddr>) -> bool) {
        self.0.borrow_mut().retain(|origin, _| used(origin.source));
    }

    pub fn get(&self, origin: Origin) -> Step<Rc<Raw>> {
        if let Some(served) = self.0.borrow().get(&origin) {
            return Ok(served.0.clone());
        }
        self.0.borrow_mut().retain(|known, _| !known.is_stale());
        let raw = Rc::new(Raw::open(origin)?);
        let served = Served(raw.clone(), spawn_local(raw.clone().serve()));
        self.0.borrow_mut().insert(origin, served);
        Ok(raw)
    }
}
