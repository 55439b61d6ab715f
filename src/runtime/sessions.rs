//! UDP sessions as an upgrade hands them over. Later releases must read these fields.

use std::{
    collections::HashMap,
    net::{IpAddr, SocketAddr},
    os::fd::AsRawFd,
    sync::Arc,
    time::Duration,
};

use serde::{Deserialize, Serialize};
use socket2::Socket;

use super::{Runtime, sockets::Purpose};
use crate::{
    clock,
    proxy::{AssignedSocket, InheritedFlow},
};

#[derive(Serialize, Deserialize)]
pub struct Saved {
    /// Its listening socket's place among those handed over.
    pub door: usize,
    client: SocketAddr,
    called: Option<IpAddr>,
    server: Arc<str>,
    last_heard: Duration,
}

/// A session as it arrives, with its listening socket and its own.
pub struct Inherited {
    pub saved: Saved,
    pub door: Arc<Socket>,
    pub socket: Arc<Socket>,
}

pub fn save(
    inheritable_flows: Vec<InheritedFlow>,
    doors: &[(Purpose, Arc<Socket>)],
) -> Vec<(Saved, Arc<Socket>)> {
    let places: HashMap<_, _> = doors
        .iter()
        .map(|(_, door)| door.as_raw_fd())
        .zip(0..)
        .collect();
    let save = |inherited: InheritedFlow| {
        let saved = Saved {
            door: *places.get(&inherited.listening.as_raw_fd())?,
            client: inherited.client,
            called: inherited.called,
            server: inherited.server.name.clone(),
            last_heard: inherited.last_heard,
        };
        Some((saved, inherited.socket))
    };
    inheritable_flows.into_iter().filter_map(save).collect()
}

impl Runtime {
    /// Gives each session to the worker that has its listening socket, if its server is still in
    /// that listener's pool.
    pub(super) fn place_sessions(
        &self,
        sessions: Vec<Inherited>,
        posts: &mut [Vec<AssignedSocket>],
    ) {
        let listeners: Vec<_> = self.config.listeners.values().collect();
        let mut posts: HashMap<_, _> = posts
            .iter_mut()
            .flatten()
            .map(|post| (post.socket.as_raw_fd(), post))
            .collect();
        let mut servers = HashMap::new();
        let mut place = |Inherited {
                             saved,
                             door,
                             socket,
                         }| {
            let post = posts.get_mut(&door.as_raw_fd())?;
            let pool = self
                .pools
                .by_name()
                .get(listeners[post.frontend].pool.as_ref()?)?;
            let by_name = servers.entry(&pool.name).or_insert_with(|| {
                // Of two with one name, the listed one wins.
                pool.servers()
                    .into_iter()
                    .rev()
                    .map(|server| (server.name.clone(), server))
                    .collect::<HashMap<_, _>>()
            });
            let server = by_name.get(&saved.server)?.clone();
            let same_address =
                socket.peer_addr().ok()?.as_socket()? == server.address(post.address.port())?;
            let (client, called, last_heard) = (
                saved.client,
                saved.called,
                saved.last_heard.min(clock::now()),
            );
            same_address.then(|| {
                post.sessions.push(InheritedFlow {
                    listening: door,
                    client,
                    called,
                    server,
                    socket,
                    last_heard,
                })
            })
        };
        for session in sessions {
            place(session);
        }
    }
}
