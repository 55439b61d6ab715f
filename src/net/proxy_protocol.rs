//! The PROXY protocol's header, which carries a client's address across a proxy.

use std::{
    io,
    net::{IpAddr, SocketAddr},
};

use proxy_header::{Error, ParseConfig, ProxiedAddress, ProxyHeader};
use tokio::net::TcpStream;

use crate::config::ProxyVersion;

const LONGEST_V1: usize = 107;

/// The two ends of a client's connection.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Ends {
    pub client: SocketAddr,
    pub called: SocketAddr,
}

#[derive(Debug, PartialEq)]
pub enum Parsed {
    Incomplete,
    Invalid,
    /// Without ends, the sender speaks for itself, as its health checks do.
    Header {
        length: usize,
        ends: Option<Ends>,
    },
}

pub fn parse(bytes: &[u8]) -> Parsed {
    // The crate checks neither the first space of a v1 header nor, if it comes whole, its length.
    let bytes = match bytes {
        [b'P', _, _, _, _, gap, ..] if *gap != b' ' => return Parsed::Invalid,
        [b'P', ..] => &bytes[..bytes.len().min(LONGEST_V1)],
        _ => bytes,
    };
    let config = ParseConfig {
        include_tlvs: false,
        ..ParseConfig::default()
    };
    let plain = |address: SocketAddr| SocketAddr::new(address.ip().to_canonical(), address.port());
    match ProxyHeader::parse(bytes, config) {
        Ok((header, length)) => Parsed::Header {
            length,
            ends: header.proxied_address().map(|address| Ends {
                client: plain(address.source),
                called: plain(address.destination),
            }),
        },
        Err(Error::BufferTooShort) => Parsed::Incomplete,
        Err(_) => Parsed::Invalid,
    }
}

/// Reads the header and not a byte more.
pub async fn read(stream: &TcpStream) -> io::Result<Option<Ends>> {
    let decide = |bytes: &[u8]| Some(parse(bytes)).filter(|parsed| *parsed != Parsed::Incomplete);
    let Some(Parsed::Header { length, ends }) = super::tcp::peek(stream, decide).await? else {
        return Err(io::ErrorKind::InvalidData.into());
    };
    let count = super::with_buffer(|buffer| rustix::io::read(stream, &mut buffer[..length]))?;
    if count == length {
        Ok(ends)
    } else {
        Err(io::ErrorKind::InvalidData.into())
    }
}

pub fn encode(version: ProxyVersion, ends: Ends) -> io::Result<Vec<u8>> {
    // Both ends of a header are of one family.
    let mixed = ends.client.is_ipv4() != ends.called.is_ipv4();
    let widen = |address: SocketAddr| match address.ip() {
        IpAddr::V4(ip) if mixed => SocketAddr::from((ip.to_ipv6_mapped(), address.port())),
        _ => address,
    };
    let header = ProxyHeader::with_address(ProxiedAddress::stream(
        widen(ends.client),
        widen(ends.called),
    ));
    let mut bytes = Vec::new();
    match version {
        ProxyVersion::V1 => header.encode_v1(&mut bytes),
        ProxyVersion::V2 => header.encode_v2(&mut bytes),
    }
    .map_err(io::Error::other)?;
    Ok(bytes)
}

/// The version 2 header of a connection that is the sender's own.
pub fn encode_local() -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let encoded = ProxyHeader::with_local().encode_v2(&mut bytes);
    encoded.map(|()| bytes).map_err(io::Error::other)
}
