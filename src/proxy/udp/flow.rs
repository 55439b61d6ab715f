//! One session's socket to one server, and the task that brings its replies back.
//!
//! A socket serves one client only, so a late reply can never reach another.

use std::{
    cell::{Cell, RefCell},
    future::poll_fn,
    io,
    os::fd::AsFd,
    rc::Rc,
    sync::Arc,
    task::{Context, Poll, Waker},
    time::Duration,
};

use socket2::Socket;
use tokio::io::{Interest, Ready, unix::AsyncFd};

use super::{
    client::UdpClient,
    handover::InheritedFlow,
    send::{Dropped, blame, send},
};
use crate::{
    clock,
    meter::Rejection,
    net::{self, Inbox, udp::with_inbox},
    pool::Server,
    proxy::{
        listener::{Ending, Phase, Side, Watch},
        timer::Timer,
        upstream::{Lease, udp::UdpSocket},
    },
};

/// UDP has no close, so a stopping process ends a session after this much silence.
const IDLE_WHEN_LEAVING: Duration = Duration::from_secs(2);
const INTEREST: Interest = Interest::READABLE.add(Interest::ERROR);
const UNREACHABLE: Ending = Ending(Side::Server, "unreachable");

pub struct Flow {
    upstream: UdpSocket,
    readiness: AsyncFd<Arc<Socket>>,
    lease: RefCell<Lease>,
    /// Replies still due, where the listener counts them.
    due: Cell<Option<u64>>,
    has_replied: Cell<bool>,
    /// A successor has its socket.
    is_handed_over: Cell<bool>,
    last_heard: Cell<Duration>,
    ended: Cell<Option<Ending>>,
    waker: RefCell<Waker>,
}

impl Flow {
    pub fn new(upstream: UdpSocket, mut lease: Lease) -> Result<Rc<Self>, Rejection> {
        let readiness = net::watch(upstream.socket.clone(), INTEREST)
            .map_err(|error| blame(&mut lease, &error))?;
        Ok(Rc::new(Self {
            upstream,
            readiness,
            due: Cell::new(None),
            has_replied: Cell::new(false),
            is_handed_over: Cell::new(false),
            last_heard: Cell::new(lease.since),
            lease: RefCell::new(lease),
            ended: Cell::new(None),
            waker: RefCell::new(Waker::noop().clone()),
        }))
    }

    pub fn is_usable(&self) -> bool {
        self.ended.get().is_none() && self.lease.borrow().server().keeps_sessions()
    }

    pub fn leads_to(&self, server: &Server) -> bool {
        self.ended.get().is_none() && self.lease.borrow().server().id == server.id
    }

    pub fn hand_over(&self, client: &UdpClient) -> Option<InheritedFlow> {
        self.is_handed_over
            .set(self.is_usable() && self.due.get().is_none());
        self.is_handed_over.get().then(|| InheritedFlow {
            listening: client.socket.clone(),
            client: client.route.to,
            called: client.route.from,
            server: self.lease.borrow().local.server.clone(),
            socket: self.upstream.socket.clone(),
            last_heard: self.last_heard.get(),
        })
    }

    pub fn end(&self, why: Ending) {
        self.ended.set(Some(why));
        self.waker.borrow().wake_by_ref();
    }

    pub fn send(
        &self,
        payloads: &[&[u8]],
        replies: Option<u32>,
        now: Duration,
    ) -> Result<(), Dropped> {
        self.last_heard.set(now);
        let result = send(&self.upstream, &mut self.lease.borrow_mut(), payloads, now);
        let sent = payloads.len() - result.as_ref().err().map_or(0, |dropped| dropped.count);
        let due =
            |each| (self.due.get().unwrap_or(0)).saturating_add(u64::from(each) * sent as u64);
        self.due.set(replies.map(due));
        result.inspect_err(|dropped| {
            if dropped.is_broken || self.due.get() == Some(0) {
                self.end(match dropped.why {
                    Rejection::NoServer => UNREACHABLE,
                    why => Ending(Side::Evenkeel, why.name()),
                });
            }
        })
    }

    /// Passes replies to the client until the flow ends.
    pub async fn run(&self, client: &UdpClient) -> Ending {
        let (watch, timer) = (client.slot.listener.watch(), Timer::default());
        // The kernel reports an ICMP error ahead of the replies that came before it.
        let mut is_unreachable = false;
        loop {
            let mut ready = tokio::select! {
                biased;
                ending = poll_fn(|cx| self.poll_end(cx, &watch, &timer)) => return ending,
                Ok(ready) = self.readiness.ready(INTEREST) => ready,
            };
            match with_inbox(|inbox| self.pass_replies(inbox, client)) {
                Ok(_) if self.due.get() == Some(0) => return Ending(Side::Server, "replies"),
                Ok(count) if count < Inbox::CAPACITY && !is_unreachable => {
                    ready.clear_ready_matching(Ready::READABLE)
                }
                Ok(_) => tokio::task::yield_now().await,
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => match is_unreachable {
                    true => return UNREACHABLE,
                    false => ready.clear_ready(),
                },
                // The path's MTU has shrunk, which the kernel heeds from now on.
                Err(error) if error.raw_os_error() == Some(libc::EMSGSIZE) => {}
                Err(error) => {
                    let why = blame(&mut self.lease.borrow_mut(), &error);
                    is_unreachable |= why == Rejection::NoServer;
                    tokio::task::yield_now().await;
                }
            }
        }
    }

    fn poll_end(&self, cx: &mut Context<'_>, watch: &Watch, timer: &Timer) -> Poll<Ending> {
        self.waker.borrow_mut().clone_from(cx.waker());
        if let Some(why) = self.ended.get() {
            return Poll::Ready(why);
        }
        if self.lease.borrow_mut().poll_cut(cx).is_ready() {
            return Poll::Ready(Ending::SERVER_OUT);
        }
        let idle = watch.listener.routes().config().idle();
        let idle = match watch.phase(cx) {
            Phase::Open | Phase::Removed => idle,
            Phase::HandedOver if self.is_handed_over.get() => {
                return Poll::Ready(Ending(Side::Evenkeel, "upgrade"));
            }
            Phase::HandedOver | Phase::Stopping => idle.min(IDLE_WHEN_LEAVING),
            Phase::Cut => return Poll::Ready(Ending::DRAINED),
        };
        // When sockets run short, those that never had a reply go first.
        let idle = if self.has_replied.get() {
            idle
        } else {
            watch.listener.timeout(idle)
        };
        timer
            .poll_until(cx, self.last_heard.get() + idle)
            .map(|()| Ending::IDLE)
    }

    fn pass_replies(&self, inbox: &mut Inbox, client: &UdpClient) -> io::Result<usize> {
        let count = inbox.receive(self.upstream.socket.as_fd())?;
        let now = clock::now();
        self.upstream.note_reply();
        self.last_heard.set(now);
        self.due
            .set(self.due.get().map(|due| due.saturating_sub(count as u64)));
        if !self.has_replied.replace(true) {
            let mut lease = self.lease.borrow_mut();
            let took = now - lease.since;
            lease.succeeded(took, now);
        }

        let mut replies: [&[u8]; Inbox::CAPACITY] = [&[]; _];
        replies
            .iter_mut()
            .zip(inbox.datagrams())
            .for_each(|(slot, reply)| *slot = reply.bytes);
        let (listener, mut rest) = (&client.slot.listener, &replies[..count]);
        while !rest.is_empty() {
            let Ok(sent) = net::send_datagrams(client.socket.as_fd(), rest, Some(&client.route))
            else {
                listener.reject(Rejection::Resources);
                rest = &rest[1..];
                continue;
            };
            let bytes = rest[..sent].iter().map(|bytes| bytes.len() as u64).sum();
            listener.tally().bytes_out.add(bytes);
            client.entry.borrow_mut().bytes_out += bytes;
            rest = &rest[sent..];
        }
        Ok(count)
    }
}
