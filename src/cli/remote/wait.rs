//! Waits until a drained server is idle, or an enabled one is usable.

use std::time::Duration;

use http::Method;
use serde_json::{Value, json};
use tokio::time::{Instant, sleep};

use super::{
    client::Client,
    output::{Stop, connections, printable, say},
    view::Server,
};
use crate::config::format_duration;

const PAUSE: Duration = Duration::from_millis(100);
/// For workers, old processes and the kernel to carry out a reset.
const CLOSE_TIME: Duration = Duration::from_secs(10);

/// The server that is waited for.
pub struct Wait<'a> {
    pub client: &'a Client,
    pub path: String,
    /// `POOL/SERVER`.
    pub label: String,
}

impl Wait<'_> {
    /// With `close`, what is left at the timeout is reset. Without a timeout, the process's
    /// `drain_timeout` then applies.
    pub async fn until_idle(&self, timeout: Option<Duration>, close: bool) -> Result<(), Stop> {
        let timeout = match timeout {
            None if close => Some(self.drain_timeout().await?),
            given => given,
        };
        let (left, time) = (self.count_down(timeout).await?, timeout.unwrap_or_default());
        if left == 0 {
            return Ok(());
        }
        if !close {
            let (left, time) = (connections(left), format_duration(time));
            return Err(self.failure(&format!(
                "still has {left} after {time}; it stays drained, and --close would reset what is left"
            )));
        }
        let body = Some(json!({ "close": true }));
        (self.client.call::<Value>(Method::PATCH, &self.path, body)).await?;
        tell(&format!("resetting {}", connections(left)));
        match self.count_down(Some(CLOSE_TIME)).await? {
            0 => Ok(()),
            left => Err(self.failure(&format!("still has {} after a reset", connections(left)))),
        }
    }

    pub async fn until_usable(&self, timeout: Option<Duration>) -> Result<(), Stop> {
        let describe = |server: &Server| match &server.reason {
            Some(reason) if !server.is_usable() => format!("waiting: {reason}"),
            _ => "usable".into(),
        };
        let server = self.poll(timeout, Server::is_usable, describe).await?;
        match server.is_usable() {
            true => Ok(()),
            false => Err(self.failure(&format!(
                "is not usable after {}: {}",
                format_duration(timeout.unwrap_or_default()),
                server.reason.unwrap_or_default()
            ))),
        }
    }

    /// Gives the number of connections that are left.
    async fn count_down(&self, timeout: Option<Duration>) -> Result<u64, Stop> {
        let is_over = |server: &Server| server.active == 0 || !server.drained;
        let describe = |server: &Server| format!("{} left", connections(server.active));
        let server = self.poll(timeout, is_over, describe).await?;
        match server.drained {
            true => Ok(server.active),
            false => Err(self.failure("was enabled again meanwhile, and may get new traffic")),
        }
    }

    /// Prints each new description, and gives the server as it was last seen.
    async fn poll(
        &self,
        timeout: Option<Duration>,
        is_over: impl Fn(&Server) -> bool,
        describe: impl Fn(&Server) -> String,
    ) -> Result<Server, Stop> {
        let (start, mut told) = (Instant::now(), String::new());
        loop {
            let server: Server = self.client.get(&self.path).await?;
            let description = describe(&server);
            if description != told {
                tell(&description);
                told = description;
            }
            let left = timeout.map_or(PAUSE, |all| all.saturating_sub(start.elapsed()));
            if is_over(&server) || left.is_zero() {
                return Ok(server);
            }
            sleep(left.min(PAUSE)).await;
        }
    }

    async fn drain_timeout(&self) -> Result<Duration, Stop> {
        let seconds = self.client.status().await["drain_timeout_seconds"].as_f64();
        let time = seconds.and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
        time.ok_or_else(|| {
            self.client
                .trouble(&"it does not tell its drain_timeout; give --timeout")
        })
    }

    fn failure(&self, what: &str) -> Stop {
        Stop::failed(format!("{} {what}", self.label))
    }
}

/// The exit code has to hold even if nobody reads this.
fn tell(line: &str) {
    let _ = say(&format!("{}\n", printable(line)));
}
