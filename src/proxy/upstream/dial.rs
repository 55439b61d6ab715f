//! Opens a connection to a leased server.

use std::{io, pin::pin};

use tokio::{io::AsyncWriteExt, net::TcpStream};

use crate::{
    clock,
    net::{
        self, Batched, Stream,
        budget::{self, Token},
        episode,
        proxy_protocol::{self, Ends},
    },
    pool::{Lease, Server},
    proxy::{shortage, timer::Timer},
    tls::Alpn,
};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum DialError {
    Refused,
    Timeout,
    Unroutable,
    Certificate,
    Tls,
    Terminated,
    /// Our own shortage, which is not the server's fault.
    Local,
}

impl DialError {
    /// Its name in RFC 9209, which the access log uses too.
    pub fn name(self) -> &'static str {
        match self {
            Self::Refused => "connection_refused",
            Self::Timeout => "connection_timeout",
            Self::Unroutable => "destination_ip_unroutable",
            Self::Certificate => "tls_certificate_error",
            Self::Tls => "tls_protocol_error",
            Self::Terminated => "connection_terminated",
            Self::Local => "proxy_internal_error",
        }
    }

    fn of(error: &io::Error) -> Self {
        use io::ErrorKind::*;
        match error.kind() {
            _ if net::is_local(error) => Self::Local,
            ConnectionRefused => Self::Refused,
            TimedOut => Self::Timeout,
            HostUnreachable | NetworkUnreachable | PermissionDenied => Self::Unroutable,
            InvalidData if error.to_string().contains("certificate") => Self::Certificate,
            InvalidData => Self::Tls,
            _ => Self::Terminated,
        }
    }
}

/// Connects within `connect_timeout`, with the pool's PROXY header and TLS. `port` is the one
/// that the client reached us on.
pub async fn dial<T>(
    lease: &Lease<T>,
    ends: Ends,
    port: u16,
    alpn: Alpn,
    timer: &Timer,
) -> Result<(Stream, Token), DialError> {
    let dialled = dial_without_keepalive(lease, ends, port, alpn, timer).await?;
    let _ = net::tcp::keep_alive(dialled.0.tcp());
    Ok(dialled)
}

/// For a connection that may well be short. The caller turns keepalive on if it lasts.
pub async fn dial_without_keepalive<T>(
    lease: &Lease<T>,
    ends: Ends,
    port: u16,
    alpn: Alpn,
    timer: &Timer,
) -> Result<(Stream, Token), DialError> {
    let deadline = clock::now() + lease.config().connect_timeout;
    let result = timer
        .before(deadline, pin!(open(lease, port, ends, alpn)))
        .await;
    result
        .unwrap_or(Err(io::ErrorKind::TimedOut.into()))
        .map_err(|error| {
            let kind = DialError::of(&error);
            if error.raw_os_error() == Some(libc::EADDRNOTAVAIL) {
                // Each destination has the whole range, so closing other connections frees nothing.
                warn_no_port(&lease.server().name);
            } else if kind == DialError::Local {
                shortage::report(&error);
            } else {
                tracing::debug!(server = %lease.server().name, %error, "connect failed");
            }
            kind
        })
}

fn warn_no_port(server: &str) {
    if episode::begins(("no port", server), clock::now()) {
        tracing::warn!(
            %server,
            "out of resources: no port is free toward this server; widen net.ipv4.ip_local_port_range"
        );
    }
}

/// Warns of the cause, which the access log's `connection_refused` would not tell.
async fn connect_unix(server: &Server) -> io::Result<TcpStream> {
    let path = server
        .location
        .socket()
        .ok_or(io::ErrorKind::InvalidInput)?;
    let warn = |reason: &str| {
        if episode::begins((path, reason), clock::now()) {
            tracing::warn!(server = %server.name, reason, "cannot connect to {path}");
        }
    };
    let connected = net::unix::connect(path.as_path(), || warn(net::unix::BACKLOG_FULL)).await;
    connected.inspect_err(|error| warn(&error.to_string()))
}

async fn open<T>(
    lease: &Lease<T>,
    port: u16,
    ends: Ends,
    alpn: Alpn,
) -> io::Result<(Stream, Token)> {
    let token = budget::for_server()?;
    let mut tcp = match lease.server().address(port) {
        Some(address) => net::tcp::connect(address).await?,
        None => Box::pin(connect_unix(lease.server())).await?,
    };
    if let Some(version) = lease.config().proxy_protocol {
        tcp.write_all(&proxy_protocol::encode(version, ends)?)
            .await?;
    }
    let tcp = Batched::new(tcp);
    let Some(connector) = &lease.table().settings.tls else {
        return Ok((Stream::Plain(tcp), token));
    };
    let host = lease.server().host_name();
    // Boxed, as a handshake is far larger than the rest of a plain connection's task.
    let tls = Box::pin(connector.connect(tcp, &host, alpn)).await?;
    Ok((Stream::Tls(Box::new(tls.into())), token))
}
