//! The newest process's side of a handover: takes up the connections that old processes offer.

use std::{cell::RefCell, collections::HashMap, io, os::fd::OwnedFd, rc::Rc};

use tokio::{net::TcpStream, task::spawn_local};

use super::{
    downstream,
    handover::{
        batch::{self, Arrived, Kind},
        link::{Receiver, Verdict},
    },
    listener::{Client, ListenerState},
    tcp,
    upstream::Pool,
};
use crate::{
    net::{
        Stream,
        budget::{self, Token},
        proxy_protocol::Ends,
    },
    pool::ServerIndex,
};

/// What a worker serves now. It is empty once the worker is leaving.
pub type Destinations = Rc<RefCell<Option<Configured>>>;

pub struct Configured {
    pub listeners: HashMap<String, Rc<ListenerState>>,
    pub pools: Vec<Rc<Pool>>,
}

/// Starts a connection's task. Dropped instead, it leaves the sockets as they were.
type Start<'a> = Box<dyn FnOnce() + 'a>;

/// After any failure the old process still has the connections, and offers them again.
pub async fn receive(link: OwnedFd, destinations: Destinations) {
    if let Err(error) = receive_batch(link, destinations).await {
        tracing::debug!(%error, "an old process handed nothing over");
    }
}

async fn receive_batch(link: OwnedFd, destinations: Destinations) -> io::Result<()> {
    let link = Receiver::greet(link)?;
    let (bytes, sockets) = link.receive().await?;
    let arrived = batch::parse(&bytes, sockets).ok_or(io::ErrorKind::InvalidData)?;
    let destinations = destinations.borrow();
    let configured = destinations.as_ref().ok_or(io::ErrorKind::NotConnected)?;
    let mut index = ServerIndex::new(configured.pools.iter().map(|it| it.pool.clone()));
    let prepare = |arrived| configured.prepare(arrived, &mut index);
    let prepared = Vec::from_iter(arrived.into_iter().map(prepare));
    let verdict = |it: &Result<_, Verdict>| *it.as_ref().err().unwrap_or(&Verdict::Taken);
    link.commit(&Vec::from_iter(prepared.iter().map(verdict)))?;
    prepared.into_iter().flatten().for_each(|start| start());
    Ok(())
}

impl Configured {
    /// Limits and circuits are not asked: the connection has passed them once.
    fn prepare<'a>(
        &self,
        arrived: Arrived<'a>,
        index: &mut ServerIndex,
    ) -> Result<Start<'a>, Verdict> {
        let (saved, unsent) = (arrived.saved, arrived.unsent);
        let listener = (self.listeners.get(&saved.listener))
            .filter(|it| it.routes().config().protocol.name() == saved.protocol)
            .ok_or(Verdict::Refused)?;
        let ends = Ends {
            client: saved.client,
            called: saved.called,
        };
        let adopt_client = || {
            let (stream, token) = adopt(arrived.client)?;
            let client = Client::adopt(listener, ends, saved.port, saved.accepted, token);
            Ok((stream, client))
        };
        match saved.kind {
            Kind::Http1(state) => {
                let (stream, client) = adopt_client()?;
                let start = move || downstream::resume(stream, client, &state, unsent[0]);
                Ok(Box::new(start))
            }
            Kind::Tunnel(state) => {
                let (place, server) = index.find(&state.server).ok_or(Verdict::Refused)?;
                let (stream, client) = adopt_client()?;
                let (upstream, token) = adopt(arrived.server.ok_or(Verdict::Refused)?)?;
                let lease = self.pools[place].resume(&server, state.leased);
                let task = tcp::resume(stream, client, (lease, upstream, token), *state, unsent);
                Ok(Box::new(move || drop(spawn_local(task))))
            }
        }
    }
}

/// It may use the part of the budget that is kept from new clients.
fn adopt(socket: OwnedFd) -> Result<(Stream, Token), Verdict> {
    let token = budget::for_server().map_err(|_| Verdict::Later)?;
    let tcp = TcpStream::from_std(socket.into()).map_err(|_| Verdict::Later)?;
    Ok((Stream::plain(tcp), token))
}
