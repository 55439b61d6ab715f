//! Sends datagrams to a server, and decides whose fault an error is.

use std::{io, os::fd::AsFd};

use crate::{
    clock,
    meter::Rejection,
    net,
    proxy::{
        shortage,
        upstream::{Lease, udp::UdpSocket},
    },
};

pub fn connect(lease: &mut Lease, called_port: u16) -> Result<UdpSocket, Rejection> {
    UdpSocket::connect(lease.server().address(called_port)).map_err(|error| blame(lease, &error))
}

pub fn send(to: &UdpSocket, lease: &mut Lease, mut payloads: &[&[u8]]) -> Result<(), Rejection> {
    let mut refusals = 0;
    while !payloads.is_empty() {
        match net::send_datagrams(to.socket.as_fd(), payloads, None) {
            Ok(sent) => payloads = &payloads[sent..],
            // That is about an earlier datagram, and this one has not gone.
            Err(error)
                if error.kind() == io::ErrorKind::ConnectionRefused
                    && refusals < payloads.len() =>
            {
                blame(lease, &error);
                refusals += 1;
            }
            // One socket's full buffer is no shortage of the host's.
            Err(error)
                if matches!(
                    error.raw_os_error(),
                    Some(libc::EAGAIN | libc::ENOBUFS | libc::EMSGSIZE)
                ) =>
            {
                return Err(Rejection::Resources);
            }
            Err(error) => return Err(blame(lease, &error)),
        }
    }
    Ok(())
}

/// Charges an error to the host or to the server.
pub fn blame(lease: &mut Lease, error: &io::Error) -> Rejection {
    if net::is_local(error) {
        shortage::report(error);
        return Rejection::Resources;
    }
    if error.kind() == io::ErrorKind::ConnectionRefused {
        lease.server().note_refused();
    }
    lease.failed(clock::now());
    Rejection::NoServer
}
