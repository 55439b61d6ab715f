//! HTTP/2 by hand, for either end, where a test must decide each frame.

use std::{
    io::{self, Read, Write},
    net::{SocketAddr, TcpStream},
};

use crate::support::*;

pub const DATA: u8 = 0;
pub const HEADERS: u8 = 1;
pub const RST_STREAM: u8 = 3;
pub const SETTINGS: u8 = 4;
pub const PING: u8 = 6;
pub const GOAWAY: u8 = 7;
pub const WINDOW_UPDATE: u8 = 8;
/// `ACK` on SETTINGS and PING.
pub const END_STREAM: u8 = 1;
const END_HEADERS: u8 = 4;
pub const MAX_CONCURRENT_STREAMS: u16 = 3;
pub const INITIAL_WINDOW_SIZE: u16 = 4;

#[derive(Debug)]
pub struct Frame {
    pub kind: u8,
    pub flags: u8,
    pub stream: u32,
    pub payload: Vec<u8>,
}

pub struct Raw2<S = TcpStream>(S);

impl Raw2 {
    /// A client whose streams start with this window.
    pub fn client(address: SocketAddr, window: u32) -> io::Result<Self> {
        Self::client_over(try_connect(address)?, window)
    }
}

impl<S: Read + Write> Raw2<S> {
    pub fn client_over(mut stream: S, window: u32) -> io::Result<Self> {
        stream.write_all(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n")?;
        let mut peer = Self(stream);
        peer.send(SETTINGS, 0, 0, &setting(INITIAL_WINDOW_SIZE, window))?;
        Ok(peer)
    }

    pub fn server(stream: S) -> io::Result<Self> {
        Self::server_with(stream, &[])
    }

    pub fn server_with(mut stream: S, settings: &[(u16, u32)]) -> io::Result<Self> {
        stream.read_exact(&mut [0; 24])?;
        let mut peer = Self(stream);
        let settings = settings.iter().flat_map(|&(id, value)| setting(id, value));
        peer.send(SETTINGS, 0, 0, &Vec::from_iter(settings))?;
        Ok(peer)
    }

    pub fn send(&mut self, kind: u8, flags: u8, stream: u32, payload: &[u8]) -> io::Result<()> {
        self.0.write_all(&frame(kind, flags, stream, payload))
    }

    pub fn send_bytes(&mut self, frames: &[u8]) -> io::Result<()> {
        self.0.write_all(frames)
    }

    /// Opens stream 1.
    pub fn request(&mut self, method: &str, fields: &[(&str, &str)], flags: u8) -> io::Result<()> {
        self.send_bytes(&request_frame(1, method, fields, flags))
    }

    pub fn grant(&mut self, stream: u32, bytes: u32) -> io::Result<()> {
        self.send(WINDOW_UPDATE, 0, stream, &bytes.to_be_bytes())
    }

    /// Acknowledges SETTINGS, but no PING.
    pub fn read(&mut self) -> io::Result<Frame> {
        let mut header = [0; 9];
        self.0.read_exact(&mut header)?;
        let [a, b, c, kind, flags, stream @ ..] = header;
        let mut payload = vec![0; u32::from_be_bytes([0, a, b, c]) as usize];
        self.0.read_exact(&mut payload)?;
        if (kind, flags) == (SETTINGS, 0) {
            self.send(SETTINGS, END_STREAM, 0, &[])?;
        }
        let stream = u32::from_be_bytes(stream);
        Ok(Frame {
            kind,
            flags,
            stream,
            payload,
        })
    }

    /// Passes over frames of other kinds.
    pub fn wait_for(&mut self, kind: u8) -> io::Result<Frame> {
        loop {
            let frame = self.read()?;
            if frame.kind == kind {
                return Ok(frame);
            }
        }
    }
}

pub fn setting(id: u16, value: u32) -> Vec<u8> {
    [&id.to_be_bytes()[..], &value.to_be_bytes()].concat()
}

pub fn frame(kind: u8, flags: u8, stream: u32, payload: &[u8]) -> Vec<u8> {
    let length = (payload.len() as u32).to_be_bytes();
    [&length[1..], &[kind, flags], &stream.to_be_bytes(), payload].concat()
}

/// Names and values must be shorter than 127 bytes.
pub fn headers_frame(stream: u32, fields: &[(&str, &str)], flags: u8) -> Vec<u8> {
    let literal = |text: &str| [&[text.len() as u8], text.as_bytes()].concat();
    let field = |&(name, value): &(&str, &str)| [vec![0], literal(name), literal(value)].concat();
    let block: Vec<_> = fields.iter().flat_map(field).collect();
    frame(HEADERS, flags | END_HEADERS, stream, &block)
}

pub fn request_frame(stream: u32, method: &str, fields: &[(&str, &str)], flags: u8) -> Vec<u8> {
    let start = [
        (":method", method),
        (":scheme", "http"),
        (":authority", "localhost"),
        (":path", "/"),
    ];
    headers_frame(stream, &[&start, fields].concat(), flags)
}
