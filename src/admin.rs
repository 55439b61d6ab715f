//! The admin API, the metrics and the status page, served from a thread of their own.

mod acceptor;
mod access;
mod acme;
mod changes;
mod connection;
mod events;
mod forwarded;
mod limits;
mod listeners;
mod metrics;
mod overview;
mod page;
mod pools;
mod response;
mod routes;
mod slots;
mod splits;
mod url;

use std::{io, thread, time::Duration};

use tokio::{
    sync::{mpsc, oneshot},
    time::{sleep, timeout},
};

use crate::runtime::Handle;
use acceptor::{Acceptor, Kind};

/// How long responses in flight get when the process ends.
const SHUTDOWN_GRACE: Duration = Duration::from_secs(1);
const REOPEN_AFTER: Duration = Duration::from_secs(1);

pub struct Admin {
    stop: oneshot::Sender<()>,
    thread: thread::JoinHandle<()>,
}

impl Admin {
    /// Serves on the admin sockets of whichever snapshot is current.
    pub fn start(handle: Handle) -> io::Result<Self> {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()?;
        let (stop, stopped) = oneshot::channel();
        let thread = thread::Builder::new()
            .name("admin".into())
            .spawn(move || runtime.block_on(serve(handle, stopped)))?;
        Ok(Self { stop, thread })
    }

    pub fn is_alive(&self) -> bool {
        !self.thread.is_finished()
    }

    /// Stops accepting, and waits a second at most for the responses in flight to be written.
    pub fn finish(self) {
        drop(self.stop);
        let _ = self.thread.join();
    }
}

async fn serve(mut handle: Handle, mut stopped: oneshot::Receiver<()>) {
    // Each connection holds a sender, so the channel closes when the last one has ended.
    let (in_use, mut all_gone) = mpsc::channel::<()>(1);
    let mut tcp = Acceptor::new(Kind::Tcp, handle.clone(), in_use.clone());
    let mut unix = Acceptor::new(Kind::Unix, handle.clone(), in_use);
    let mut following = true;
    loop {
        let in_step = {
            let snapshot = handle.snapshot.borrow_and_update().clone();
            tcp.follow(snapshot.admin_tcp.as_ref()) & unix.follow(snapshot.admin_unix.as_ref())
        };
        tokio::select! {
            _ = &mut stopped => break,
            changed = handle.snapshot.changed(), if following => following = changed.is_ok(),
            () = sleep(REOPEN_AFTER), if !in_step => {}
            () = tcp.accept() => {}
            () = unix.accept() => {}
        }
    }
    drop((tcp, unix));
    let _ = timeout(SHUTDOWN_GRACE, all_gone.recv()).await;
}
