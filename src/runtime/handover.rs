//! What passes between the old and the new process in an upgrade.
//!
//! The new process gets a Unix socket as its standard input, and [`MARKER`] in its environment.
//! The old one sends the length of the state as 8 bytes, little-endian; the state as JSON; and the
//! descriptors of `sockets` and then of `sessions`, in order, on one byte for each batch. With
//! `has_notices`, one more byte carries the descriptor of the [`pool::Notices`]. The new
//! one answers with a line of JSON: a list of errors, empty once it is serving. Later releases must
//! keep to this.

use std::{
    collections::BTreeMap,
    io::{self, BufRead, BufReader, IoSlice, IoSliceMut, Read, Write},
    mem::MaybeUninit,
    os::{
        fd::{AsFd, OwnedFd},
        unix::net::UnixStream,
    },
    sync::Arc,
};

use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, recvmsg, sendmsg,
};
use serde::{Deserialize, Serialize};
use socket2::Socket;

use super::{
    Roster, Sockets,
    sessions::{self, Inherited},
    sockets::Purpose,
};
use crate::{discovery, net::budget, pool};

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
    pub roster: Roster,
    has_notices: bool,
    #[serde(skip)]
    pub notices: Option<pool::Notices>,
}

impl State {
    pub fn new(
        instance: String,
        ready: bool,
        pools: BTreeMap<String, pool::Saved>,
        names: discovery::Saved,
        roster: Roster,
    ) -> Self {
        Self {
            version: VERSION,
            sockets: Vec::new(),
            sessions: Vec::new(),
            instance: Some(instance),
            ready,
            pools,
            names,
            roster,
            has_notices: false,
            notices: None,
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

/// The old process's part. Gives the new one's errors.
pub fn give(
    mut channel: &UnixStream,
    mut state: State,
    sockets: Vec<(Purpose, Arc<Socket>)>,
    sessions: Vec<(sessions::Saved, Arc<Socket>)>,
) -> io::Result<Vec<String>> {
    let (mut all, of_sessions): (Vec<_>, Vec<_>);
    (state.sockets, all) = sockets.into_iter().unzip();
    (state.sessions, of_sessions) = sessions.into_iter().unzip();
    all.extend(of_sessions);
    state.has_notices = state.notices.is_some();
    let bytes = serde_json::to_vec(&state)?;
    let all = Vec::from_iter(all.iter().map(|socket| socket.as_fd()));
    let notices = Vec::from_iter(state.notices.iter().map(|it| it.0.as_fd()));
    let sent = (|| {
        channel.write_all(&(bytes.len() as u64).to_le_bytes())?;
        channel.write_all(&bytes)?;
        for batch in all.chunks(BATCH).chain(notices.chunks(1)) {
            let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(BATCH))];
            let mut control = SendAncillaryBuffer::new(&mut space);
            control.push(SendAncillaryMessage::ScmRights(batch));
            sendmsg(
                channel,
                &[IoSlice::new(&[0])],
                &mut control,
                SendFlags::NOSIGNAL,
            )?;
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
pub struct Predecessor(UnixStream);

impl Predecessor {
    pub fn find() -> Option<Self> {
        std::env::var_os(MARKER)?;
        let channel = UnixStream::from(io::stdin().as_fd().try_clone_to_owned().ok()?);
        channel.peer_addr().is_ok().then_some(Self(channel))
    }

    pub fn inherit(&self) -> io::Result<Inheritance> {
        budget::raise_limit();
        let (mut channel, mut length, mut bytes) = (&self.0, [0; 8], Vec::new());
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
            let fds = self.receive_descriptors()?;
            if fds.len() != BATCH.min(expected - all.len()) {
                return Err(io::Error::other(
                    "some sockets did not arrive; raise the limit on open files",
                ));
            }
            all.extend(fds.into_iter().map(|fd| Arc::new(fd.into())));
        }
        if state.has_notices {
            let file = self.receive_descriptors()?.pop();
            state.notices = file.map(|file| pool::Notices(Arc::new(file.into())));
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

    fn receive_descriptors(&self) -> io::Result<Vec<OwnedFd>> {
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(BATCH))];
        let mut control = RecvAncillaryBuffer::new(&mut space);
        recvmsg(
            &self.0,
            &mut [IoSliceMut::new(&mut [0])],
            &mut control,
            RecvFlags::CMSG_CLOEXEC,
        )?;
        let mut fds = Vec::new();
        for message in control.drain() {
            if let RecvAncillaryMessage::ScmRights(rights) = message {
                fds.extend(rights);
            }
        }
        Ok(fds)
    }

    /// With no errors, this process is serving and the old one may leave.
    pub fn answer(self, errors: &[String]) {
        // If it is gone, there is nobody to tell.
        let _ = writeln!(&self.0, "{}", serde_json::Value::from(errors));
    }
}

#[cfg(test)]
mod tests;
