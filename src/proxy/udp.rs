//! `udp` listeners: sorts each batch of datagrams into sessions.

mod client;
mod flow;
mod handover;
mod send;
mod session;

use std::{
    future::poll_fn,
    io,
    net::Ipv6Addr,
    os::fd::AsFd,
    rc::Rc,
    sync::Arc,
    task::{Context, Poll},
};

use socket2::Socket;
use tokio::io::unix::AsyncFd;

pub use {handover::InheritedFlow, session::Sessions};

use super::{
    listener::{ListenerState, Phase},
    timer::Timer,
};
use crate::{
    clock,
    config::UdpBalance,
    meter::Rejection,
    net::{Datagram, Inbox, udp::with_inbox},
};
use send::Dropped;

pub async fn run(
    sessions: Rc<Sessions>,
    socket: AsyncFd<Arc<Socket>>,
    inherited: Vec<InheritedFlow>,
) {
    if sessions.state.address.ip() == Ipv6Addr::UNSPECIFIED {
        // Lets replies leave from the addresses of a `local` route. It is set here because an
        // inherited socket may lack it.
        let _ = sessions.socket.set_freebind_v6(true);
    }
    (inherited.into_iter()).for_each(|inherited| sessions.resume(inherited));
    let timer = Timer::default();
    let is_overdue = |cx: &mut Context<'_>| {
        (sessions.state.deadline())
            .is_some_and(|deadline| timer.poll_until(cx, deadline).is_ready())
    };
    loop {
        let ready = poll_fn(|cx| match sessions.state.poll_listener(cx) {
            (_, false) if sessions.is_empty() => Poll::Ready(None),
            (_, false) if is_overdue(cx) => {
                sessions.end_all();
                Poll::Pending
            }
            // The successor reads now; the sessions here only finish replying.
            (listener, _) if listener.phase() == Phase::HandedOver => Poll::Pending,
            (listener, open) => socket
                .poll_read_ready(cx)
                .map(|ready| Some((listener, open, ready.ok()?))),
        });
        let Some((listener, open, mut ready)) = ready.await else {
            return;
        };
        match with_inbox(|inbox| take_batch(&sessions, inbox, &listener, open)) {
            // A batch that is not full has emptied the socket.
            Ok(count) if count < Inbox::CAPACITY => ready.clear_ready(),
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => ready.clear_ready(),
            // Replies get their turn between batches.
            _ => tokio::task::yield_now().await,
        }
    }
}

fn take_batch(
    sessions: &Rc<Sessions>,
    inbox: &mut Inbox,
    listener: &Rc<ListenerState>,
    open: bool,
) -> io::Result<usize> {
    let count = inbox.receive(sessions.socket.as_fd())?;
    let now = clock::now();
    let routes = listener.routes();
    let config = routes.config();
    let together = config.balance == UdpBalance::Session && config.replies != Some(0);
    let mut datagrams: Vec<Datagram<'_>> = inbox.datagrams().collect();
    let key = |datagram: &Datagram<'_>| (datagram.from, datagram.to);
    if together {
        // The sort is stable, so each client's datagrams keep their order.
        datagrams.sort_by_key(|datagram| datagram.from.port());
    }
    for run in datagrams.chunk_by(|a, b| together && key(a) == key(b)) {
        let mut payloads: [&[u8]; Inbox::CAPACITY] = [&[]; _];
        payloads
            .iter_mut()
            .zip(run)
            .for_each(|(slot, datagram)| *slot = datagram.bytes);
        let payloads = &payloads[..run.len()];
        listener
            .tally()
            .bytes_in
            .add(payloads.iter().map(|bytes| bytes.len() as u64).sum());
        let result = match routes.allows(run[0].from.ip()) {
            true => sessions.forward(key(&run[0]), payloads, listener, open, now),
            false => Err(Dropped::new(run.len(), Rejection::Denied)),
        };
        if let Err(dropped) = result {
            (0..dropped.count).for_each(|_| listener.reject(dropped.why));
        }
    }
    Ok(count)
}
