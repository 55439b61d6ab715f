//! Gathers the packets of a socket's connections, and sends them in one call.

use std::{
    io::{self, IoSlice},
    net::IpAddr,
    ops::Range,
    os::fd::AsFd,
    slice,
    sync::Arc,
    time::Duration,
};

use quinn_proto::Transmit;
use socket2::{SockAddr, Socket};

use crate::net::{self, Message};

/// How soon to try again when the socket's buffer is full.
pub const RETRY: Duration = Duration::from_millis(1);
/// At either of these, it sends without waiting for more.
const MOST_ENTRIES: usize = 64;
const MOST_BYTES: usize = 48 * 1024;
/// As many packets of the largest size as the kernel takes as one.
const MOST_SEGMENTS: usize = 44;

/// One packet, or several for one client that the kernel cuts apart.
struct Entry {
    bytes: Range<usize>,
    segment_size: Option<u16>,
    to: SockAddr,
    from: Option<IpAddr>,
}

pub struct Outbox {
    socket: Arc<Socket>,
    bytes: Vec<u8>,
    entries: Vec<Entry>,
    can_segment: bool,
}

impl Outbox {
    pub fn new(socket: Arc<Socket>) -> Self {
        Self {
            can_segment: net::can_segment(socket.as_fd()),
            socket,
            bytes: Vec::new(),
            entries: Vec::new(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// How many packets the next entry may hold, or `None` while the socket takes no more.
    pub fn room(&mut self) -> Option<usize> {
        if self.entries.len() >= MOST_ENTRIES || self.bytes.len() >= MOST_BYTES {
            self.flush();
            if !self.is_empty() {
                return None;
            }
        }
        Some(if self.can_segment { MOST_SEGMENTS } else { 1 })
    }

    pub fn push(&mut self, transmit: &Transmit, bytes: &[u8]) {
        let start = self.bytes.len();
        self.bytes.extend_from_slice(&bytes[..transmit.size]);
        self.entries.push(Entry {
            bytes: start..self.bytes.len(),
            segment_size: transmit.segment_size.map(|size| size as u16),
            to: transmit.destination.into(),
            from: transmit.src_ip,
        });
    }

    /// Keeps only what the socket has no room for.
    pub fn flush(&mut self) {
        while !self.is_empty() {
            let sent = match self.send(&self.entries) {
                Ok(sent) => sent,
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return,
                // To QUIC it is a lost packet, and the entries behind it are for other clients.
                Err(error) => {
                    self.check_segmenting(&error);
                    1
                }
            };
            self.entries.drain(..sent);
        }
        self.bytes.clear();
    }

    /// Some drivers refuse segments. That is the cause if one packet alone does go out.
    fn check_segmenting(&mut self, error: &io::Error) {
        let first = &mut self.entries[0];
        if matches!(error.raw_os_error(), Some(libc::EIO | libc::EINVAL))
            && let Some(size) = first.segment_size.take()
        {
            first.bytes.end = first.bytes.start + usize::from(size);
            self.can_segment &= self.send(&self.entries[..1]).is_err();
        }
    }

    fn send(&self, entries: &[Entry]) -> io::Result<usize> {
        let buffer = |entry: &Entry| IoSlice::new(&self.bytes[entry.bytes.clone()]);
        let buffers: Vec<_> = entries.iter().map(buffer).collect();
        let messages = entries.iter().zip(&buffers).map(|(entry, buffer)| Message {
            buffers: slice::from_ref(buffer),
            segment_size: entry.segment_size,
            to: Some(&entry.to),
            from: entry.from,
        });
        net::send_messages(self.socket.as_fd(), messages)
    }
}
