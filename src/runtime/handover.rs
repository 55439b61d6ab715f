//! What passes between the old and the new process in an upgrade.
//!
//! The new process gets a Unix socket as its standard input, and [`MARKER`] in its environment.
//! The old one sends the length of the state as 8 bytes, little-endian; the state as JSON; and the
//! descriptors of `sockets` and then of `sessions`, in order, on one byte for each batch. With
//! `has_notices`, one more byte carries the descriptor of the [`pool::Notices`]. With
//! `offers_connections`, another carries the two ends of the [`Rendezvous`] and the old processes'
//! census files. The new one answers with a line of JSON: a list of errors, empty once it is serving,
//! or an object in its place if it also takes the offer. Later releases must keep to this.

use std::{
    cell::Cell,
    collections::BTreeMap,
    fs::File,
    io::{self, BufRead, BufReader, Read, Write},
    os::{
        fd::{AsFd, AsRawFd, RawFd},
        unix::net::UnixStream,
    },
    sync::Arc,
};

use serde::{Deserialize, Serialize};
use socket2::Socket;

use super::{
    ServerOverrides, Sockets,
    census::Census,
    sessions::{self, Inherited},
    sockets::Purpose,
};
use crate::{
    discovery,
    net::{budget, descriptors},
    pool,
    proxy::Rendezvous,
    tls,
};

pub const MARKER: &str = "EVENKEEL_UPGRADE";
/// A release reads every version up to its own. An added field needs no new one.
const VERSION: u32 = 1;
/// The kernel takes 253 descriptors in a message.
const BATCH: usize = 250;
const MOST_STATE: u64 = 1 << 30;
const MOST_ANSWER: u64 = 1 << 20;

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct State {
    version: u32,
    sockets: Vec<Purpose>,
    sessions: Vec<sessions::Saved>,
    pub instance: Option<String>,
    pub ready: bool,
    pub pools: BTreeMap<String, pool::Saved>,
    pub names: discovery::Saved,
    #[serde(rename = "roster")]
    pub overrides: ServerOverrides,
    has_notices: bool,
    #[serde(skip)]
    pub notices: Option<pool::Notices>,
    offers_connections: bool,
    #[serde(skip)]
    pub shared: Option<Shared>,
    /// About as many as the new process will have once the connections have moved.
    pub descriptors: u64,
    pub ticket_keys: Option<tls::SavedKeys>,
}

/// What joins the newest process to the old ones.
#[derive(Clone)]
pub struct Shared {
    pub rendezvous: Rendezvous,
    /// Oldest first.
    pub censuses: Vec<Arc<File>>,
}

impl Shared {
    fn descriptors(&self) -> Vec<RawFd> {
        let ends = [&self.rendezvous.outgoing, &self.rendezvous.incoming].map(|it| it.as_raw_fd());
        let censuses = self.censuses.iter().map(|it| it.as_raw_fd());
        ends.into_iter().chain(censuses).collect()
    }

    fn receive(channel: &UnixStream) -> io::Result<Self> {
        let mut all = descriptors::receive(channel)?.into_iter();
        let mut end = || all.next().map(|fd| Arc::new(UnixStream::from(fd)));
        let (outgoing, incoming) = end().zip(end()).ok_or(io::ErrorKind::InvalidData)?;
        Ok(Self {
            rendezvous: Rendezvous { outgoing, incoming },
            censuses: all.map(|fd| Arc::new(fd.into())).collect(),
        })
    }
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
pub enum Answer {
    /// Empty if it is serving.
    Errors(Vec<String>),
    Serving {
        takes_connections: bool,
    },
}

/// What a process keeps of the one that has replaced it.
pub struct Successor {
    /// This process's own, which the successor reads.
    pub census: Census,
    /// Where connections go, if it takes any.
    pub rendezvous: Option<Arc<UnixStream>>,
}

impl State {
    pub fn new(
        instance: String,
        ready: bool,
        pools: BTreeMap<String, pool::Saved>,
        names: discovery::Saved,
        overrides: ServerOverrides,
    ) -> Self {
        Self {
            version: VERSION,
            instance: Some(instance),
            ready,
            pools,
            names,
            overrides,
            ..Self::default()
        }
    }

    pub fn parse(bytes: &[u8]) -> io::Result<Self> {
        #[derive(Deserialize)]
        struct Versioned {
            version: u32,
        }
        let Versioned { version } = serde_json::from_slice(bytes)?;
        if version > VERSION {
            return Err(io::Error::other(format!(
                "its state has version {version}, and this release reads up to {VERSION}; restart instead"
            )));
        }
        let mut state: Self = serde_json::from_slice(bytes)?;
        // It becomes part of nftables rules.
        let is_plain = |name: &String| name.bytes().all(|byte| byte.is_ascii_alphanumeric());
        state.instance = state.instance.filter(is_plain);
        Ok(state)
    }
}

#[derive(Default)]
pub struct Inheritance {
    pub(super) state: State,
    pub(super) sockets: Sockets,
    pub(super) sessions: Vec<Inherited>,
}

/// The old process's part.
pub fn give(
    mut channel: &UnixStream,
    mut state: State,
    sockets: Vec<(Purpose, Arc<Socket>)>,
    sessions: Vec<(sessions::Saved, Arc<Socket>)>,
) -> io::Result<Answer> {
    let (mut all, of_sessions): (Vec<_>, Vec<_>);
    (state.sockets, all) = sockets.into_iter().unzip();
    (state.sessions, of_sessions) = sessions.into_iter().unzip();
    all.extend(of_sessions);
    state.has_notices = state.notices.is_some();
    state.offers_connections = state.shared.is_some();
    let bytes = serde_json::to_vec(&state)?;
    let all = Vec::from_iter(all.iter().map(|socket| socket.as_raw_fd()));
    let notices = Vec::from_iter(state.notices.iter().map(|it| it.0.as_raw_fd()));
    let shared = state.shared.as_ref().map(Shared::descriptors);
    let sent = (|| {
        channel.write_all(&(bytes.len() as u64).to_le_bytes())?;
        channel.write_all(&bytes)?;
        for batch in (all.chunks(BATCH).chain(notices.chunks(1))).chain(shared.as_deref()) {
            descriptors::send(channel, batch)?;
        }
        io::Result::Ok(())
    })();
    // One that gave up before it had read everything may still have said why.
    if sent
        .as_ref()
        .is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock)
    {
        sent?;
    }
    let mut answer = String::new();
    BufReader::new(channel.take(MOST_ANSWER)).read_line(&mut answer)?;
    serde_json::from_str(&answer).map_err(|_| io::ErrorKind::UnexpectedEof.into())
}

/// The process that started this one in an upgrade.
pub struct Predecessor {
    channel: UnixStream,
    offers_connections: Cell<bool>,
}

impl Predecessor {
    pub fn find() -> Option<Self> {
        std::env::var_os(MARKER)?;
        let channel = UnixStream::from(io::stdin().as_fd().try_clone_to_owned().ok()?);
        channel.peer_addr().is_ok().then(|| Self::new(channel))
    }

    fn new(channel: UnixStream) -> Self {
        Self {
            channel,
            offers_connections: Cell::new(false),
        }
    }

    pub fn inherit(&self) -> io::Result<Inheritance> {
        budget::raise_limit();
        let (mut channel, mut length, mut bytes) = (&self.channel, [0; 8], Vec::new());
        channel.read_exact(&mut length)?;
        channel
            .take(u64::from_le_bytes(length).min(MOST_STATE))
            .read_to_end(&mut bytes)?;
        let mut state = State::parse(&bytes)?;
        let (mut all, expected) = (
            Vec::<Arc<Socket>>::new(),
            state.sockets.len() + state.sessions.len(),
        );
        while all.len() < expected {
            let fds = descriptors::receive(channel)?;
            all.extend(fds.into_iter().map(|fd| Arc::new(fd.into())));
        }
        if state.has_notices {
            let file = descriptors::receive(channel)?.pop();
            state.notices = file.map(|file| pool::Notices(Arc::new(file.into())));
        }
        if state.offers_connections {
            state.shared = Some(Shared::receive(channel)?);
            descriptors::reserve(channel, state.descriptors);
            self.offers_connections.set(true);
        }
        let of_sessions = all.split_off(state.sockets.len());
        let sessions = state
            .sessions
            .drain(..)
            .zip(of_sessions)
            .filter_map(|(saved, socket)| {
                let door = all.get(saved.door)?.clone();
                Some(Inherited {
                    saved,
                    door,
                    socket,
                })
            });
        let sessions = sessions.collect();
        let mut sockets = Sockets::default();
        for (purpose, socket) in state.sockets.iter().zip(all) {
            sockets
                .open
                .entry(purpose.clone())
                .or_default()
                .push(socket);
        }
        Ok(Inheritance {
            state,
            sockets,
            sessions,
        })
    }

    /// With no errors, this process is serving and the old one may leave.
    pub fn answer(self, errors: &[String]) {
        let answer = match errors.is_empty() && self.offers_connections.get() {
            true => Answer::Serving {
                takes_connections: true,
            },
            false => Answer::Errors(errors.into()),
        };
        // If it is gone, there is nobody to tell.
        let _ = writeln!(&self.channel, "{}", serde_json::json!(answer));
    }
}

#[cfg(test)]
mod tests;
