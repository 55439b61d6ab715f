//! Takes TCP connections in: limits, the PROXY header, TLS, and on to their protocol.

use std::{
    future::poll_fn, io, net::SocketAddr, pin::pin, rc::Rc, sync::Arc, task::Poll, time::Duration,
};

use rustix::net::{SocketFlags, acceptfrom_with};
use socket2::Socket;
use tokio::{io::unix::AsyncFd, net::TcpStream, task::spawn_local};

use super::{
    access::{Account, Ending, Side},
    alarm::Alarm,
    front::within,
    gate::{Gate, Phase, Ticket},
    http, tcp,
    worker::{self, Door},
};
use crate::{
    clock,
    config::Protocol,
    meter::Rejection,
    net::{
        self, Batched, Stream,
        budget::{self, Token},
        proxy_protocol::{self, Ends},
    },
    tls::sni::{self, Peek},
};

/// Connections taken in one turn, before those already open get theirs.
const BURST: usize = 32;
/// A stop waits this long for a new connection's first request, which is likely on its way.
pub const FIRST_WORD: Duration = Duration::from_millis(500);

/// A client's connection, apart from its socket.
pub struct Caller {
    pub ticket: Ticket,
    pub ends: Ends,
    /// The port that it reached us on, which a PROXY header does not change.
    pub port: u16,
    pub accepted: Duration,
    pub alarm: Alarm,
    _token: Token,
}

pub async fn run(door: Rc<Door>, socket: AsyncFd<Arc<Socket>>) {
    loop {
        let ready = poll_fn(|cx| match door.poll_gate(cx) {
            (_, false) => Poll::Ready(None),
            (gate, true) => socket
                .poll_read_ready(cx)
                .map(|ready| Some(gate).zip(ready.ok())),
        });
        let Some((gate, mut ready)) = ready.await else {
            break;
        };
        match (0..BURST).try_for_each(|_| accept(socket.get_ref(), door.address, &gate)) {
            Ok(()) => tokio::task::yield_now().await,
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => ready.clear_ready(),
            Err(error) if net::is_local(&error) => {
                worker::ran_short(&error);
                tokio::time::sleep(Duration::from_millis(50)).await;
            }
            // The client left before its turn.
            Err(_) => tokio::task::yield_now().await,
        }
    }
    let gate = door.gate();
    if gate.phase() != Phase::HandedOver {
        // Closing the socket would reset the connections that the kernel has already completed.
        let _ = (0..4096).try_for_each(|_| accept(socket.get_ref(), door.address, &gate));
    }
}

fn accept(socket: &Socket, address: SocketAddr, gate: &Rc<Gate>) -> io::Result<()> {
    let (fd, peer) = acceptfrom_with(socket, SocketFlags::NONBLOCK | SocketFlags::CLOEXEC)?;
    let socket = Socket::from(fd);
    let client = peer
        .and_then(|peer| peer.try_into().ok())
        .ok_or(io::ErrorKind::InvalidData)?;
    let called = match address.ip().is_unspecified() {
        true => socket.local_addr()?.as_socket().unwrap_or(address),
        false => address,
    };
    let caller = match admit(gate, Ends { client, called }) {
        Ok(caller) => caller,
        Err(why) => {
            gate.reject(why);
            return socket.set_linger(Some(Duration::ZERO));
        }
    };
    let tcp = TcpStream::from_std(socket.into())?;
    let front = gate.front();
    let config = front.config();
    // Each protocol has a task of its own, only as large as that protocol needs.
    if within(&config.accept_proxy_protocol, client.ip()) || config.tls.is_some() {
        spawn_local(greet(tcp, caller));
    } else if config.protocol == Protocol::Http {
        http::serve(Stream::plain(tcp), caller);
    } else if config.routes.is_empty() {
        spawn_local(tcp::serve(Stream::plain(tcp), caller, None));
    } else {
        spawn_local(greet(tcp, caller));
    }
    Ok(())
}

fn admit(gate: &Rc<Gate>, ends: Ends) -> Result<Caller, Rejection> {
    let (front, peer) = (gate.front(), ends.client.ip());
    if !within(&front.config().accept_proxy_protocol, peer) && !front.allows(peer) {
        return Err(Rejection::Denied);
    }
    let Some(_token) = budget::for_client() else {
        worker::ran_short(&"too many open files");
        return Err(Rejection::Resources);
    };
    let accepted = clock::now();
    Ok(Caller {
        ticket: gate.enter(accepted)?,
        ends,
        port: ends.called.port(),
        accepted,
        alarm: Alarm::default(),
        _token,
    })
}

/// Gets through what comes before a connection's own bytes, within `header_timeout`.
async fn greet(tcp: TcpStream, mut caller: Caller) {
    let gate = caller.ticket.gate.clone();
    let front = gate.front();
    let config = front.config();
    let result = {
        let Caller {
            ticket,
            ends,
            accepted,
            alarm,
            ..
        } = &mut caller;
        let mut preamble = pin!(preamble(tcp, ends, &gate));
        poll_fn(|cx| {
            if let Poll::Ready(result) = preamble.as_mut().poll(cx) {
                return Poll::Ready(result);
            }
            let patience = match ticket.phase(cx) {
                Phase::Cut => Duration::ZERO,
                Phase::Stopping => FIRST_WORD * 2,
                _ => gate.patience(config.header_timeout),
            };
            alarm
                .poll_until(cx, *accepted + patience)
                .map(|()| Err(Rejection::Timeout))
        })
        .await
    };
    // The next task needs a timer that knows its own waker.
    caller.alarm = Alarm::default();
    match result {
        Ok((stream, _)) if config.protocol.is_http() => http::serve(stream, caller),
        Ok((stream, name)) => drop(spawn_local(tcp::serve(stream, caller, name))),
        Err(why) => {
            gate.reject(why);
            let account = Account::new(caller.ends.client, caller.accepted);
            account.log(&front, None, None, Ending(Side::Evenkeel, why.name()));
        }
    }
}

/// Gives the stream, and the name that the client asked for by SNI.
async fn preamble(
    tcp: TcpStream,
    ends: &mut Ends,
    gate: &Gate,
) -> Result<(Stream, Option<Box<str>>), Rejection> {
    let front = gate.front();
    if within(&front.config().accept_proxy_protocol, ends.client.ip()) {
        let told = proxy_protocol::read(&tcp)
            .await
            .map_err(|_| Rejection::ProxyProtocol)?;
        *ends = told.unwrap_or(*ends);
        if !front.allows(ends.client.ip()) {
            net::tcp::abort(&tcp);
            return Err(Rejection::Denied);
        }
    }
    if let Some(acceptor) = &front.shared.acceptor {
        let tls = tokio_rustls::TlsAcceptor::from(acceptor.config.clone())
            .accept(Batched::new(tcp))
            .await;
        let tls = tls.map_err(|error| {
            tracing::debug!(client = %ends.client, %error, "TLS handshake failed");
            Rejection::Tls
        })?;
        let name = tls.get_ref().1.server_name().map(Box::from);
        return Ok((Stream::Tls(Box::new(tls.into())), name));
    }
    if front.config().protocol.is_http() || front.config().routes.is_empty() {
        return Ok((Stream::plain(tcp), None));
    }
    let decide = |bytes: &[u8]| match sni::peek(bytes) {
        Peek::More => None,
        Peek::Name(name) => Some(Some(name.into())),
        Peek::None => Some(None),
    };
    let name = net::tcp::peek(&tcp, decide)
        .await
        .map_err(|_| Rejection::Tls)?;
    Ok((Stream::plain(tcp), name.flatten()))
}
