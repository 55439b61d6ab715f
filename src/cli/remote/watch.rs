//! The commands that read, once or for as long as they are left running.

use std::{
    io::{self, IsTerminal},
    time::Duration,
};

use http::Method;
use http_body_util::BodyExt;
use serde_json::Value;
use tokio::time::{sleep, timeout};

use super::{
    client::Client,
    output::{Stop, printable, say, warn},
    table,
};

const POOLS: &str = "/api/v1/pools";
const CLEAR: &str = "\x1b[H\x1b[2J";
/// Several of the stream's heartbeats.
const SILENCE: Duration = Duration::from_secs(60);
const MAX_EVENT: usize = 1 << 20;

pub async fn status(client: &Client, json: bool, watch: bool) -> Result<(), Stop> {
    let set = |name| std::env::var_os(name).filter(|value| !value.is_empty());
    let terminal = io::stdout().is_terminal() && set("TERM").is_none_or(|term| term != "dumb");
    let colour = terminal && set("NO_COLOR").is_none();
    loop {
        let text = match (json, watch) {
            (true, true) => format!("{}\n", client.get::<Value>(POOLS).await?),
            (true, false) => format!("{:#}\n", client.get::<Value>(POOLS).await?),
            (false, _) => {
                let table = table::render(&client.get::<Vec<_>>(POOLS).await?, colour);
                match (watch, terminal) {
                    (true, true) => format!("{CLEAR}{table}"),
                    (true, false) => format!("{table}\n"),
                    (false, _) => table,
                }
            }
        };
        say(&text)?;
        if !watch {
            if !json {
                warnings(client).await;
            }
            return Ok(());
        }
        sleep(Duration::from_secs(1)).await;
    }
}

/// Prints the running process's warnings. The command has done its job even if that fails.
pub async fn warnings(client: &Client) {
    if let Ok(status) = client.get("/api/v1/status").await {
        warn(&status);
    }
}

/// Waits for the server at `path` to have nothing in flight, and tells each new count.
pub async fn until_idle(client: &Client, path: &str) -> Result<(), Stop> {
    let mut told = None;
    loop {
        let left = client.get::<table::Server>(path).await?.active;
        if told.replace(left) != Some(left) {
            // Success has to mean that the server is idle, even if nobody reads this.
            let _ = say(&match left {
                1 => "1 connection left\n".into(),
                _ => format!("{left} connections left\n"),
            });
        }
        if left == 0 {
            return Ok(());
        }
        sleep(Duration::from_millis(200)).await;
    }
}

/// A stream that ends is opened again, which leads to the successor after an upgrade.
pub async fn events(client: &Client, json: bool) -> Result<(), Stop> {
    loop {
        let mut body = client.open(Method::GET, "/api/v1/events", None).await?;
        let mut pending = Vec::new();
        while let Ok(Some(Ok(frame))) = timeout(SILENCE, body.frame()).await {
            pending.extend(frame.into_data().unwrap_or_default());
            let whole = pending.iter().rposition(|&byte| byte == b'\n');
            let rest = pending.split_off(whole.map_or(0, |end| end + 1));
            for line in pending.split(|&byte| byte == b'\n') {
                let data = line.strip_prefix(b"data:");
                match data.and_then(|data| serde_json::from_slice::<Value>(data).ok()) {
                    Some(event) if json => say(&format!("{event}\n"))?,
                    Some(event) => say(&format!("{}\n", printable(&sentence(&event))))?,
                    None => {}
                }
            }
            pending = rest;
            if pending.len() > MAX_EVENT {
                return Err(client.trouble(&"its answer is not a stream of events"));
            }
        }
        sleep(Duration::from_millis(50)).await;
    }
}

fn sentence(event: &Value) -> String {
    let field = |name| event[name].as_str();
    let subject: Vec<_> = ["pool", "server"].into_iter().filter_map(field).collect();
    let [time, kind, state, reason] =
        ["time", "kind", "state", "reason"].map(|name| field(name).unwrap_or_default());
    format!("{time}  {}  {kind} {state}: {reason}", subject.join("/"))
}
