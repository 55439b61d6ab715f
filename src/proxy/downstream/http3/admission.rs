//! Decides what becomes of a client's first packet: a connection, a Retry or a refusal.

use std::{
    cell::Cell,
    net::SocketAddr,
    panic::{AssertUnwindSafe, catch_unwind},
    rc::{Rc, Weak},
    sync::Arc,
    time::Duration,
};

use quinn_proto::{ConnectionId, Incoming, ServerConfig, Transmit};
use tokio::task::spawn_local;

use super::{
    connection, endpoint::Endpoint, handshake, link::Link, settings, transport::Transport,
};
use crate::{
    config::Listener,
    http::http3::Code,
    net::proxy_protocol::Ends,
    proxy::listener::{Client, ListenerState, Routes},
};

/// With this many handshakes under way on one socket, a client must first prove its address.
const RETRY_FROM: u32 = 64;
/// Past this many, the oldest handshake makes room.
const MOST_HANDSHAKES: usize = 1024;

pub struct Admission {
    endpoint: Rc<Endpoint>,
    address: SocketAddr,
    /// What `config` was made from.
    routes: Weak<Routes>,
    config: Option<Arc<ServerConfig>>,
    /// A ClientHello may fill several packets, which must count as one client.
    last_refused: Cell<Option<ConnectionId>>,
}

impl Admission {
    pub fn new(endpoint: Rc<Endpoint>, address: SocketAddr) -> Self {
        Self {
            endpoint,
            address,
            routes: Weak::new(),
            config: None,
            last_refused: Cell::new(None),
        }
    }

    /// Has new connections use the listener's newest certificates and limits.
    pub fn follow(&mut self, listener: &ListenerState) {
        let routes = listener.routes();
        if self.routes.as_ptr() != Rc::as_ptr(&routes) {
            self.routes = Rc::downgrade(&routes);
            self.config = settings::server(&routes, self.config.as_deref()).map(Arc::new);
            (self.endpoint.quic.borrow_mut()).set_server_config(self.config.clone());
        }
    }

    /// Gives the reply that it has written to `reply`, if any.
    pub fn admit(
        &self,
        incoming: Incoming,
        listener: &Rc<ListenerState>,
        now: Duration,
        reply: &mut Vec<u8>,
    ) -> Option<Transmit> {
        let (routes, mut quic) = (listener.routes(), self.endpoint.quic.borrow_mut());
        let ip = incoming.local_ip().unwrap_or(self.address.ip());
        let ends = Ends {
            client: incoming.remote_address(),
            called: SocketAddr::new(ip, self.address.port()),
        };
        let under_way = self.endpoint.handshakes.borrow().len();
        let is_validated = incoming.remote_address_validated();
        if !is_validated && under_way >= unvalidated_share(routes.config()) as usize {
            listener.tally().quic_retries.add(1);
            let retry = quic.retry(incoming, reply);
            return retry.map_err(|it| quic.ignore(it.into_incoming())).ok();
        }
        let id = Some(*incoming.orig_dst_cid());
        if id == self.last_refused.get() {
            return Some(quic.refuse(incoming, reply));
        }
        let client = match Client::admit_as(listener, ends, true) {
            Ok(client) => client,
            Err(why) => {
                listener.reject(why);
                self.last_refused.set(id);
                return Some(quic.refuse(incoming, reply));
            }
        };
        // This reads the ClientHello, and a panic there must end one connection and no more.
        let instant = self.endpoint.instant(now);
        let accept = AssertUnwindSafe(|| Box::new(quic.accept(incoming, instant, reply, None)));
        let (handle, connection) = match *catch_unwind(accept).ok()? {
            Ok(accepted) => accepted,
            Err(error) => {
                handshake::report(&client, handshake::explain(&client, &error.cause));
                return error.response;
            }
        };
        if under_way >= MOST_HANDSHAKES
            && let Some((_, oldest)) = self.endpoint.handshakes.borrow_mut().pop_first()
            && let Some(link) = self.endpoint.links.borrow().get(&oldest)
        {
            link.close(Code::H3_EXCESSIVE_LOAD);
        }
        listener.tally().quic_accepted.add(1);
        let link = Link::new(connection, listener.traffic.clone());
        let transport = Transport::new(self.endpoint.clone(), handle, link, now);
        spawn_local(connection::serve(transport, client));
        None
    }
}

/// How many handshakes may be under way for addresses that could be forged. They must not use up
/// a limit that real clients need.
fn unvalidated_share(listener: &Listener) -> u32 {
    let has_other_limit =
        listener.max_connection_rate.is_some() || listener.max_connections_per_client.is_some();
    match listener.max_connections {
        _ if has_other_limit => 0,
        Some(most) => (most / 64).min(RETRY_FROM),
        None => RETRY_FROM,
    }
}
