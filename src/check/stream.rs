//! A probe's connection: opened, sent a PROXY header, and closed cleanly.

use std::{
    io,
    net::{Ipv4Addr, SocketAddr, SocketAddrV4},
    time::Duration,
};

use socket2::{Socket, Type};
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, Interest},
    net::TcpStream,
    time::timeout,
};

use super::{
    probe::Probe,
    reply::MAX_READ,
    verdict::{Step, Verdict},
};
use crate::{
    config::{ProxyVersion, SocketPath},
    net::{
        ports::refuse_self_connection,
        proxy_protocol::{self, Ends},
        unix,
    },
};

/// How long a server gets to close its side once the verdict is given.
const GOODBYE: Duration = Duration::from_millis(500);

/// Stands for both ends of a Unix socket in a version 1 PROXY header, which needs IP addresses.
const THIS_HOST: SocketAddr = SocketAddr::V4(SocketAddrV4::new(Ipv4Addr::LOCALHOST, 1));

pub trait Stream: AsyncRead + AsyncWrite + Unpin {}

impl<T: AsyncRead + AsyncWrite + Unpin> Stream for T {}

/// Sends SYN from a socket that `prepare` has set up.
pub fn start(probe: &Probe<'_>, prepare: fn(&Socket) -> io::Result<()>) -> Step<Socket> {
    let address = probe.address()?;
    let origin = probe.origin()?;
    let socket = origin.open(Type::STREAM, None)?;
    prepare(&socket)?;
    probe.waiting_for("SYN+ACK");
    match socket.connect(&address.into()) {
        Err(error) if error.raw_os_error() != Some(libc::EINPROGRESS) => {
            Err(origin.send_error(address, error))
        }
        _ => Ok(refuse_self_connection(&socket, address).map(|()| socket)?),
    }
}

/// Waits for the SYN+ACK.
pub async fn established(socket: Socket) -> Step<TcpStream> {
    let stream = TcpStream::from_std(socket.into())?;
    let ready = stream.ready(Interest::WRITABLE | Interest::ERROR).await?;
    // Asking for the error is a system call, which a clean connection can do without.
    if (ready.is_error() || ready.is_write_closed())
        && let Some(error) = stream.take_error()?
    {
        return Err(error.into());
    }
    Ok(stream)
}

/// How a probe uses its connection, which decides the socket's options.
#[derive(Clone, Copy, PartialEq)]
pub enum ConnectionUse {
    /// It writes once, at once, and that packet can carry the handshake's last ACK.
    OneRequest,
    Freely,
}

/// A full connection, with the pool's PROXY header sent if it goes to the traffic port.
pub async fn connect(probe: &Probe<'_>, talk: ConnectionUse) -> Step<TcpStream> {
    let elsewhere = probe.port().zip(probe.server.location.port());
    let elsewhere = elsewhere.is_some_and(|(check, traffic)| check != traffic);
    let version = probe.settings.config.proxy_protocol.filter(|_| !elsewhere);
    let prepare: fn(&Socket) -> _ = match (talk, version) {
        (ConnectionUse::OneRequest, None) => |socket| socket.set_tcp_quickack(false),
        _ => |socket| socket.set_tcp_nodelay(true),
    };
    let mut stream = match probe.server.location.socket() {
        Some(path) => Box::pin(connect_unix(probe, path)).await?,
        None => established(start(probe, prepare)?).await?,
    };
    if let Some(version) = version {
        // Version 1 has no word for "my own connection", and not every server takes UNKNOWN.
        let header = match version {
            ProxyVersion::V1 => {
                let (client, called) = match probe.is_unix() {
                    true => (THIS_HOST, THIS_HOST),
                    false => (stream.local_addr()?, probe.address()?),
                };
                proxy_protocol::encode(version, Ends { client, called })?
            }
            ProxyVersion::V2 => proxy_protocol::encode_local()?,
        };
        stream.write_all(&header).await?;
    }
    Ok(stream)
}

async fn connect_unix(probe: &Probe<'_>, path: &SocketPath) -> Step<TcpStream> {
    let on_full = || probe.at_timeout(Verdict::fail(unix::BACKLOG_FULL));
    let connected = unix::connect(path.as_path(), on_full).await;
    probe.waiting_for("response");
    connected.map_err(|error| match error.get_ref() {
        Some(cause) => Verdict::fail(cause.to_string()),
        None => error.into(),
    })
}

/// After a goodbye that has the server close first. Some servers log a FIN that comes with it.
pub async fn close_after_server(mut stream: impl Stream) {
    let (mut rest, mut nowhere) = ((&mut stream).take(MAX_READ as u64), tokio::io::sink());
    let _ = timeout(GOODBYE, tokio::io::copy(&mut rest, &mut nowhere)).await;
}

/// Sends FIN and reads what is left, since closing with unread data would send a reset.
pub async fn close(mut stream: impl Stream) {
    let goodbye = async {
        stream.shutdown().await?;
        let mut rest = stream.take(MAX_READ as u64);
        tokio::io::copy(&mut rest, &mut tokio::io::sink()).await
    };
    let _ = timeout(GOODBYE, goodbye).await;
}
