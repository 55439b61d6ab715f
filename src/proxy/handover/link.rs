//! Carries one batch from an old process to the newest. Later releases must keep to this.
//!
//! 1. The old process makes a pair of sockets, the link, and sends one end into the [`Rendezvous`].
//! 2. The newest greets it with a byte: the latest version of a batch that it reads.
//! 3. Only now do the connections stop. One byte carries the batch's file and its sockets.
//! 4. The newest writes a [`Verdict`] for each connection, in one call.
//!
//! That write decides who has the connections. If it succeeds, the old process can read it whatever
//! happens next. To give up, the old process shuts the link down, which makes the write fail, and
//! then looks once more. A process that dies closes the link, to the same effect.

use std::{
    fs::File,
    io::{self, Read, Seek, Write},
    os::{
        fd::{AsRawFd, OwnedFd},
        unix::net,
    },
    sync::Arc,
    time::Duration,
};

use rustix::{
    fs::{MemfdFlags, memfd_create},
    net::{RecvFlags, SendFlags, Shutdown},
};
use tokio::{
    io::{AsyncReadExt, Interest},
    net::UnixStream,
    time::timeout,
};

use super::batch::Batch;
use crate::net::descriptors;

/// An added field needs no new one.
const VERSION: u8 = 1;
/// Far more than a full batch and the largest connection.
const MAX_BATCH_BYTES: u64 = 64 << 20;

/// A pair of sockets that each upgrade hands on. Only the newest process keeps `incoming`, so a
/// process of any age reaches that one.
#[derive(Clone)]
pub struct Rendezvous {
    pub outgoing: Arc<net::UnixStream>,
    pub incoming: Arc<net::UnixStream>,
}

impl Rendezvous {
    pub fn create() -> io::Result<Self> {
        let (outgoing, incoming) = pair()?;
        Ok(Self {
            outgoing: outgoing.into(),
            incoming: incoming.into(),
        })
    }
}

fn pair() -> io::Result<(net::UnixStream, net::UnixStream)> {
    let (one, other) = net::UnixStream::pair()?;
    one.set_nonblocking(true)?;
    other.set_nonblocking(true)?;
    Ok((one, other))
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Verdict {
    /// It stays with the old process, which may offer it again.
    Later = 0,
    Taken = 1,
    /// It stays for good: its listener or server is no longer configured.
    Refused = 2,
}

/// The old process's end.
pub struct Sender(UnixStream);

impl Sender {
    /// Fails with `BrokenPipe` once no process takes connections any more.
    pub fn call(rendezvous: &net::UnixStream) -> io::Result<Self> {
        let (ours, theirs) = pair()?;
        descriptors::send(rendezvous, &[theirs.as_raw_fd()])?;
        UnixStream::from_std(ours).map(Self)
    }

    /// Cancel-safe.
    pub async fn greeted(&mut self) -> io::Result<()> {
        self.0.read_u8().await.map(drop)
    }

    pub fn send(&self, batch: &Batch) -> io::Result<()> {
        let mut file = File::from(memfd_create("evenkeel-batch", MemfdFlags::CLOEXEC)?);
        file.write_all(&batch.bytes)?;
        descriptors::send(&self.0, &[&[file.as_raw_fd()], &*batch.sockets].concat())
    }

    /// Gives the batch up after `patience`, and then every verdict is `Later`.
    pub async fn verdicts(self, count: usize, patience: Duration) -> Vec<Verdict> {
        let mut bytes = vec![Verdict::Later as u8; count];
        let mut read = || Ok(rustix::net::recv(&self.0, &mut *bytes, RecvFlags::empty())?);
        let answered = timeout(patience, self.0.async_io(Interest::READABLE, &mut read)).await;
        if !matches!(answered, Ok(Ok(_))) {
            let _ = rustix::net::shutdown(&self.0, Shutdown::Both);
            let _ = read();
        }
        let verdict = |byte| match byte {
            0 => Verdict::Later,
            1 => Verdict::Taken,
            _ => Verdict::Refused,
        };
        bytes.into_iter().map(verdict).collect()
    }
}

/// The newest process's end.
pub struct Receiver(UnixStream);

impl Receiver {
    pub fn greet(link: OwnedFd) -> io::Result<Self> {
        rustix::net::send(&link, &[VERSION], SendFlags::NOSIGNAL)?;
        UnixStream::from_std(link.into()).map(Self)
    }

    /// The batch's bytes and its sockets.
    pub async fn receive(&self) -> io::Result<(Vec<u8>, Vec<OwnedFd>)> {
        let receive = || descriptors::receive(&self.0);
        let mut sockets = self.0.async_io(Interest::READABLE, receive).await?;
        let (mut file, mut bytes) = (File::from(sockets.remove(0)), Vec::new());
        file.rewind()?;
        file.take(MAX_BATCH_BYTES).read_to_end(&mut bytes)?;
        Ok((bytes, sockets))
    }

    /// The connections that are `Taken` belong to this process if, and only if, this succeeds.
    pub fn commit(self, verdicts: &[Verdict]) -> io::Result<()> {
        let bytes = Vec::from_iter(verdicts.iter().map(|&verdict| verdict as u8));
        rustix::net::send(&self.0, &bytes, SendFlags::NOSIGNAL)?;
        Ok(())
    }
}
