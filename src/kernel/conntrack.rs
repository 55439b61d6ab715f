//! The kernel's table of flows.

use std::{
    ffi::c_ulong,
    io,
    net::{IpAddr, SocketAddr},
};

use super::netlink::{Attributes, NESTED, Netlink, Request};
use crate::config::Protocol;

/// The conntrack label on the flows that we forward. Unlike the mark, which other programs route
/// by, a label is one bit of its own.
pub const LABEL: usize = 127;

// From linux/netfilter/nfnetlink_conntrack.h.
const GET: u16 = 0x0101;
const DELETE: u16 = 0x0102;
const ORIGINAL: u16 = 1;
const REPLY: u16 = 2;
const STATUS: u16 = 3;
const STATUS_DNAT: u64 = 1 << 5;
const PROTOCOL_INFO: u16 = 4;
const INFO_TCP: u16 = 1;
const TCP_STATE: u16 = 1;
const ID: u16 = 12;
const ZONE: u16 = 18;
const LABELS: u16 = 22;
const TUPLE_IP: u16 = 1;
const TUPLE_PROTOCOL: u16 = 2;
const PROTOCOL_NUMBER: u16 = 1;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Stage {
    /// A SYN with no reply yet.
    Calling,
    /// Every UDP flow, and TCP until both sides have closed.
    Open,
    Ended,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Owner {
    Us,
    /// Another program's rules translate it.
    Other,
    Nobody,
}

#[derive(Clone, Debug)]
pub struct Flow {
    pub protocol: Protocol,
    pub stage: Stage,
    pub owner: Owner,
    pub client: SocketAddr,
    pub called: SocketAddr,
    pub server: SocketAddr,
    /// The client as the server sees it.
    pub source: SocketAddr,
}

/// Shows each TCP and UDP flow to `keep`, deletes those it refuses and hands them to `deleted`.
pub fn retain(mut keep: impl FnMut(&Flow) -> bool, deleted: impl Fn(&Flow)) -> io::Result<()> {
    let (mut reader, mut writer) = (Netlink::open()?, Netlink::open()?);
    let mut result = Ok(());
    let all = Request {
        kind: GET,
        family: 0,
        attributes: &[],
    };
    reader.dump(all, |family, entry| {
        let Some(flow) = parse(entry).filter(|flow| !keep(flow)) else {
            return;
        };
        match delete(&mut writer, family, entry) {
            Ok(()) => deleted(&flow),
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            Err(error) => result = Err(error),
        }
    })?;
    result
}

fn delete(link: &mut Netlink, family: u8, entry: Attributes) -> io::Result<()> {
    // A request without a tuple would empty the whole table.
    let tuple = entry.get(ORIGINAL).ok_or(io::ErrorKind::InvalidData)?;
    let mut attributes = vec![(ORIGINAL | NESTED, tuple.0)];
    for kind in [ID, ZONE] {
        attributes.extend(entry.get(kind).map(|value| (kind, value.0)));
    }
    let request = Request {
        kind: DELETE,
        family,
        attributes: &attributes,
    };
    link.call(request, |_, _| {})
}

fn parse(entry: Attributes) -> Option<Flow> {
    let original = entry.get(ORIGINAL)?;
    let (protocol, stage) = match original.get(TUPLE_PROTOCOL)?.number(PROTOCOL_NUMBER)? {
        6 => match entry.get(PROTOCOL_INFO)?.get(INFO_TCP)?.number(TCP_STATE)? {
            1 => (Protocol::Tcp, Stage::Calling),
            // From SYN_RECV to CLOSE_WAIT.
            2..=5 => (Protocol::Tcp, Stage::Open),
            _ => (Protocol::Tcp, Stage::Ended),
        },
        17 => (Protocol::Udp, Stage::Open),
        _ => return None,
    };
    let owner = if entry.get(LABELS).is_some_and(|bits| is_labelled(bits.0)) {
        Owner::Us
    } else if entry.number(STATUS)? & STATUS_DNAT != 0 {
        Owner::Other
    } else {
        Owner::Nobody
    };
    let ((client, called), (server, source)) = (ends(original)?, ends(entry.get(REPLY)?)?);
    Some(Flow {
        protocol,
        stage,
        owner,
        client,
        called,
        server,
        source,
    })
}

/// Labels are a bitmap of native words.
fn is_labelled(bits: &[u8]) -> bool {
    let width = c_ulong::BITS as usize;
    let word = bits.as_chunks().0.get(LABEL / width);
    word.is_some_and(|word| c_ulong::from_ne_bytes(*word) >> (LABEL % width) & 1 == 1)
}

/// A tuple's source and destination.
fn ends(tuple: Attributes) -> Option<(SocketAddr, SocketAddr)> {
    let (ips, ports) = (tuple.get(TUPLE_IP)?, tuple.get(TUPLE_PROTOCOL)?);
    let end = |v4, v6, port| {
        let ip = match ips.get(v4) {
            Some(ip) => IpAddr::from(*ip.0.first_chunk::<4>()?),
            None => IpAddr::from(*ips.get(v6)?.0.first_chunk::<16>()?),
        };
        Some(SocketAddr::new(ip, ports.number(port)? as u16))
    };
    end(1, 3, 2).zip(end(2, 4, 3))
}
