//! The task that serves one UDP socket: it receives packets, and sends what connections have made.

use std::{
    future::poll_fn,
    io::{self, Read},
    os::fd::AsFd,
    rc::Rc,
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use quinn_proto::DatagramEvent;
use socket2::Socket;
use tokio::io::{Interest, unix::AsyncFd};

use super::{admission::Admission, endpoint::Endpoint, outbox};
use crate::{
    clock,
    net::{
        self, Datagram, Inbox,
        quic::{self, Group},
        udp::with_inbox,
    },
    proxy::{
        listener::{ListenSocket, ListenerState, Phase},
        timer::Timer,
    },
};

type Watched = AsyncFd<Arc<Socket>>;

/// `socket` is the one at `place` in `group`. Ends once it is closed and has no connections.
pub async fn serve(state: Rc<ListenSocket>, socket: Watched, group: Arc<Group>, place: usize) {
    let member = &group.members[place];
    let endpoint = Rc::new(Endpoint::new(member));
    let mut task = Task {
        socket: Some(socket),
        relayed: net::watch(member.relayed.clone(), Interest::READABLE).ok(),
        admission: Admission::new(endpoint.clone(), state.address),
        endpoint,
        state,
        group,
        place,
        timer: Timer::default(),
    };
    poll_fn(|cx| task.poll(cx)).await;
}

struct Task {
    /// `None` while a successor reads the socket, and relays our packets.
    socket: Option<Watched>,
    /// `None` once nobody holds the relay's other end.
    relayed: Option<Watched>,
    admission: Admission,
    endpoint: Rc<Endpoint>,
    state: Rc<ListenSocket>,
    group: Arc<Group>,
    place: usize,
    timer: Timer,
}

impl Task {
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let (listener, is_open) = self.state.poll_listener(cx);
        self.endpoint.task.borrow_mut().clone_from(cx.waker());
        self.endpoint.set_deadline(self.state.deadline());
        self.admission.follow(&listener);
        if listener.phase() == Phase::HandedOver && self.socket.is_some() && self.relayed.is_some()
        {
            self.group.release_relays();
            self.socket = None;
        }
        self.endpoint.outbox.borrow_mut().flush();
        let has_more = self.read_relay(cx, &listener) | self.read_socket(cx, &listener);
        let mut outbox = self.endpoint.outbox.borrow_mut();
        outbox.flush();
        if !is_open && self.endpoint.links.borrow().is_empty() {
            return Poll::Ready(());
        }
        let retry = || clock::now() + outbox::RETRY;
        if has_more || !outbox.is_empty() && self.timer.poll_until(cx, retry()).is_ready() {
            // Behind the connections that were just woken, so their queues stay short.
            cx.waker().wake_by_ref();
        }
        Poll::Pending
    }

    /// Takes one batch, and says whether more may be waiting.
    fn read_socket(&self, cx: &mut Context<'_>, listener: &Rc<ListenerState>) -> bool {
        let Some(socket) = &self.socket else {
            return false;
        };
        while let Poll::Ready(Ok(mut ready)) = socket.poll_read_ready(cx) {
            let received = with_inbox(|inbox| {
                let count = inbox.receive(socket.get_ref().as_fd())?;
                let (now, ours) = (clock::now(), self.group.members[self.place].key);
                for datagram in inbox.datagrams() {
                    let key = quic::key_of(datagram.bytes).filter(|&key| key != ours);
                    if !key.is_some_and(|key| self.group.relay(key, &datagram)) {
                        self.handle(&datagram, listener, self.state.is_open(), now);
                    }
                }
                io::Result::Ok(count)
            });
            match received {
                Ok(Inbox::CAPACITY) => return true,
                Err(error) if error.kind() != io::ErrorKind::WouldBlock => return true,
                _ => ready.clear_ready(),
            }
        }
        false
    }

    /// The same for packets that another worker or process has received.
    fn read_relay(&mut self, cx: &mut Context<'_>, listener: &Rc<ListenerState>) -> bool {
        let Some(relayed) = &self.relayed else {
            return false;
        };
        // A client that had a Retry from us can be accepted by no other process.
        let admits = self.state.is_open() || listener.phase() == Phase::HandedOver;
        for _ in 0..Inbox::CAPACITY {
            let Poll::Ready(Ok(mut ready)) = relayed.poll_read_ready(cx) else {
                return false;
            };
            let received = net::with_buffer(|buffer| {
                let count = (&**relayed.get_ref()).read(buffer)?;
                if let Some(datagram) = quic::unwrap(&buffer[..count]) {
                    self.handle(&datagram, listener, admits, clock::now());
                }
                io::Result::Ok(count)
            });
            match received {
                Ok(1..) => {}
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => ready.clear_ready(),
                // The successor has ended, or does not serve this address: read it ourselves.
                _ => {
                    let socket = self.group.members[self.place].socket.clone();
                    let watch = || net::watch(socket, Interest::READABLE).ok();
                    (self.socket, self.relayed) = (self.socket.take().or_else(watch), None);
                    return false;
                }
            }
        }
        true
    }

    fn handle(
        &self,
        datagram: &Datagram<'_>,
        listener: &Rc<ListenerState>,
        admits: bool,
        now: Duration,
    ) {
        let (endpoint, Datagram { bytes, from, to }) = (&self.endpoint, datagram);
        let (instant, reply) = (endpoint.instant(now), &mut *endpoint.scratch.borrow_mut());
        reply.clear();
        let event =
            (endpoint.quic.borrow_mut()).handle(instant, *from, *to, None, (*bytes).into(), reply);
        let transmit = match event {
            Some(DatagramEvent::ConnectionEvent(handle, event)) => {
                if let Some(link) = endpoint.links.borrow().get(&handle) {
                    link.received.borrow_mut().push_back(event);
                    link.wake();
                }
                None
            }
            Some(DatagramEvent::NewConnection(incoming)) if admits => {
                self.admission.admit(incoming, listener, now, reply)
            }
            Some(DatagramEvent::NewConnection(incoming)) => {
                Some(endpoint.quic.borrow_mut().refuse(incoming, reply))
            }
            Some(DatagramEvent::Response(transmit)) => Some(transmit),
            None => None,
        };
        let mut outbox = endpoint.outbox.borrow_mut();
        if let Some(transmit) = transmit
            && outbox.room().is_some()
        {
            outbox.push(&transmit, reply);
        }
    }
}
