//! A connection to a database, of which only so much is read.

use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};

use crate::{
    check::{
        password,
        probe::Probe,
        reply::{MAX_READ, printable},
        stream::{self, ConnectionUse, Stream},
        tls,
        verdict::{Step, Verdict},
    },
    config::Role,
    pool::Findings,
    tls::{Alpn, Connector},
};

const MAX_LINE: usize = 4096;

pub struct Session {
    stream: BufReader<Box<dyn Stream>>,
    /// How many more bytes may be read.
    allowance: usize,
}

impl Session {
    /// Without `check.tls`, it connects as the pool's traffic does.
    pub async fn connect(probe: &Probe<'_>) -> Step<Self> {
        Ok(Self::on(match probe.settings.login.tls {
            Some(_) => Box::new(stream::connect(probe, ConnectionUse::Freely).await?),
            None => tls::connect_like_traffic(probe).await?,
        }))
    }

    pub fn on(stream: Box<dyn Stream>) -> Self {
        Self {
            stream: BufReader::with_capacity(1024, stream),
            allowance: MAX_READ,
        }
    }

    /// Bytes that came before the handshake are dropped, so they cannot pass for protected ones.
    pub async fn start_tls(self, probe: &Probe<'_>, connector: &Connector) -> Step<Self> {
        let (plain, host) = (self.stream.into_inner(), probe.host());
        Ok(Self::on(Box::new(
            tls::handshake(probe, connector, plain, &host, Alpn::None).await?,
        )))
    }

    pub async fn send(&mut self, bytes: &[u8]) -> Step<()> {
        self.stream.write_all(bytes).await?;
        Ok(self.stream.flush().await?)
    }

    pub async fn array<const N: usize>(&mut self) -> Step<[u8; N]> {
        let mut bytes = [0; N];
        self.spend(N)?;
        self.stream.read_exact(&mut bytes).await?;
        Ok(bytes)
    }

    /// Memory is taken as the bytes come, not as they are announced.
    pub async fn bytes(&mut self, count: usize) -> Step<Vec<u8>> {
        self.spend(count)?;
        let mut bytes = Vec::new();
        match (&mut self.stream)
            .take(count as u64)
            .read_to_end(&mut bytes)
            .await?
            == count
        {
            true => Ok(bytes),
            false => Err(closed_early()),
        }
    }

    /// Up to the next line feed, or as much as a line may have.
    pub async fn line(&mut self) -> Step<Vec<u8>> {
        let mut line = Vec::new();
        let count = (&mut self.stream)
            .take(MAX_LINE as u64)
            .read_until(b'\n', &mut line)
            .await?;
        self.spend(count)?;
        if count == 0 {
            Err(closed_early())
        } else {
            Ok(line)
        }
    }

    fn spend(&mut self, count: usize) -> Step<()> {
        let left = self.allowance.checked_sub(count);
        self.allowance = left.ok_or(Verdict::fail("the server's replies are longer than 1 MiB"))?;
        Ok(())
    }

    /// Gives the verdict, and ends the session as a client should, so that the server logs nothing.
    pub async fn finish(
        self,
        probe: &Probe<'_>,
        outcome: Step<Verdict>,
        goodbye: &[u8],
    ) -> Step<()> {
        let verdict = outcome.unwrap_or_else(|failure| failure);
        probe.decide(password::hide(
            verdict,
            probe.settings.login.password.as_deref(),
        ));
        self.leave(goodbye).await
    }

    pub async fn leave(mut self, goodbye: &[u8]) -> Step<()> {
        self.send(goodbye).await?;
        stream::close_after_server(self.stream).await;
        Ok(())
    }
}

fn closed_early() -> Verdict {
    std::io::Error::from(std::io::ErrorKind::UnexpectedEof).into()
}

/// A server's own words, as a reason.
pub fn server_error(message: &[u8]) -> Verdict {
    if message.trim_ascii().is_empty() {
        return Verdict::fail("the server sent an error with no text");
    }
    Verdict::fail(printable(&String::from_utf8_lossy(message)))
}

/// The pass of a server that has this role, whichever its pool wants.
pub fn has_role(wanted: Role, found: Role) -> Verdict {
    let reason = match (found, wanted) {
        (Role::Primary, Role::Replica) => "it is a primary, and this pool takes replicas",
        (Role::Primary, _) => "it is a primary",
        (_, Role::Primary) => "it is a replica, and this pool takes a primary",
        _ => "it is a replica",
    };
    Verdict::Reported(
        reason.into(),
        Findings {
            role: Some(found),
            ..Findings::default()
        },
    )
}
