//! `evenkeel events`.

use std::time::Duration;

use http::Method;
use http_body_util::BodyExt;
use serde_json::Value;
use tokio::time::{sleep, timeout};

use super::{
    client::Client,
    output::{Stop, printable, say},
};

/// Several of the stream's heartbeats.
const SILENCE: Duration = Duration::from_secs(60);
const MAX_EVENT: usize = 1 << 20;

/// A stream that ends is opened again, which leads to the successor after an upgrade.
pub async fn run(client: &Client, json: bool) -> Result<(), Stop> {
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
