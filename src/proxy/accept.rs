//! Accepts TCP connections: limits, the PROXY header, TLS, and on to their protocol.

use std::{
    cell::Cell, future::poll_fn, io, net::SocketAddr, pin::pin, rc::Rc, sync::Arc, task::Poll,
    time::Duration,
};

use rustix::net::{SocketFlags, acceptfrom_with};
use socket2::Socket;
use tokio::{
    io::{AsyncReadExt, unix::AsyncFd},
    net::TcpStream,
    task::spawn_local,
};

use super::{
    downstream,
    listener::{
        Client, ConnectionSlot, Ending, FIRST_BYTES, ListenSocket, ListenerState, LogEntry, Phase,
        Side, within,
    },
    shortage, tcp,
    timer::Timer,
};
use crate::{
    clock,
    config::Protocol,
    meter::Rejection,
    net::{
        self, Batched, Stream,
        proxy_protocol::{self, Ends},
    },
    tls::{
        self, Acceptor, ChangedHello, Opening,
        sni::{self, Peek},
    },
};

/// Connections taken in one turn, before those already open get theirs.
const BURST: usize = 32;

pub async fn run(state: Rc<ListenSocket>, socket: AsyncFd<Arc<Socket>>) {
    // A socket from before an upgrade may lack it.
    net::tcp::report_unread(socket.get_ref());
    loop {
        let ready = poll_fn(|cx| match state.poll_listener(cx) {
            (_, false) => Poll::Ready(None),
            (listener, true) => socket
                .poll_read_ready(cx)
                .map(|ready| Some(listener).zip(ready.ok())),
        });
        let Some((listener, mut ready)) = ready.await else {
            break;
        };
        match (0..BURST).try_for_each(|_| accept(socket.get_ref(), state.address, &listener)) {
            Ok(()) => tokio::task::yield_now().await,
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => ready.clear_ready(),
            Err(error) if net::is_local(&error) => {
                shortage::report(&error);
                tokio::time::sleep(Duration::from_millis(50)).await;
            }
            // The client left before its turn.
            Err(_) => tokio::task::yield_now().await,
        }
    }
    let listener = state.listener();
    if listener.phase() != Phase::HandedOver {
        // Closing the socket would reset the connections that the kernel has already completed.
        let _ = (0..4096).try_for_each(|_| accept(socket.get_ref(), state.address, &listener));
    }
}

fn accept(socket: &Socket, address: SocketAddr, listener: &Rc<ListenerState>) -> io::Result<()> {
    let (fd, peer) = acceptfrom_with(socket, SocketFlags::NONBLOCK | SocketFlags::CLOEXEC)?;
    let socket = Socket::from(fd);
    let peer = peer
        .and_then(|peer| peer.try_into().ok())
        .ok_or(io::ErrorKind::InvalidData)?;
    let called = match address.ip().is_unspecified() {
        true => socket.local_addr()?.as_socket().unwrap_or(address),
        false => address,
    };
    let client = match Client::admit(
        listener,
        Ends {
            client: peer,
            called,
        },
    ) {
        Ok(client) => client,
        Err(why) => {
            listener.reject(why);
            return socket.set_linger(Some(Duration::ZERO));
        }
    };
    let tcp = TcpStream::from_std(socket.into())?;
    let routes = listener.routes();
    let config = routes.config();
    // Each protocol has a task of its own, only as large as that protocol needs.
    if within(&config.accept_proxy_protocol, peer.ip()) || config.tls.is_some() {
        spawn_local(handshake(tcp, client));
    } else if config.protocol == Protocol::Http {
        downstream::serve(Stream::plain(tcp), client);
    } else if !routes.shared.router.reads_host() {
        spawn_local(tcp::serve(Stream::plain(tcp), client, None));
    } else {
        spawn_local(handshake(tcp, client));
    }
    Ok(())
}

/// Reads the PROXY header and does the TLS handshake, within `header_timeout`.
async fn handshake(tcp: TcpStream, mut client: Client) {
    let listener = client.listener().clone();
    let routes = listener.routes();
    let config = routes.config();
    let result = {
        let Client {
            slot,
            ends,
            accepted,
            timer,
            ..
        } = &mut client;
        let mut preamble = pin!(preamble(tcp, ends, slot));
        poll_fn(|cx| {
            if let Poll::Ready(result) = preamble.as_mut().poll(cx) {
                return Poll::Ready(result);
            }
            let timeout = match slot.phase(cx) {
                Phase::Cut => Duration::ZERO,
                Phase::Stopping => FIRST_BYTES * 2,
                _ => listener.timeout(config.header_timeout),
            };
            timer
                .poll_until(cx, *accepted + timeout)
                .map(|()| Err(Rejection::Timeout))
        })
        .await
    };
    // The next task needs a timer that knows its own waker.
    client.timer = Timer::default();
    match result {
        Ok(None) => {}
        Ok(Some((stream, _))) if config.protocol == Protocol::Https && stream.is_plain() => {
            listener.reject(Rejection::Tls);
            downstream::refuse_plain_http(stream, client);
        }
        Ok(Some((stream, _))) if config.protocol.is_http() => downstream::serve(stream, client),
        Ok(Some((stream, name))) => drop(spawn_local(tcp::serve(stream, client, name))),
        Err(why) => {
            listener.reject(why);
            let entry = LogEntry::new(client.ends.client, client.accepted);
            entry.log(&routes, None, None, Ending(Side::Evenkeel, why.name()));
        }
    }
}

/// Gives the stream, and the name that the client asked for by SNI. An ACME challenge leaves none.
async fn preamble(
    tcp: TcpStream,
    ends: &mut Ends,
    slot: &ConnectionSlot,
) -> Result<Option<(Stream, Option<Box<str>>)>, Rejection> {
    let routes = slot.listener.routes();
    if within(&routes.config().accept_proxy_protocol, ends.client.ip()) {
        let told = proxy_protocol::read(&tcp)
            .await
            .map_err(|_| Rejection::ProxyProtocol)?;
        *ends = told.unwrap_or(*ends);
        if !routes.allows(ends.client.ip()) {
            net::tcp::abort(&tcp);
            return Err(Rejection::Denied);
        }
        (slot.identify(ends.client, clock::now())).inspect_err(|_| net::tcp::abort(&tcp))?;
    }
    if let Some(acceptor) = &routes.shared.acceptor {
        let (tls, name) = match net::tcp::peek(&tcp, |bytes| acceptor.opening(bytes)).await {
            Ok(Some(Opening::Text)) if routes.config().protocol.is_http() => {
                return Ok(Some((Stream::plain(tcp), None)));
            }
            Ok(Some(Opening::Challenge(challenge))) => {
                let responded = Box::pin(challenge.respond(tcp)).await;
                return responded.map(|()| None).map_err(|_| Rejection::Tls);
            }
            Ok(Some(Opening::InvalidName(hello))) => (
                Box::pin(accept_changed(acceptor, &hello, tcp)).await,
                hello.name,
            ),
            _ => {
                let acceptor = tokio_rustls::TlsAcceptor::from(acceptor.config.clone());
                (acceptor.accept(Batched::new(tcp)).await, None)
            }
        };
        let tls = tls.map_err(|error| {
            log_handshake_failure(&routes.shared.name, ends.client, &error);
            Rejection::Tls
        })?;
        let name = (tls.get_ref().1.server_name().or(name.as_deref())).map(Box::from);
        return Ok(Some((Stream::Tls(Box::new(tls.into())), name)));
    }
    if routes.config().protocol.is_http() || !routes.shared.router.reads_host() {
        return Ok(Some((Stream::plain(tcp), None)));
    }
    let decide = |bytes: &[u8]| match sni::peek(bytes) {
        Peek::More => None,
        Peek::Name(name) => Some(Some(name.into())),
        Peek::None => Some(None),
    };
    let name = net::tcp::peek(&tcp, decide)
        .await
        .map_err(|_| Rejection::Tls)?;
    Ok(Some((Stream::plain(tcp), name.flatten())))
}

async fn accept_changed(
    acceptor: &Acceptor,
    hello: &ChangedHello,
    mut tcp: TcpStream,
) -> io::Result<tokio_rustls::server::TlsStream<Batched>> {
    tcp.read_exact(&mut vec![0; hello.record.len()]).await?;
    acceptor.accept_changed(hello, Batched::new(tcp)).await
}

/// Anyone can fail a handshake, so a worker logs one a second at `info`, and the rest at `debug`.
fn log_handshake_failure(listener: &str, client: SocketAddr, error: &io::Error) {
    thread_local!(static LAST: Cell<u64> = const { Cell::new(0) });
    let (cause, second) = (tls::client_failure(error), clock::now().as_secs());
    // A port scan or a TCP health check says nothing at all.
    if error.kind() == io::ErrorKind::InvalidData && LAST.replace(second) != second {
        tracing::info!(%listener, %client, %cause, "TLS handshake failed");
    } else {
        tracing::debug!(%listener, %client, %cause, "TLS handshake failed");
    }
}
