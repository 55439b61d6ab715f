//! Changes of state as server-sent events.

use std::time::Duration;

use serde_json::{Value, json};
use tokio::{sync::broadcast::error::RecvError, time::sleep};

use super::{
    connection::Connection,
    response::{self, Response},
};
use crate::{pool::Event, runtime::Snapshot};

/// A comment this often keeps proxies from closing a quiet stream, and finds clients that left.
const HEARTBEAT: Duration = Duration::from_secs(10);

pub async fn follow(client: &Connection) -> Response {
    let mut events = client.handle.event_bus.events.subscribe();
    let (mut closing, mut snapshots) = (client.closing.clone(), client.handle.snapshot.clone());
    let rules = |snapshot: &Snapshot| (snapshot.token.clone(), snapshot.config.admin.public_status);
    let admitted_under = rules(&snapshots.borrow_and_update());
    client.slot.set_streaming(true);
    response::streamed("text/event-stream", &client.slot, |mut out| async move {
        out.text(": connected\n\n");
        loop {
            match events.is_empty() {
                true => out.flush().await?,
                false => out.pace().await?,
            }
            let event = tokio::select! {
                biased;
                _ = closing.changed() => break,
                changed = snapshots.changed() => {
                    // The client has to come back and pass the new rules.
                    if changed.is_err() || rules(&snapshots.borrow()) != admitted_under {
                        break;
                    }
                    continue;
                }
                event = events.recv() => match event {
                    Ok(event) => describe(&event),
                    Err(RecvError::Lagged(count)) => missed(count),
                    Err(RecvError::Closed) => break,
                },
                () = out.gone() => break,
                () = sleep(HEARTBEAT) => {
                    out.text(":\n\n");
                    continue;
                }
            };
            out.text("data: ");
            out.json(&event);
            out.text("\n\n");
        }
        out.finish().await
    })
    .await
}

fn describe(event: &Event) -> Value {
    json!({
        "time": format!("{:.3}", event.time),
        "kind": event.kind,
        "pool": event.pool,
        "server": event.server,
        "state": event.state,
        "reason": event.reason,
    })
}

fn missed(count: u64) -> Value {
    json!({
        "time": format!("{:.3}", jiff::Timestamp::now()),
        "kind": "missed",
        "pool": null,
        "server": null,
        "state": count.to_string(),
        "reason": "events came faster than this client read them",
    })
}
