//! The series of the listeners that compress.

use super::exposition::{Exposition, Kind};
use crate::{admin::response::Gone, http::compression::Coding, runtime::ListenerView};

pub async fn write(out: &mut Exposition, all: &[(String, ListenerView)]) -> Result<(), Gone> {
    let all = Vec::from_iter(all.iter().filter(|(_, view)| view.compresses));

    let help = "Responses that were compressed, by encoding.";
    out.family(Kind::Counter, "evenkeel_compression_responses_total", help);
    for (name, view) in &all {
        for coding in Coding::ALL {
            let count = (view.meter).total(|tally| &tally.compression.responses[coding as usize]);
            out.sample(&[("listener", name), ("encoding", coding.name())], count)
                .await?;
        }
    }

    let help = "Responses that were not compressed because every encoder was in use.";
    out.family(Kind::Counter, "evenkeel_compression_skipped_total", help);
    for (name, view) in &all {
        let count = view.meter.total(|tally| &tally.compression.skipped);
        out.sample(&[("listener", name)], count).await?;
    }

    let help = "Bytes into the encoders and out of them.";
    out.family(Kind::Counter, "evenkeel_compression_bytes_total", help);
    for (name, view) in &all {
        for (direction, bytes) in [
            ("in", view.meter.total(|tally| &tally.compression.bytes_in)),
            (
                "out",
                view.meter.total(|tally| &tally.compression.bytes_out),
            ),
        ] {
            out.sample(&[("listener", name), ("direction", direction)], bytes)
                .await?;
        }
    }
    Ok(())
}
