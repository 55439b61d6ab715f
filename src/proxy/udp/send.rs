//! Sends datagrams to a server, and decides whose fault an error is.

use std::{io, os::fd::AsFd, time::Duration};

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
    let address = lease.server().address(called_port);
    UdpSocket::connect(address.ok_or(Rejection::NoServer)?).map_err(|error| blame(lease, &error))
}

/// The datagrams of a batch that did not leave.
pub struct Dropped {
    pub count: usize,
    pub why: Rejection,
    /// The socket cannot send, and must not be used again.
    pub is_broken: bool,
}

impl Dropped {
    pub fn new(count: usize, why: Rejection) -> Self {
        let is_broken = false;
        Self {
            count,
            why,
            is_broken,
        }
    }
}

pub fn send(
    to: &UdpSocket,
    lease: &mut Lease,
    mut payloads: &[&[u8]],
    now: Duration,
) -> Result<(), Dropped> {
    let broken = |count, why| Dropped {
        count,
        why,
        is_broken: true,
    };
    (to.renew_lost_source(now)).map_err(|error| broken(payloads.len(), blame(lease, &error)))?;
    let (mut oversized, mut refusals_left) = (0, payloads.len());
    let (mut first_error, mut has_reconnected) = (None, false);
    while !payloads.is_empty() {
        let error = match net::send_datagrams(to.socket.as_fd(), payloads, None) {
            Ok(sent) => {
                payloads = &payloads[sent..];
                // An error that does not repeat came by ICMP, about an earlier datagram.
                if let Some(error) = first_error.take() {
                    blame(lease, &error);
                }
                continue;
            }
            Err(error) => error,
        };
        let unsent = oversized + payloads.len();
        match error.raw_os_error() {
            Some(libc::EMSGSIZE) => (oversized, payloads) = (oversized + 1, &payloads[1..]),
            // One socket's full buffer is no shortage of the host's.
            Some(libc::EAGAIN | libc::ENOBUFS) => {
                return Err(Dropped::new(unsent, Rejection::Resources));
            }
            // That is always about an earlier datagram, and this one has not gone.
            Some(libc::ECONNREFUSED) => {
                let why = blame(lease, &error);
                refusals_left = (refusals_left.checked_sub(1)).ok_or(Dropped::new(unsent, why))?;
            }
            _ if first_error.is_none() => first_error = Some(error),
            _ if has_reconnected => return Err(broken(unsent, blame(lease, &error))),
            // This host's address may have changed, which is not the server's fault.
            _ => {
                (first_error, has_reconnected) = (None, true);
                (to.reconnect()).map_err(|error| broken(unsent, blame(lease, &error)))?;
            }
        }
    }
    match oversized {
        0 => Ok(()),
        count => Err(Dropped::new(count, Rejection::Resources)),
    }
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
