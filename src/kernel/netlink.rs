//! Requests to netfilter over netlink, and the attributes in its replies.

use std::{io, os::fd::OwnedFd, time::Duration};

use rustix::{
    io::retry_on_intr,
    net::{
        AddressFamily, RecvFlags, SendFlags, SocketFlags, SocketType, netlink, recv, send,
        socket_with,
        sockopt::{Timeout, set_socket_timeout},
    },
};

const HEADER: usize = 16;
/// The family, a version and a resource, before the attributes.
const NETFILTER_HEADER: usize = 4;
/// Marks an attribute that holds attributes.
pub const NESTED: u16 = 0x8000;

pub struct Netlink {
    socket: OwnedFd,
    buffer: Vec<u8>,
}

pub struct Request<'a> {
    /// The subsystem in the high byte, its message in the low.
    pub kind: u16,
    pub family: u8,
    pub attributes: &'a [(u16, &'a [u8])],
}

impl Netlink {
    pub fn open() -> io::Result<Self> {
        let (family, protocol) = (AddressFamily::NETLINK, Some(netlink::NETFILTER));
        let socket = socket_with(family, SocketType::RAW, SocketFlags::CLOEXEC, protocol)?;
        set_socket_timeout(&socket, Timeout::Recv, Some(Duration::from_secs(5)))?;
        let buffer = vec![0; 64 * 1024];
        Ok(Self { socket, buffer })
    }

    /// Calls `each` with the family and attributes of every match. After an error the socket may
    /// hold the rest of the reply.
    pub fn dump(&mut self, request: Request, each: impl FnMut(u8, Attributes)) -> io::Result<()> {
        self.exchange(request, libc::NLM_F_DUMP, each)
    }

    /// The same for a request about one thing.
    pub fn call(&mut self, request: Request, each: impl FnMut(u8, Attributes)) -> io::Result<()> {
        self.exchange(request, libc::NLM_F_ACK, each)
    }

    fn exchange(
        &mut self,
        request: Request,
        flags: i32,
        mut each: impl FnMut(u8, Attributes),
    ) -> io::Result<()> {
        let message = request.encode((libc::NLM_F_REQUEST | flags) as u16);
        retry_on_intr(|| send(&self.socket, &message, SendFlags::empty()))?;
        loop {
            let (length, _) =
                retry_on_intr(|| recv(&self.socket, &mut self.buffer[..], RecvFlags::empty()))?;
            let mut rest = &self.buffer[..length];
            while let Some(&[a, b, c, d, e, f, g, h]) = rest.first_chunk() {
                let length = u32::from_ne_bytes([a, b, c, d]) as usize;
                let body = rest.get(HEADER..length).ok_or(io::ErrorKind::InvalidData)?;
                if i32::from(u16::from_ne_bytes([g, h])) & libc::NLM_F_DUMP_INTR != 0 {
                    return Err(io::ErrorKind::Interrupted.into());
                }
                if let libc::NLMSG_ERROR | libc::NLMSG_DONE = u16::from_ne_bytes([e, f]).into() {
                    return match body.first_chunk().map(|code| i32::from_ne_bytes(*code)) {
                        Some(0) | None => Ok(()),
                        Some(code) => Err(io::Error::from_raw_os_error(code.saturating_neg())),
                    };
                }
                if let Some((head, attributes)) = body.split_at_checked(NETFILTER_HEADER) {
                    each(head[0], Attributes(attributes));
                }
                rest = rest.get(length.next_multiple_of(4)..).unwrap_or_default();
            }
        }
    }
}

impl Request<'_> {
    fn encode(&self, flags: u16) -> Vec<u8> {
        let mut message = vec![0; HEADER + NETFILTER_HEADER];
        message[4..6].copy_from_slice(&self.kind.to_ne_bytes());
        message[6..8].copy_from_slice(&flags.to_ne_bytes());
        message[HEADER] = self.family;
        for (kind, value) in self.attributes {
            message.extend((value.len() as u16 + 4).to_ne_bytes());
            message.extend(kind.to_ne_bytes());
            message.extend(*value);
            message.resize(message.len().next_multiple_of(4), 0);
        }
        let length = message.len() as u32;
        message[..4].copy_from_slice(&length.to_ne_bytes());
        message
    }
}

/// A run of attributes, or the value of one.
#[derive(Clone, Copy)]
pub struct Attributes<'a>(pub &'a [u8]);

impl<'a> Attributes<'a> {
    pub fn iter(self) -> impl Iterator<Item = (u16, Attributes<'a>)> {
        let mut rest = self.0;
        std::iter::from_fn(move || {
            let &[a, b, c, d] = rest.first_chunk()?;
            let length = usize::from(u16::from_ne_bytes([a, b]));
            let value = rest.get(4..length)?;
            rest = rest.get(length.next_multiple_of(4)..).unwrap_or_default();
            Some((u16::from_ne_bytes([c, d]) & 0x3fff, Attributes(value)))
        })
    }

    pub fn get(self, wanted: u16) -> Option<Self> {
        let found = self.iter().find(|&(kind, _)| kind == wanted);
        found.map(|(_, value)| value)
    }

    /// Netfilter's numbers are big-endian, whatever their width.
    pub fn number(self, wanted: u16) -> Option<u64> {
        let bytes = self.get(wanted)?.0.iter();
        Some(bytes.fold(0, |number, &byte| number << 8 | u64::from(byte)))
    }

    pub fn text(self, wanted: u16) -> Option<&'a str> {
        str::from_utf8(self.get(wanted)?.0.strip_suffix(&[0])?).ok()
    }
}

/// A dump can take long, and the calling thread also serves the admin API.
pub async fn off_thread<T: Send + 'static>(
    work: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> io::Result<T> {
    tokio::task::spawn_blocking(work).await?
}
