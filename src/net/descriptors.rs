//! Passes descriptors to another process over a Unix stream socket, each group on one byte.

use std::{
    io::{self, IoSliceMut},
    mem::MaybeUninit,
    os::fd::{AsFd, OwnedFd, RawFd},
};

use rustix::{
    net::{RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, ReturnFlags, recvmsg},
    process::{Resource, getrlimit},
};

use super::sys;

/// The most that the kernel takes in one message.
pub const MAX_GROUP: usize = 253;

pub fn send(channel: &impl AsFd, group: &[RawFd]) -> io::Result<()> {
    sys::send_descriptors(channel.as_fd(), group)
}

/// Gives a whole group or an error.
pub fn receive(channel: &impl AsFd) -> io::Result<Vec<OwnedFd>> {
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(MAX_GROUP))];
    let mut control = RecvAncillaryBuffer::new(&mut space);
    let received = recvmsg(
        channel,
        &mut [IoSliceMut::new(&mut [0])],
        &mut control,
        RecvFlags::CMSG_CLOEXEC,
    )?;
    let mut group = Vec::new();
    for message in control.drain() {
        if let RecvAncillaryMessage::ScmRights(rights) = message {
            group.extend(rights);
        }
    }
    if received.flags.contains(ReturnFlags::CTRUNC) {
        let cause = "some sockets did not arrive; raise the limit on open files";
        return Err(io::Error::other(cause));
    }
    match group.is_empty() {
        true => Err(io::ErrorKind::UnexpectedEof.into()),
        false => Ok(group),
    }
}

/// Grows the process's descriptor table now. Each later growth would stall every thread that opens
/// a descriptor, for tens of milliseconds.
pub fn reserve(any: &impl AsFd, count: u64) {
    let limit = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
    let highest = RawFd::try_from(count.min(limit).saturating_sub(1));
    let _ = rustix::io::fcntl_dupfd_cloexec(any, highest.unwrap_or(0));
}
