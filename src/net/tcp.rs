//! Making, peeking at and ending TCP connections.

use std::{io, net::SocketAddr, time::Duration};

use socket2::{Domain, SockRef, Socket, Type};
use tokio::{io::Interest, net::TcpStream};

/// The handshake's last ACK waits to travel with the first bytes, which saves a packet. With
/// nothing to send, call [`finish_handshake`].
pub async fn connect(address: SocketAddr) -> io::Result<TcpStream> {
    let socket = Socket::new(
        Domain::for_address(address),
        Type::STREAM.nonblocking(),
        None,
    )?;
    socket.set_tcp_nodelay(true)?;
    socket.set_tcp_quickack(false)?;
    match socket.connect(&address.into()) {
        Err(error) if error.raw_os_error() != Some(libc::EINPROGRESS) => return Err(error),
        _ => {}
    }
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

/// Makes the coming close a reset.
pub fn abort(stream: &TcpStream) {
    let _ = SockRef::from(stream).set_linger(Some(Duration::ZERO));
}

/// Shows `decide` the bytes that have arrived, leaving them unread, until it has an answer.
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
