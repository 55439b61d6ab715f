//! The `postgres` check.

use std::{io, time::Duration};

use bytes::BytesMut;
use fallible_iterator::FallibleIterator;
use postgres_protocol::{
    authentication::{
        md5_hash,
        sasl::{ChannelBinding, SCRAM_SHA_256, ScramSha256},
    },
    message::{
        backend::{ErrorResponseBody, Message},
        frontend,
    },
};

use super::{
    session::{Session, server_error},
    sql::{self, Cell, NO_PASSWORD, NO_TLS, Sql},
};
use crate::{
    check::{
        probe::Probe,
        reply::{printable, quote},
        verdict::{Step, Verdict},
    },
    config::DatabaseCheck,
};

/// The first bytes of the messages that a login or a simple query can draw.
const TAGS: &[u8] = b"ACDEIKNRSTZ";

pub async fn probe(probe: &Probe<'_>, check: &DatabaseCheck) -> Step<()> {
    let mut server = Postgres(Session::connect(probe).await?);
    if let Some(connector) = &probe.settings.login.tls {
        probe.waiting_for("response to the request for TLS");
        server
            .send(|out| {
                frontend::ssl_request(out);
                Ok(())
            })
            .await?;
        server = match server.0.array().await? {
            [b'S'] => Postgres(server.0.start_tls(probe, connector).await?),
            [b'N'] => return Err(Verdict::fail(NO_TLS)),
            other => return Err(not_postgres(&quote(&other))),
        };
    }
    probe.waiting_for("response to the login");
    server
        .log_in(check, probe.settings.login.password.as_deref())
        .await?;
    let outcome = match check.query {
        Some(_) => sql::examine(probe, check, &mut Timed(&mut server, probe.check.timeout)).await,
        None => sql::examine(probe, check, &mut server).await,
    };
    let mut goodbye = BytesMut::new();
    frontend::terminate(&mut goodbye);
    server.0.finish(probe, outcome, &goodbye).await
}

struct Postgres(Session);

impl Postgres {
    async fn send(&mut self, write: impl FnOnce(&mut BytesMut) -> io::Result<()>) -> Step<()> {
        let mut bytes = BytesMut::new();
        write(&mut bytes)?;
        self.0.send(&bytes).await
    }

    /// The next message that is not a mere notice. The library is given only whole messages, since
    /// it would reserve whatever length one announces.
    async fn receive(&mut self) -> Step<Message> {
        loop {
            let header @ [tag, length @ ..] = self.0.array::<5>().await?;
            let length = (u32::from_be_bytes(length) as usize).checked_sub(4);
            let length = length
                .filter(|_| TAGS.contains(&tag))
                .ok_or_else(|| not_postgres(&quote(&header)))?;
            let mut bytes = BytesMut::from(&header[..]);
            bytes.extend_from_slice(&self.0.bytes(length).await?);
            match Message::parse(&mut bytes).map_err(malformed)? {
                Some(
                    Message::NoticeResponse(_)
                    | Message::ParameterStatus(_)
                    | Message::NotificationResponse(_),
                ) => {}
                Some(Message::ErrorResponse(error)) => {
                    return Err(describe(&error).unwrap_or_else(malformed));
                }
                message => return message.ok_or_else(unexpected),
            }
        }
    }

    async fn log_in(&mut self, check: &DatabaseCheck, password: Option<&[u8]>) -> Step<()> {
        let user = check.user.as_deref().unwrap_or_default();
        let database = check.database.as_deref().unwrap_or(user);
        let parameters = [
            ("user", user),
            ("database", database),
            ("application_name", "evenkeel"),
        ];
        self.send(|out| frontend::startup_message(parameters, out))
            .await?;
        let password = password.ok_or(Verdict::fail(NO_PASSWORD));
        let mut message = self.receive().await?;
        if !matches!(message, Message::AuthenticationOk) {
            self.prove_identity(message, user, password).await?;
            message = self.receive().await?;
        }
        if !matches!(message, Message::AuthenticationOk) {
            return Err(unexpected());
        }
        loop {
            match self.receive().await? {
                Message::BackendKeyData(_) => {}
                Message::ReadyForQuery(_) => return Ok(()),
                _ => return Err(unexpected()),
            }
        }
    }

    async fn prove_identity(
        &mut self,
        request: Message,
        user: &str,
        password: Step<&[u8]>,
    ) -> Step<()> {
        let reply = match request {
            Message::AuthenticationCleartextPassword => password?.to_vec(),
            Message::AuthenticationMd5Password(body) => {
                md5_hash(user.as_bytes(), password?, body.salt()).into()
            }
            Message::AuthenticationSasl(body)
                if body
                    .mechanisms()
                    .any(|name| Ok(name == SCRAM_SHA_256))
                    .map_err(malformed)? =>
            {
                return self.scram(password?).await;
            }
            _ => {
                return Err(Verdict::fail(
                    "the server asks for a login method other than trust, password, md5 or scram-sha-256",
                ));
            }
        };
        self.send(|out| frontend::password_message(&reply, out))
            .await
    }

    async fn scram(&mut self, password: &[u8]) -> Step<()> {
        let failed = |error: io::Error| {
            Verdict::fail(format!("SCRAM failed: {}", printable(&error.to_string())))
        };
        let mut scram = ScramSha256::new(password, ChannelBinding::unsupported());
        self.send(|out| frontend::sasl_initial_response(SCRAM_SHA_256, scram.message(), out))
            .await?;
        let Message::AuthenticationSaslContinue(challenge) = self.receive().await? else {
            return Err(unexpected());
        };
        scram.update(challenge.data()).map_err(failed)?;
        self.send(|out| frontend::sasl_response(scram.message(), out))
            .await?;
        let Message::AuthenticationSaslFinal(proof) = self.receive().await? else {
            return Err(unexpected());
        };
        scram.finish(proof.data()).map_err(failed)
    }
}

impl Sql for Postgres {
    const IS_REPLICA: &str = "SELECT pg_catalog.pg_is_in_recovery()";

    async fn query(&mut self, statement: &str) -> Step<Cell> {
        self.send(|out| frontend::query(statement, out)).await?;
        let mut cell = Cell::NoRow;
        loop {
            match self.receive().await? {
                Message::DataRow(row) if cell == Cell::NoRow => {
                    let range = row.ranges().last().map_err(malformed)?.flatten();
                    let text = range.and_then(|range| row.buffer().get(range));
                    cell = text.map_or(Cell::Null, |text| Cell::Text(text.into()));
                }
                Message::RowDescription(_)
                | Message::DataRow(_)
                | Message::CommandComplete(_)
                | Message::EmptyQueryResponse => {}
                Message::ReadyForQuery(_) => return Ok(cell),
                _ => return Err(unexpected()),
            }
        }
    }
}

/// Has the server give up on each statement after this long. One that waits for a lock does not
/// notice that the probe has left, and would keep its connection.
struct Timed<'a>(&'a mut Postgres, Duration);

impl Sql for Timed<'_> {
    const IS_REPLICA: &'static str = Postgres::IS_REPLICA;

    async fn query(&mut self, statement: &str) -> Step<Cell> {
        // One message is one transaction, so a session that PgBouncer shares is left as it was.
        let millis = self.1.as_millis().clamp(1, i32::MAX as u128);
        let timed = format!("SET LOCAL statement_timeout = {millis}; {statement}");
        self.0.query(&timed).await
    }
}

/// As psql shows it: "FATAL: the database system is starting up".
fn describe(error: &ErrorResponseBody) -> io::Result<Verdict> {
    let wanted = error.fields().filter(|field| {
        Ok(matches!(field.type_(), b'S' | b'M' | b'D') && !field.value_bytes().is_empty())
    });
    let parts: Vec<_> = wanted
        .map(|field| Ok(field.value_bytes().to_vec()))
        .collect()?;
    Ok(server_error(&parts.join(&b": "[..])))
}

fn not_postgres(found: &str) -> Verdict {
    Verdict::fail(format!("the reply is not PostgreSQL's: {found}"))
}

fn malformed(error: io::Error) -> Verdict {
    not_postgres(&printable(&error.to_string()))
}

fn unexpected() -> Verdict {
    not_postgres("a message came out of turn")
}
