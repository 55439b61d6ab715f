//! The ICMP errors that `syn` and `ping` probes draw, which a shared socket gets on its error queue.

use std::{
    cell::RefCell,
    collections::HashMap,
    net::{IpAddr, SocketAddr},
    os::fd::BorrowedFd,
    time::Duration,
};

use super::verdict::Verdict;
use crate::{clock, config::Check, net};

/// Errors that are read at once, so that a flood of them cannot hold up the other probes.
const MAX_READ: usize = 1024;
const MAX_LATE: usize = 16_384;

pub struct IcmpError {
    /// Where the packet that drew it was going.
    pub destination: IpAddr,
    /// The start of that packet's TCP or ICMP header.
    pub quoted: [u8; 8],
    pub reason: String,
}

/// Hands over the queued errors, and says whether the queue held anything.
pub fn read(socket: BorrowedFd<'_>, mut each: impl FnMut(IcmpError)) -> bool {
    let queued = std::iter::from_fn(|| net::receive_error(socket).ok());
    let mut any = false;
    for queued in queued.take(MAX_READ) {
        any = true;
        let error = queued.error;
        if matches!(
            error.ee_origin,
            libc::SO_EE_ORIGIN_ICMP | libc::SO_EE_ORIGIN_ICMP6
        ) && let Some((destination, reporter)) = queued.destination.zip(queued.reporter)
            && let Some(reason) = describe(error.ee_type, error.ee_code, reporter)
        {
            each(IcmpError {
                destination,
                quoted: queued.quoted,
                reason,
            });
        }
    }
    any
}

/// The reason for failing a probe. `None` for a message that is only advice, such as a redirect.
pub fn describe(kind: u8, code: u8, reporter: IpAddr) -> Option<String> {
    let unreachable = |why| format!("destination unreachable ({why})");
    // RFC 792 and RFC 1812, 5.2.7.1; RFC 4443, 3.
    let what = match (reporter.is_ipv6(), kind, code) {
        (false, 4 | 5, _) | (true, 137, _) => return None,
        (false, 3, 0 | 6) | (true, 1, 0) => unreachable("no route to the network"),
        (false, 3, 1 | 7) | (true, 1, 3) => unreachable("no route to the host"),
        (false, 3, 3) | (true, 1, 4) => unreachable("port unreachable"),
        (false, 3, 9 | 10 | 13) | (true, 1, 1 | 5 | 6) => {
            unreachable("administratively prohibited")
        }
        (false, 3, _) | (true, 1, _) => unreachable(&format!("code {code}")),
        (false, 11, _) | (true, 3, _) => "time exceeded".into(),
        _ => format!("type {kind}"),
    };
    Some(format!("ICMP {what} from {reporter}"))
}

/// Tells a send's own failure from an earlier packet's ICMP error, which fails the next send too,
/// whichever server that is for.
#[derive(Default)]
pub struct FailedSends {
    all: u8,
    unexplained: u8,
}

impl FailedSends {
    /// Counts one, after the error queue was read. `None` means to send again.
    pub fn note(
        &mut self,
        queue_held_errors: bool,
        own: impl FnOnce() -> Verdict,
    ) -> Option<Verdict> {
        self.all += 1;
        // Once is not enough, since the kernel queues an error before it marks the socket.
        self.unexplained = if queue_held_errors {
            0
        } else {
            self.unexplained + 1
        };
        match (self.unexplained, self.all) {
            (2.., _) => Some(own()),
            (_, 16..) => Some(Verdict::Local("ICMP errors are flooding the socket".into())),
            _ => None,
        }
    }
}

/// Errors that came after their probe had timed out. Giving up on ARP takes 3 s, which is longer
/// than the default timeout.
#[derive(Default)]
pub struct LateErrors(RefCell<HashMap<SocketAddr, (Duration, String)>>);

impl LateErrors {
    pub fn add(&self, server: SocketAddr, reason: String) {
        let mut all = self.0.borrow_mut();
        if all.len() >= MAX_LATE {
            all.clear();
        }
        all.insert(server, (clock::now(), reason));
    }

    /// The error that the server's previous probe drew.
    pub fn take(&self, server: SocketAddr, check: &Check) -> Option<String> {
        let (at, reason) = self.0.borrow_mut().remove(&server)?;
        (clock::now() - at <= check.interval.saturating_mul(2)).then_some(reason)
    }
}
