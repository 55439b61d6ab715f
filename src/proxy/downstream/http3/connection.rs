//! The task that serves one HTTP/3 connection.

use std::{
    cell::{Cell, RefCell},
    future::poll_fn,
    mem,
    net::IpAddr,
    rc::Rc,
    task::{Context, Poll},
    time::Duration,
};

use quinn_proto::{Dir, Event, StreamEvent, StreamId};
use rustls::pki_types::CertificateDer;

use super::{
    control::Control,
    handshake,
    lifetime::{Facts, Lifetime, Step},
    responder::Shared,
    settings::PING_INTERVAL,
    stream,
    transport::Transport,
};
use crate::{
    clock,
    http::http3::{Code, LAST_STREAM, Session},
    proxy::{
        exchange::HttpClient,
        listener::{Client, Phase},
    },
};

/// How long the acknowledgement of new requests waits for a response to share a packet with.
const ACK_DELAY: Duration = Duration::from_millis(2);

pub async fn serve(transport: Transport, client: Client) {
    let code = match handshake::complete(&transport, &client).await {
        true => match Driver::new(&transport, client) {
            Ok(mut driver) => poll_fn(|cx| driver.poll(cx)).await,
            Err(code) => code,
        },
        false => {
            // A closed connection counts toward no limit.
            drop(client);
            Code::H3_NO_ERROR
        }
    };
    transport.close(code).await;
}

struct Driver<'a> {
    transport: &'a Transport,
    shared: Rc<Shared>,
    control: Control,
    lifetime: Lifetime,
    /// The stream of the next request.
    next_stream: u64,
    /// Where the client is now. Its requests keep the address that its handshake proved.
    ip: IpAddr,
    has_served: bool,
    idle_since: Duration,
    last_ping: Duration,
    /// STREAM frames that had been sent when it last seemed idle.
    frames_sent: u64,
}

impl<'a> Driver<'a> {
    fn new(transport: &'a Transport, client: Client) -> Result<Self, Code> {
        let (link, now, ip) = (
            transport.link.clone(),
            clock::now(),
            client.ends.client.ip(),
        );
        let control = Control::open(&link)?;
        let session = Session::new(client.listener().routes().config().max_header_size)?;
        let identity = link.quic.borrow().crypto_session().peer_identity();
        let chain = identity.and_then(|it| it.downcast::<Vec<CertificateDer<'static>>>().ok());
        let certificate = chain.as_ref().and_then(|chain| chain.first());
        Ok(Self {
            transport,
            shared: Rc::new(Shared {
                client: HttpClient::new(client, true, certificate.map(|it| &it[..])),
                link,
                session: RefCell::new(session),
                requests: Cell::new(0),
                has_served: Cell::new(false),
                last_packet: Cell::new(now),
                is_cut: Cell::new(false),
            }),
            control,
            lifetime: Lifetime::new(now),
            next_stream: 0,
            ip,
            has_served: false,
            idle_since: now,
            last_ping: now,
            frames_sent: 0,
        })
    }

    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Code> {
        match self.turn(cx, clock::now()) {
            Ok(next) => {
                if self.shared.client.tcp.timer.poll_until(cx, next).is_ready() {
                    cx.waker().wake_by_ref();
                }
                Poll::Pending
            }
            Err(code) => Poll::Ready(code),
        }
    }

    /// Says when the next turn is due at the latest, or why the connection closes.
    fn turn(&mut self, cx: &Context<'_>, now: Duration) -> Result<Duration, Code> {
        let (transport, link) = (self.transport, &self.transport.link);
        link.closed().map_or(Ok(()), Err)?;
        if transport.receive(cx, now) {
            self.shared.last_packet.set(now);
            self.follow_client()?;
        }
        let first_new = self.next_stream;
        self.handle_events(now)?;
        let deadline = self.check_lifetime(cx, now)?.min(self.keep_alive(now));
        self.control.flush(link, &self.shared.session.borrow())?;
        // QUIC acknowledges a second packet at once, and a lone one late anyway.
        let may_wait = self.next_stream > first_new && link.streams.borrow().len() > 1;
        Ok(deadline.min(match may_wait && !link.has_output.get() {
            true => now + ACK_DELAY,
            false => transport.transmit(now),
        }))
    }

    /// `allow` and `deny` hold for each address that the client moves to.
    fn follow_client(&mut self) -> Result<(), Code> {
        let ip = self.transport.link.quic.borrow().remote_address().ip();
        let listener = self.shared.client.tcp.listener();
        match mem::replace(&mut self.ip, ip) == ip || listener.routes().allows(ip) {
            true => Ok(()),
            false => Err(Code::H3_REQUEST_REJECTED),
        }
    }

    fn handle_events(&mut self, now: Duration) -> Result<(), Code> {
        let link = &self.transport.link;
        let next_event = || link.quic.borrow_mut().poll();
        let next_stream = |dir| link.quic.borrow_mut().streams().accept(dir);
        let mut writable = Vec::new();
        while let Some(event) = next_event() {
            let event = match event {
                Event::Stream(event) => event,
                Event::ConnectionLost { .. } => return Err(Code::H3_NO_ERROR),
                _ => continue,
            };
            match event {
                StreamEvent::Opened { dir } => {
                    while let Some(id) = next_stream(dir) {
                        self.accept(id, now)?;
                    }
                }
                StreamEvent::Readable { id } if id.dir() == Dir::Uni => {
                    self.control
                        .read(link, id, &mut self.shared.session.borrow_mut())?
                }
                StreamEvent::Readable { id } => link.wake_stream(id),
                StreamEvent::Writable { id } => writable.push(id),
                StreamEvent::Stopped { id, .. } if id.dir() == Dir::Uni => {
                    return Err(Code::H3_CLOSED_CRITICAL_STREAM);
                }
                StreamEvent::Stopped { id, .. } => {
                    if let Some(stream) = link.streams.borrow_mut().get_mut(&id) {
                        stream.is_stopped = true;
                    }
                    link.reset(id, Code::H3_REQUEST_CANCELLED);
                    link.wake_stream(id);
                }
                StreamEvent::Finished { .. } => self.idle_since = now,
                StreamEvent::Available { .. } => {}
            }
        }
        link.wake_writers(writable);
        Ok(())
    }

    fn accept(&mut self, id: StreamId, now: Duration) -> Result<(), Code> {
        let link = &self.transport.link;
        match id.dir() {
            Dir::Uni => self
                .control
                .accept(link, id, &mut self.shared.session.borrow_mut())?,
            Dir::Bi if self.lifetime.takes_requests() => {
                self.next_stream = u64::from(id) + 4;
                stream::start(&self.shared, id, now);
            }
            Dir::Bi => {
                link.reset(id, Code::H3_REQUEST_REJECTED);
                link.stop(id, Code::H3_REQUEST_REJECTED);
            }
        }
        Ok(())
    }

    /// Says when to check again.
    fn check_lifetime(&mut self, cx: &Context<'_>, now: Duration) -> Result<Duration, Code> {
        let phase = self.shared.client.tcp.slot.phase(cx);
        let cut_at = self.transport.endpoint.deadline();
        if phase == Phase::Cut || cut_at.is_some_and(|at| now >= at) {
            self.shared.is_cut.set(true);
            return Err(Code::H3_NO_ERROR);
        }
        let idle_at = self.idle_at(now);
        let link = &self.transport.link;
        let mut quic = link.quic.borrow_mut();
        let facts = Facts {
            is_leaving: phase != Phase::Open || cut_at.is_some(),
            is_stopping: phase == Phase::Stopping,
            is_idle: idle_at.is_some_and(|at| now >= at),
            // Our control stream is always one of those that it counts.
            has_work: !link.streams.borrow().is_empty() || quic.streams().send_streams() > 1,
            round_trip: quic.rtt(),
        };
        let mut session = self.shared.session.borrow_mut();
        match self.lifetime.advance(facts, now) {
            Some(Step::GiveNotice) => session.write_goaway(LAST_STREAM)?,
            Some(Step::Refuse) => session.write_goaway(self.next_stream)?,
            Some(Step::Close) => return Err(Code::H3_NO_ERROR),
            None => {}
        }
        let times = [cut_at, idle_at, Some(self.lifetime.until())];
        let next = times.into_iter().flatten().filter(|&at| at > now).min();
        Ok(next.unwrap_or(Duration::MAX))
    }

    /// When it is idle for too long, unless it has a request: each has a deadline of its own.
    fn idle_at(&mut self, now: Duration) -> Option<Duration> {
        if self.shared.has_served.take() {
            (self.has_served, self.idle_since) = (true, now);
        }
        if self.shared.requests.get() > 0 {
            return None;
        }
        let (link, listener) = (&self.transport.link, self.shared.client.tcp.listener());
        let timeout = listener.timeout(match self.has_served {
            true => listener.idle_timeout(),
            false => listener.routes().config().header_timeout,
        });
        if now >= self.idle_since + timeout {
            // A client that is still reading its responses is not idle. One that only pings is.
            let mut quic = link.quic.borrow_mut();
            let is_unread = quic.streams().send_streams() > 1 + link.streams.borrow().len();
            let frames = quic.stats().frame_tx.stream;
            if is_unread && mem::replace(&mut self.frames_sent, frames) != frames {
                self.idle_since = now;
            }
        }
        Some(self.idle_since + timeout)
    }

    /// Keeps QUIC's timeout, and a NAT's, from ending a request whose server is silent.
    fn keep_alive(&mut self, now: Duration) -> Duration {
        if self.transport.link.streams.borrow().is_empty() {
            return Duration::MAX;
        }
        self.last_ping = self.last_ping.max(self.shared.last_packet.get());
        if now >= self.last_ping + PING_INTERVAL {
            self.transport.link.quic.borrow_mut().ping();
            self.last_ping = now;
        }
        self.last_ping + PING_INTERVAL
    }
}
