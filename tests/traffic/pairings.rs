//! Clients and servers of either HTTP version, so that one test covers every pairing.

use std::{io, net::SocketAddr};

pub use self::Version::*;
use crate::support::*;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Version {
    Http1,
    Http2,
}

pub const VERSIONS: [Version; 2] = [Http1, Http2];

/// A plain listener whose pool speaks this version.
pub fn toward(version: Version) -> Setup {
    match version {
        Http1 => Setup::new("http"),
        Http2 => Setup::new("http").pool("http_version = '2'"),
    }
}

/// One client connection.
pub enum Client {
    Http1(Conn),
    Http2(H2Client),
}

impl Client {
    pub fn open(version: Version, address: SocketAddr) -> Self {
        match version {
            Http1 => Self::Http1(Conn::open(address)),
            Http2 => Self::Http2(H2Client::connect(address)),
        }
    }

    pub fn try_request(
        &mut self,
        method: &str,
        path: &str,
        headers: &[(&str, &str)],
        body: &[u8],
    ) -> io::Result<Response> {
        match self {
            Self::Http1(conn) => conn.try_request(method, path, headers, body),
            Self::Http2(client) => client.try_request(method, path, headers, body),
        }
    }

    #[track_caller]
    pub fn get(&mut self, path: &str, headers: &[(&str, &str)]) -> Response {
        self.try_request("GET", path, headers, b"").unwrap()
    }
}

pub type Fields = Vec<(&'static str, &'static str)>;

/// Reads each request whole, and responds 200 with the fields and the body that `respond` gives.
pub fn responding(
    version: Version,
    respond: impl Fn(&Request) -> (Fields, Vec<u8>) + Send + Sync + 'static,
) -> TcpServer {
    match version {
        Http1 => scripted_http(move |conn, mut request| {
            conn.read_body(&mut request.message)?;
            let (fields, body) = respond(&request);
            conn.try_send(response_bytes(200, &fields, &body))
        }),
        Http2 => h2_server(None, move |mut exchange| {
            exchange.read_body()?;
            let (fields, body) = respond(&exchange.request);
            let mut sender = exchange.answer(200, &fields, false)?;
            sender.send(&body)?;
            sender.end(&[])
        }),
    }
}

/// Sends each request's body back.
pub fn echoing(version: Version) -> TcpServer {
    responding(version, |request| (Vec::new(), request.body.clone()))
}

/// `body` in chunks of `size` bytes, with the last chunk.
pub fn chunked(body: &[u8], size: usize) -> Vec<u8> {
    let chunk = |data: &[u8]| [format!("{:x}\r\n", data.len()).as_bytes(), data, b"\r\n"].concat();
    body.chunks(size)
        .flat_map(chunk)
        .chain(*b"0\r\n\r\n")
        .collect()
}

#[track_caller]
pub fn assert_no_server_is_blamed(lb: &Evenkeel) {
    assert_eq!(lb.metric("evenkeel_server_errors_total", &[]), 0.0);
}
