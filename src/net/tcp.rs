//! Making, reading, peeking at and ending TCP connections.

use std::{
    io,
    net::SocketAddr,
    os::fd::AsFd,
    task::{Context, Poll, ready},
    time::Duration,
};

use socket2::{Domain, SockRef, Socket, TcpKeepalive, Type};
use tokio::{
    io::{Interest, ReadBuf},
    net::TcpStream,
};

use super::{
    error::{explain_no_source, is_local},
    ports::refuse_self_connection,
    sys, udp,
};
use crate::clock;

/// Finds peers that vanished without a word within about three minutes.
const KEEPALIVE: TcpKeepalive = TcpKeepalive::new()
    .with_time(Duration::from_secs(120))
    .with_interval(Duration::from_secs(15))
    .with_retries(4);

/// The handshake's last ACK waits to travel with the first bytes, which saves a packet. With
/// nothing to send, call [`finish_handshake`]. `EADDRNOTAVAIL` means that no port is free toward
/// this one address.
pub async fn connect(address: SocketAddr) -> io::Result<TcpStream> {
    let socket = Socket::new(
        Domain::for_address(address),
        Type::STREAM.nonblocking(),
        None,
    )
    .map_err(explain_no_source)?;
    socket.set_tcp_nodelay(true)?;
    socket.set_tcp_quickack(false)?;
    match socket.connect(&address.into()) {
        Err(error) if error.raw_os_error() == Some(libc::EADDRNOTAVAIL) => {
            // If there is no source address either, a UDP socket finds that too.
            let lasting = udp::route(address).err().filter(|it| !is_local(it));
            return Err(lasting.unwrap_or(error));
        }
        Err(error) if error.raw_os_error() != Some(libc::EINPROGRESS) => return Err(error),
        _ => refuse_self_connection(&socket, address)?,
    }
    report_unread(&socket);
    let stream = TcpStream::from_std(socket.into())?;
    // A failed connect always shows as closed, so a good one needs no call to ask.
    if stream.ready(Interest::WRITABLE).await?.is_write_closed() {
        return Err(stream
            .take_error()?
            .unwrap_or(io::ErrorKind::ConnectionReset.into()));
    }
    Ok(stream)
}

pub fn finish_handshake(stream: &TcpStream) {
    let _ = SockRef::from(stream).set_tcp_quickack(true);
}

pub fn keep_alive(socket: &impl AsFd) -> io::Result<()> {
    SockRef::from(socket).set_tcp_keepalive(&KEEPALIVE)
}

/// Saves [`poll_read`] the last read, which finds nothing. Accepted connections inherit it.
pub fn report_unread(socket: &Socket) {
    let _ = sys::report_unread(socket.as_fd());
}

/// tokio's own read takes a short count to mean that the socket is empty. But a read also stops
/// at an urgent byte, and no new event comes for what is behind it.
pub(super) fn poll_read(
    stream: &TcpStream,
    cx: &mut Context<'_>,
    buffer: &mut ReadBuf<'_>,
) -> Poll<io::Result<()>> {
    loop {
        ready!(stream.poll_read_ready(cx))?;
        let mut is_empty = false;
        let result = stream.try_io(Interest::READABLE, || {
            is_empty = sys::receive(stream.as_fd(), buffer)?;
            match is_empty {
                // This makes tokio wait for the next event.
                true => Err(io::ErrorKind::WouldBlock.into()),
                false => Ok(()),
            }
        });
        match result {
            _ if is_empty => return Poll::Ready(Ok(())),
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
            result => return Poll::Ready(result),
        }
    }
}

/// What the kernel knows of a connection's progress.
///
/// A socket's send buffer can hold megabytes, and takes more only once much of that has gone. So a
/// peer that reads slowly may seem silent for long. Ask this when a timeout is about to end it.
#[derive(Default)]
pub struct Progress {
    /// When the peer last took data.
    pub last_delivery: Duration,
    /// How long data that was sent has gone without any acknowledgement.
    pub unacknowledged_for: Duration,
    /// Bytes that wait for the peer to make room.
    pub unsent: u64,
    pub has_fin: bool,
    pub is_reset: bool,
}

impl Progress {
    pub fn of(stream: &TcpStream) -> Self {
        const CLOSE: u8 = 7;
        const CLOSE_WAIT: u8 = 8;
        let Ok(info) = sys::tcp_info(stream.as_fd()) else {
            return Self::default();
        };
        let since_sent = Duration::from_millis(info.tcpi_last_data_sent.into());
        let since_ack = Duration::from_millis(info.tcpi_last_ack_recv.into());
        Self {
            // Retransmissions count as sent, and replies to window probes as acknowledgements.
            last_delivery: clock::now().saturating_sub(since_sent.max(since_ack)),
            unacknowledged_for: if info.tcpi_unacked > 0 {
                since_ack
            } else {
                Duration::ZERO
            },
            unsent: info.tcpi_notsent_bytes.into(),
            has_fin: info.tcpi_state == CLOSE_WAIT,
            is_reset: info.tcpi_state == CLOSE,
        }
    }
}

/// Makes the coming close a reset.
pub fn abort(stream: &TcpStream) {
    let _ = SockRef::from(stream).set_linger(Some(Duration::ZERO));
}

/// Shows `decide` the bytes that have arrived, leaving them unread, until it decides.
/// Gives `None` if they end first, or fill the buffer.
pub async fn peek<T>(
    stream: &TcpStream,
    decide: impl Fn(&[u8]) -> Option<T>,
) -> io::Result<Option<T>> {
    loop {
        let closed = stream.ready(Interest::READABLE).await?.is_read_closed();
        let look = |buffer: &mut [u8]| {
            let (count, _) = rustix::net::recv(stream, &mut *buffer, rustix::net::RecvFlags::PEEK)?;
            match decide(&buffer[..count]) {
                None if !closed && count < buffer.len() => Err(io::ErrorKind::WouldBlock.into()),
                answer => Ok(answer),
            }
        };
        match stream.try_io(Interest::READABLE, || super::with_buffer(look)) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
            result => return result,
        }
    }
}
