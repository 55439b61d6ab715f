//! One admin socket and the connections accepted on it.

use std::{
    convert::Infallible,
    future::pending,
    io,
    pin::pin,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use http::{HeaderValue, header};
use hyper::{server::conn::http1, service::service_fn};
use hyper_util::rt::TokioIo;
use socket2::Socket;
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::{TcpListener, UnixListener},
    sync::{mpsc, watch},
    time::{Instant, sleep_until, timeout},
};
use tracing::{debug, warn};

use super::{access::Peer, connection::Connection, routes, slots::ConnectionSlots};
use crate::runtime::Handle;

const BACK_OFF: Duration = Duration::from_millis(100);
/// How long a connection accepted just before its socket closed gets to send its request.
const FIRST_REQUEST: Duration = Duration::from_millis(250);
const BUFFER: usize = 32 * 1024;

#[derive(Clone, Copy)]
pub enum Kind {
    Tcp,
    Unix,
}

pub struct Acceptor {
    kind: Kind,
    handle: Handle,
    in_use: mpsc::Sender<()>,
    slots: ConnectionSlots,
    open: Option<Open>,
    /// Set from a failed accept to the next good one.
    retry_at: Option<Instant>,
}

struct Open {
    source: Arc<Socket>,
    listener: Listener,
    /// Its drop tells the connections to end after their current response.
    closing: watch::Sender<()>,
}

enum Listener {
    Tcp(TcpListener),
    Unix(UnixListener),
}

trait Stream: AsyncRead + AsyncWrite + Unpin + Send {}

impl<T: AsyncRead + AsyncWrite + Unpin + Send> Stream for T {}

impl Listener {
    fn duplicate(kind: Kind, socket: &Socket) -> io::Result<Self> {
        let socket = socket.try_clone()?;
        match kind {
            Kind::Tcp => TcpListener::from_std(socket.into()).map(Self::Tcp),
            Kind::Unix => UnixListener::from_std(socket.into()).map(Self::Unix),
        }
    }

    /// `None` for a client that is turned away.
    async fn accept(&self) -> io::Result<Option<(Box<dyn Stream>, Peer)>> {
        match self {
            Self::Tcp(listener) => {
                let (stream, from) = listener.accept().await?;
                let to = stream.local_addr()?;
                let _ = stream.set_nodelay(true);
                Ok(Some((Box::new(stream), Peer::Tcp { from, to })))
            }
            Self::Unix(listener) => {
                let (stream, _) = listener.accept().await?;
                // An abstract socket has no file mode to keep other users out.
                let uid = stream.peer_cred()?.uid();
                if uid != 0 && uid != rustix::process::geteuid().as_raw() {
                    debug!(uid, "another user called the admin socket");
                    return Ok(None);
                }
                Ok(Some((Box::new(stream), Peer::Owner)))
            }
        }
    }
}

impl Acceptor {
    pub fn new(kind: Kind, handle: Handle, in_use: mpsc::Sender<()>) -> Self {
        Self {
            kind,
            handle,
            in_use,
            slots: ConnectionSlots::new(match kind {
                Kind::Tcp => 64,
                Kind::Unix => 32,
            }),
            open: None,
            retry_at: None,
        }
    }

    /// Accepts on `wanted` from now on; false if that has to be tried again.
    pub fn follow(&mut self, wanted: Option<&Arc<Socket>>) -> bool {
        let current = self.open.as_ref().map(|open| &open.source);
        if current.map(Arc::as_ptr) == wanted.map(Arc::as_ptr) {
            return true;
        }
        self.open = None;
        let Some(wanted) = wanted else { return true };
        match Listener::duplicate(self.kind, wanted) {
            Ok(listener) => {
                self.open = Some(Open {
                    source: wanted.clone(),
                    listener,
                    closing: watch::Sender::new(()),
                });
            }
            Err(error) => warn!(%error, "cannot watch the admin socket"),
        }
        self.open.is_some()
    }

    /// Accepts one connection. Safe to cancel.
    pub async fn accept(&mut self) {
        // Open connections run first, so that a flood cannot evict them before they are read.
        tokio::task::yield_now().await;
        let Some(open) = &self.open else {
            return pending().await;
        };
        if let Some(retry_at) = self.retry_at {
            sleep_until(retry_at).await;
        }
        match open.listener.accept().await {
            Ok(Some((stream, peer))) => {
                self.retry_at = None;
                let client = Connection {
                    handle: self.handle.clone(),
                    peer,
                    slot: self.slots.take(),
                    closing: open.closing.subscribe(),
                };
                tokio::spawn(serve(stream, client, self.in_use.clone()));
            }
            Ok(None) => {}
            Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
            Err(error) => {
                if self.retry_at.replace(Instant::now() + BACK_OFF).is_none() {
                    warn!(%error, "cannot accept an admin connection");
                }
            }
        }
    }
}

async fn serve(stream: Box<dyn Stream>, client: Connection, _in_use: mpsc::Sender<()>) {
    let (client, has_asked) = (&client, &AtomicBool::new(false));
    let service = service_fn(|request| async move {
        has_asked.store(true, Relaxed);
        client.slot.renew();
        client.slot.set_streaming(false);
        let mut response = routes::respond(client, request).await;
        client.slot.renew();
        if client.closing.has_changed().is_err() {
            let close = HeaderValue::from_static("close");
            response.headers_mut().insert(header::CONNECTION, close);
        }
        Ok::<_, Infallible>(response)
    });
    let connection = http1::Builder::new()
        .half_close(true)
        .header_read_timeout(None)
        .max_buf_size(BUFFER)
        .serve_connection(TokioIo::new(stream), service);
    let serving = async {
        let (mut connection, mut closing) = (pin!(connection), client.closing.clone());
        tokio::select! {
            biased;
            _ = &mut connection => return,
            _ = closing.changed() => {}
        }
        if has_asked.load(Relaxed) || timeout(FIRST_REQUEST, &mut connection).await.is_err() {
            connection.as_mut().graceful_shutdown();
            let _ = connection.await;
        }
    };
    tokio::select! {
        () = serving => {}
        () = client.slot.lost() => {}
    }
}
