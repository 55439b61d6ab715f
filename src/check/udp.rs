//! The `udp` check.

use std::{io, net::SocketAddr, pin::pin, rc::Rc, time::Duration};

use rustix::{
    buffer::spare_capacity,
    net::{RecvFlags, recv},
};
use tokio::{
    io::Interest,
    net::UdpSocket,
    time::{sleep, timeout_at},
};

use super::{
    icmp_limit::REORDER,
    ping,
    probe::Probe,
    reply::{MAX_SEARCH, Search, quote},
    udp_hosts::Host,
    verdict::{Step, Verdict},
};
use crate::{
    clock,
    config::{Exchange, Ping},
    net::ports::is_own_address,
};

pub const UNREACHABLE: &str = "port unreachable";
/// How often a probe sends again after a silence that proved nothing.
const RETESTS: usize = 3;

/// What one datagram showed.
enum Outcome {
    Decided(Verdict),
    /// Silence, from a host that may have withheld the error.
    Doubtful(Rc<Host>),
}

/// Time spent waiting for the host to be quiet does not count, so this may end after `deadline`.
pub async fn probe(
    probe: &Probe<'_>,
    exchange: &Exchange,
    ping: Ping,
    deadline: Duration,
) -> Step<()> {
    let address = probe.address()?;
    if probe.server.take_refused() {
        if !address.ip().is_loopback() {
            let host = probe.prober.udp.get_or_add(address.ip());
            host.history.borrow_mut().refused_traffic(
                address.port(),
                clock::now(),
                probe.check.interval,
            );
        }
        return Err(Verdict::fail("port unreachable, seen by real traffic"));
    }
    let test = Test {
        probe,
        exchange,
        ping,
        address,
    };
    let wait = deadline.saturating_sub(clock::now());
    if let Some(host) = probe.prober.udp.get(address.ip())
        && host.history.borrow().is_closed(address.port())
    {
        // The error that this probe will probably draw would spoil the wait of another.
        drop(host.turn.lock().await);
    }
    let mut outcome = test.run(wait).await?;
    for _ in 0..RETESTS {
        let Outcome::Doubtful(host) = &outcome else {
            break;
        };
        let host = host.clone();
        {
            let history = host.history.borrow();
            if history.is_closed(address.port()) && !history.is_due_for_retest(address.port()) {
                break;
            }
        }
        let Some(turn) = host.quiet_turn().await else {
            break;
        };
        let release = async {
            sleep(2 * REORDER).await;
            drop(turn);
        };
        outcome = tokio::join!(test.run(probe.check.timeout), release).0?;
    }
    probe.decide(match outcome {
        Outcome::Decided(verdict) => verdict,
        Outcome::Doubtful(host) if host.history.borrow().is_closed(address.port()) => {
            Verdict::fail("port unreachable before, and no sign since that it has opened")
        }
        Outcome::Doubtful(_) => Verdict::Local(
            format!(
                "{} has so many closed UDP ports that silence proves nothing; set check.expect",
                address.ip()
            )
            .into(),
        ),
    });
    Ok(())
}

struct Test<'a, 'p> {
    probe: &'a Probe<'p>,
    exchange: &'a Exchange,
    ping: Ping,
    address: SocketAddr,
}

impl Test<'_, '_> {
    /// Sends one datagram, and listens for `wait`.
    async fn run(&self, wait: Duration) -> Step<Outcome> {
        let Self { probe, address, .. } = *self;
        let (ip, port, hosts) = (address.ip(), address.port(), &probe.prober.udp);
        let socket = probe.origin()?.route(address)?;
        if is_own_address(&socket, address)? {
            return Err(Verdict::fail(UNREACHABLE));
        }
        let sent = clock::now();
        socket.send(self.exchange.send.as_deref().unwrap_or_default())?;
        if let Some(host) = hosts.get(ip) {
            host.history
                .borrow_mut()
                .sending(port, sent, wait, probe.check.interval);
        }
        let socket = UdpSocket::from_std(socket.into())?;
        let deadline = clock::instant(sent.saturating_add(wait));
        let verdict = match timeout_at(deadline, self.listen(&socket)).await {
            Ok(Ok(Ok(verdict))) => verdict,
            Ok(Ok(Err(error))) => {
                // Errors to this host's own addresses are not limited.
                if !ip.is_loopback() && socket.local_addr()?.ip() != ip {
                    let host = hosts.get_or_add(ip);
                    host.history
                        .borrow_mut()
                        .refused(port, sent, wait, probe.check.interval);
                }
                return Err(failure(error));
            }
            Ok(Err(verdict)) => return Err(verdict),
            Err(_) => match (probe.timed_out(), hosts.get(ip)) {
                (Verdict::Pass(_), Some(host))
                    if host.history.borrow().may_have_withheld(port, sent) =>
                {
                    return Ok(Outcome::Doubtful(host));
                }
                (verdict, _) => verdict,
            },
        };
        if let (Verdict::Pass(_), Some(host)) = (&verdict, hosts.get(ip)) {
            host.history.borrow_mut().opened(port);
        }
        Ok(Outcome::Decided(verdict))
    }

    /// The inner error is one that the datagram drew.
    async fn listen(&self, socket: &UdpSocket) -> Step<io::Result<Verdict>> {
        if let Some(wanted) = &self.exchange.expect {
            return Ok(expect(self.probe, socket, wanted).await);
        }
        let mut ping = pin!(host_is_up(self.probe, self.ping));
        let mut reply = pin!(receive(socket, 1));
        let reply = tokio::select! {
            biased;
            reply = &mut reply => {
                if reply.is_ok() {
                    ping.await?;
                }
                reply
            }
            up = &mut ping => {
                up?;
                reply.await
            }
        };
        Ok(reply.map(|_| Verdict::pass("it replied")))
    }
}

/// Once the host is known to be up, silence on the port is a pass.
async fn host_is_up(probe: &Probe<'_>, ping: Ping) -> Step<()> {
    let pinged = match ping {
        Ping::Off => false,
        Ping::IfAllowed if ping::is_forbidden(probe)? => false,
        Ping::IfAllowed | Ping::Required => ping::echo(probe).await.map(|()| true)?,
    };
    probe.at_timeout(Verdict::pass(match pinged {
        true => "ping answered, no port-unreachable",
        false => "no port-unreachable",
    }));
    Ok(())
}

async fn expect(probe: &Probe<'_>, socket: &UdpSocket, wanted: &[u8]) -> io::Result<Verdict> {
    probe.waiting_for(format!("reply with {}", quote(wanted)));
    loop {
        let mut search = Search::new(wanted);
        if search.finds(&receive(socket, MAX_SEARCH).await?) {
            return Ok(Verdict::pass("the reply matches"));
        }
        probe.at_timeout(Verdict::fail(search.mismatch()));
    }
}

pub fn failure(error: io::Error) -> Verdict {
    match error.kind() {
        io::ErrorKind::ConnectionRefused => Verdict::fail(UNREACHABLE),
        _ => error.into(),
    }
}

/// The start of the next datagram. No buffer is held while waiting.
pub async fn receive(socket: &UdpSocket, size: usize) -> io::Result<Vec<u8>> {
    let received = socket.async_io(Interest::READABLE | Interest::ERROR, || {
        let mut datagram = Vec::with_capacity(size);
        recv(socket, spare_capacity(&mut datagram), RecvFlags::empty())?;
        Ok(datagram)
    });
    received.await
}
