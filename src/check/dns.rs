//! The `dns` check: one query, whose response must hold a record of the type asked for.

use std::{io, time::Duration};

use hickory_resolver::proto::op::{Message, MessageType, Query, ResponseCode};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::UdpSocket,
    time::timeout,
};

use super::{
    probe::Probe,
    reply::{MAX_SEARCH, printable},
    stream, tls, udp,
    verdict::{Step, Verdict},
};
use crate::{config::DnsCheck, net::ports::is_own_address};

/// So that one lost datagram does not fail a probe.
const RESEND_AFTER: Duration = Duration::from_secs(1);

pub async fn probe(probe: &Probe<'_>, check: &DnsCheck) -> Step<()> {
    let mut query = Message::query();
    query.metadata.recursion_desired = true;
    query.add_query(Query::query(check.name.clone(), check.record));
    let bytes = query
        .to_vec()
        .map_err(|error| Verdict::fail(printable(&error.to_string())))?;
    if !check.over_tcp {
        let response = over_udp(probe, &query, &bytes).await?;
        // A client too would ask again over TCP.
        if !response.metadata.truncation {
            probe.decide(judge(check, &response));
            return Ok(());
        }
    }
    let mut stream = tls::connect_like_traffic(probe).await?;
    probe.waiting_for("DNS response over TCP");
    stream
        .write_all(&[&(bytes.len() as u16).to_be_bytes(), &bytes[..]].concat())
        .await?;
    stream.flush().await?;
    let mut response = vec![0; stream.read_u16().await?.into()];
    stream.read_exact(&mut response).await?;
    probe.decide(judge(check, &parse(&query, &response)?));
    stream::close(stream).await;
    Ok(())
}

async fn over_udp(probe: &Probe<'_>, query: &Message, bytes: &[u8]) -> Step<Message> {
    let address = probe.address()?;
    let socket = probe.origin()?.route(address)?;
    if is_own_address(&socket, address)? {
        return Err(Verdict::fail(udp::UNREACHABLE));
    }
    let socket = UdpSocket::from_std(socket.into())?;
    probe.waiting_for("DNS response");
    let response = async || -> io::Result<Message> {
        socket.send(bytes).await?;
        loop {
            match parse(query, &udp::receive(&socket, MAX_SEARCH).await?) {
                Ok(response) => return Ok(response),
                // The real response may still come.
                Err(verdict) => probe.at_timeout(verdict),
            }
        }
    };
    loop {
        if let Ok(outcome) = timeout(RESEND_AFTER, response()).await {
            return outcome.map_err(udp::failure);
        }
    }
}

fn parse(query: &Message, bytes: &[u8]) -> Step<Message> {
    let response = Message::from_vec(bytes).map_err(|error| {
        Verdict::fail(format!(
            "the reply is not DNS: {}",
            printable(&error.to_string())
        ))
    })?;
    let metadata = &response.metadata;
    // An error response need not repeat the question.
    let same_question =
        response.queries == query.queries || metadata.response_code != ResponseCode::NoError;
    match metadata.message_type == MessageType::Response
        && metadata.id == query.metadata.id
        && same_question
    {
        true => Ok(response),
        false => Err(Verdict::fail("the reply is not a response to the query")),
    }
}

fn judge(check: &DnsCheck, response: &Message) -> Verdict {
    let (name, record) = (check.name.to_ascii(), check.record);
    let code = match u16::from(response.metadata.response_code) {
        0 if response
            .answers
            .iter()
            .any(|found| found.record_type() == record) =>
        {
            return Verdict::pass(format!("NOERROR with {record} record"));
        }
        0 => return Verdict::fail(format!("NOERROR, but no {record} record for {name}")),
        1 => "FORMERR".into(),
        2 => "SERVFAIL".into(),
        3 => "NXDOMAIN".into(),
        4 => "NOTIMP".into(),
        5 => "REFUSED".into(),
        other => format!("response code {other}"),
    };
    Verdict::fail(format!("{code} for {name} {record}"))
}
