//! The `udp` check.

use std::io;

use rustix::{
    buffer::spare_capacity,
    net::{RecvFlags, recv},
};
use tokio::{io::Interest, net::UdpSocket};

use super::{
    ping,
    probe::Probe,
    reply::{MAX_SEARCH, Search, quote},
    socket::{Origin, is_own_address},
    verdict::{Step, Verdict},
};
use crate::config::{Exchange, Ping};

pub async fn probe(probe: &Probe<'_>, exchange: &Exchange, ping: Ping) -> Step<()> {
    if probe.server.take_refused() {
        return Err(Verdict::fail("port unreachable, seen by real traffic"));
    }
    let address = probe.address()?;
    let socket = Origin::toward(address.ip(), probe.check.source).route(address)?;
    if is_own_address(&socket, address)? {
        return Err(Verdict::fail("port unreachable"));
    }
    let socket = UdpSocket::from_std(socket.into())?;
    let datagram = exchange.send.as_deref().unwrap_or_default();
    socket.send(datagram).await?;
    probe.decide(match &exchange.expect {
        Some(wanted) => expect(probe, &socket, wanted).await?,
        None => {
            tokio::try_join!(receive(&socket, 1), host_is_up(probe, ping))?;
            Verdict::pass("it replied")
        }
    });
    Ok(())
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

async fn expect(probe: &Probe<'_>, socket: &UdpSocket, wanted: &[u8]) -> Step<Verdict> {
    probe.waiting_for(format!("reply with {}", quote(wanted)));
    loop {
        let mut search = Search::new(wanted);
        if search.finds(&receive(socket, MAX_SEARCH).await?) {
            return Ok(Verdict::pass("the reply matches"));
        }
        probe.at_timeout(Verdict::fail(search.mismatch()));
    }
}

/// The start of the next datagram. No buffer is held while waiting.
async fn receive(socket: &UdpSocket, size: usize) -> Step<Vec<u8>> {
    let received = socket.async_io(Interest::READABLE | Interest::ERROR, || {
        let mut datagram = Vec::with_capacity(size);
        recv(socket, spare_capacity(&mut datagram), RecvFlags::empty())?;
        Ok(datagram)
    });
    received.await.map_err(|error| match error.kind() {
        io::ErrorKind::ConnectionRefused => Verdict::fail("port unreachable"),
        _ => error.into(),
    })
}
