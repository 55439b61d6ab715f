//! A client's TCP or QUIC connection, apart from its socket.

use std::{rc::Rc, time::Duration};

use super::{
    routes::within,
    state::{ConnectionSlot, ListenerState},
};
use crate::{
    clock,
    meter::Rejection,
    net::{
        budget::{self, Token},
        proxy_protocol::Ends,
    },
    proxy::{shortage, timer::Timer},
};

/// A stop waits this long for a new connection's first request, which is likely on its way.
pub const FIRST_BYTES: Duration = Duration::from_millis(500);

pub struct Client {
    pub slot: ConnectionSlot,
    pub ends: Ends,
    /// The port that it reached us on, which a PROXY header does not change.
    pub port: u16,
    pub accepted: Duration,
    pub timer: Timer,
    _token: Token,
}

impl Client {
    /// Counts a new connection in, if the listener's rules and limits let it.
    pub fn admit(listener: &Rc<ListenerState>, ends: Ends) -> Result<Self, Rejection> {
        let routes = listener.routes();
        let proxies = &routes.config().accept_proxy_protocol;
        Self::admit_as(listener, ends, !within(proxies, ends.client.ip()))
    }

    /// Unless `is_direct`, the rules by address wait for the PROXY header.
    pub fn admit_as(
        listener: &Rc<ListenerState>,
        ends: Ends,
        is_direct: bool,
    ) -> Result<Self, Rejection> {
        if is_direct && !listener.routes().allows(ends.client.ip()) {
            return Err(Rejection::Denied);
        }
        let Some(_token) = budget::for_client() else {
            shortage::report(&"too many open files");
            return Err(Rejection::Resources);
        };
        let accepted = clock::now();
        Ok(Self {
            slot: listener.enter(is_direct.then_some(ends.client), accepted)?,
            ends,
            port: ends.called.port(),
            accepted,
            timer: Timer::default(),
            _token,
        })
    }

    /// Counts in a connection that an old process admitted.
    pub fn adopt(
        listener: &Rc<ListenerState>,
        ends: Ends,
        port: u16,
        accepted: Duration,
        _token: Token,
    ) -> Self {
        Self {
            slot: listener.adopt(ends.client),
            ends,
            port,
            accepted,
            timer: Timer::default(),
            _token,
        }
    }

    pub fn listener(&self) -> &Rc<ListenerState> {
        &self.slot.listener
    }
}
