//! The sessions of one listening socket: each is a client, and its flows to servers.

use std::{
    cell::{Cell, RefCell},
    collections::HashMap,
    net::{IpAddr, SocketAddr},
    rc::Rc,
    sync::Arc,
    time::Duration,
};

use socket2::Socket;

use super::{
    client::UdpClient,
    flow::Flow,
    handover::InheritedFlow,
    send::{self, Dropped},
};
use crate::{
    clock,
    config::UdpBalance,
    meter::Rejection,
    net::Return,
    pool::{Ask, Refusal},
    proxy::{
        listener::{
            ConnectionSlot, Ending, ListenSocket, ListenerState, LogEntry, Matched, Routes, Side,
        },
        upstream::{Lease, Pool, udp::UdpSocket},
    },
};

/// Servers that one session has a socket to, when each datagram picks its own.
const MAX_FLOWS: usize = 64;
/// How long a socket for datagrams that get no reply is kept unused.
const SHARED_SOCKET_IDLE: Duration = Duration::from_secs(10);

/// A client, and the local address that it called where the listener has several.
type Key = (SocketAddr, Option<IpAddr>);

pub struct Sessions {
    pub(super) state: Rc<ListenSocket>,
    pub(super) socket: Arc<Socket>,
    /// Those that have a flow.
    table: RefCell<HashMap<Key, Rc<Session>>>,
}

struct Session {
    client: UdpClient,
    /// Oldest first.
    flows: RefCell<Vec<Rc<Flow>>>,
}

impl Sessions {
    pub fn new(state: Rc<ListenSocket>, socket: Arc<Socket>) -> Self {
        let table = RefCell::default();
        Self {
            state,
            socket,
            table,
        }
    }

    /// Sessions that wait for a number of replies are left out: they finish where they are.
    pub fn inheritable_flows(&self) -> Vec<InheritedFlow> {
        let flows_of = |session: &Rc<Session>| {
            let flows = session.flows.borrow();
            Vec::from_iter(
                flows
                    .iter()
                    .filter_map(|flow| flow.hand_over(&session.client)),
            )
        };
        self.table.borrow().values().flat_map(flows_of).collect()
    }

    pub(super) fn is_empty(&self) -> bool {
        self.table.borrow().is_empty()
    }

    pub(super) fn end_all(&self) {
        for session in self.table.borrow().values() {
            (session.flows.borrow().iter()).for_each(|flow| flow.end(Ending::DRAINED));
        }
    }

    /// `is_open` says that new sessions may start.
    pub(super) fn forward(
        self: &Rc<Self>,
        key: Key,
        payloads: &[&[u8]],
        listener: &Rc<ListenerState>,
        is_open: bool,
        now: Duration,
    ) -> Result<(), Dropped> {
        let all = |why| Dropped::new(payloads.len(), why);
        if !is_open && !self.table.borrow().contains_key(&key) {
            return Err(all(Rejection::NoRoute));
        }
        let enter = || listener.enter(Some(key.0), now);
        let session = self.session(key, enter, now).map_err(all)?;
        let (client, routes) = (&session.client, session.client.slot.listener.routes());
        client.entry.borrow_mut().bytes_in +=
            payloads.iter().map(|bytes| bytes.len() as u64).sum::<u64>();
        let result = match routes.config().replies {
            Some(0) => self.send_alone(client, &routes, payloads, now),
            replies => (self.flow(&session, &routes, now).map_err(all))
                .and_then(|it| it.send(payloads, replies, now)),
        };
        result.inspect_err(|it| client.ending.set(Ending(Side::Evenkeel, it.why.name())))
    }

    /// Carries on a flow of the process before an upgrade.
    pub(super) fn resume(self: &Rc<Self>, inherited: InheritedFlow) {
        let (listener, key) = (self.state.listener(), (inherited.client, inherited.called));
        let resumed = self
            .session(key, || Ok(listener.adopt(key.0)), clock::now())
            .and_then(|session| {
                let routes = listener.routes();
                let pool = pool(&routes).ok_or(Rejection::NoRoute)?;
                let lease = pool.resume(&inherited.server, inherited.last_heard);
                let address = inherited.server.address(self.state.address.port());
                let socket =
                    UdpSocket::inherit(inherited.socket, address.ok_or(Rejection::NoServer)?);
                let flow = Flow::new(socket.map_err(|_| Rejection::Resources)?, lease)?;
                session.client.server.replace(Some(inherited.server));
                self.start(&session, flow);
                Ok(())
            });
        if let Err(why) = resumed {
            listener.reject(why);
        }
    }

    /// A new one enters the table with its first flow.
    fn session(
        &self,
        key: Key,
        enter: impl FnOnce() -> Result<ConnectionSlot, Rejection>,
        now: Duration,
    ) -> Result<Rc<Session>, Rejection> {
        if let Some(session) = self.table.borrow().get(&key) {
            return Ok(session.clone());
        }
        let (to, from) = key;
        let client = UdpClient {
            slot: enter()?,
            socket: self.socket.clone(),
            route: Return { to, from },
            entry: RefCell::new(LogEntry {
                matched: Matched::Fallback,
                ..LogEntry::new(to, now)
            }),
            ending: Cell::new(Ending(Side::Evenkeel, "replies")),
            server: RefCell::default(),
        };
        let flows = RefCell::default();
        Ok(Rc::new(Session { client, flows }))
    }

    fn flow(
        self: &Rc<Self>,
        session: &Rc<Session>,
        routes: &Routes,
        now: Duration,
    ) -> Result<Rc<Flow>, Rejection> {
        let (flows, balance) = (session.flows.borrow(), routes.config().balance);
        let newest = flows.last().filter(|flow| flow.is_usable());
        if let Some(flow) = newest.filter(|_| balance == UdpBalance::Session) {
            return Ok(flow.clone());
        }
        let mut lease = match pick(&session.client, routes, now) {
            Ok(lease) => lease,
            // The session already counts toward the servers' `max_connections`.
            Err(Refusal::Full) => return newest.cloned().ok_or(Rejection::NoServer),
            Err(_) => return Err(Rejection::NoServer),
        };
        if let Some(flow) = flows.iter().find(|flow| flow.leads_to(lease.server())) {
            return Ok(flow.clone());
        }
        let flow = Flow::new(send::connect(&mut lease, self.state.address.port())?, lease)?;
        let kept = match balance {
            UdpBalance::Session => 0,
            UdpBalance::Datagram => MAX_FLOWS - 1,
        };
        (flows.iter().rev().skip(kept)).for_each(|old| old.end(Ending::SERVER_OUT));
        drop(flows);
        self.start(session, flow.clone());
        Ok(flow)
    }

    /// Starts a flow's task. The session leaves the table when its last flow ends.
    fn start(self: &Rc<Self>, session: &Rc<Session>, flow: Rc<Flow>) {
        let key = (session.client.route.to, session.client.route.from);
        let mut flows = session.flows.borrow_mut();
        if flows.is_empty() {
            self.table.borrow_mut().insert(key, session.clone());
        }
        flows.push(flow.clone());
        let (sessions, session) = (self.clone(), session.clone());
        tokio::task::spawn_local(async move {
            session.client.ending.set(flow.run(&session.client).await);
            let mut flows = session.flows.borrow_mut();
            flows.retain(|other| !Rc::ptr_eq(other, &flow));
            if flows.is_empty() {
                sessions.forget(&session.client);
            }
        });
    }

    fn forget(&self, client: &UdpClient) {
        let mut table = self.table.borrow_mut();
        table.remove(&(client.route.to, client.route.from));
        if table.is_empty() {
            // What a flood made the table grow to is given back.
            table.shrink_to(64);
            if !self.state.is_open() {
                self.state.wake();
            }
        }
    }

    /// With no reply to tell apart, all clients share one socket to each server.
    fn send_alone(
        &self,
        client: &UdpClient,
        routes: &Routes,
        payloads: &[&[u8]],
        now: Duration,
    ) -> Result<(), Dropped> {
        let all = |why| Dropped::new(payloads.len(), why);
        let mut lease = pick(client, routes, now).map_err(|_| all(Rejection::NoServer))?;
        let local = lease.local.clone();
        let port = (local.server.location.port()).unwrap_or(self.state.address.port());
        let mut sockets = local.idle.udp.borrow_mut();
        let place = match sockets
            .iter()
            .position(|(socket, _)| socket.server.port() == port)
        {
            Some(place) => place,
            None => {
                sockets.push((send::connect(&mut lease, port).map_err(all)?, now));
                sockets.len() - 1
            }
        };
        let (socket, expiry) = &mut sockets[place];
        *expiry = now + SHARED_SOCKET_IDLE;
        send::send(socket, &mut lease, payloads, now).inspect_err(|dropped| {
            if dropped.is_broken {
                sockets.swap_remove(place);
            }
        })
    }
}

fn pool(routes: &Routes) -> Option<&Pool> {
    routes.target(Matched::Fallback).pool.as_deref()
}

fn pick(client: &UdpClient, routes: &Routes, now: Duration) -> Result<Lease, Refusal> {
    let lease = pool(routes).ok_or(Refusal::NoServer)?.pick(Ask {
        client: client.route.to.ip(),
        key: None,
        cookie: None,
        tried: &[],
        lasting: true,
        now,
    })?;
    if routes.shared.access_log.is_some() {
        client.server.replace(Some(lease.local.server.clone()));
        let tries = &mut client.entry.borrow_mut().tries;
        *tries = tries.saturating_add(1);
    }
    Ok(lease)
}
