//! The names that get their certificates by ACME, as the API shows them.

use jiff::Timestamp;
use serde_json::{Value, json};

use crate::acme::Status;

pub fn view(status: &Status) -> Value {
    let (file, expiry) = status.certificate.clone().unzip();
    json!({
        "name": status.name,
        "listeners": status.listeners,
        "file": file.as_deref().map(|file| file.to_string_lossy()),
        "expires": expiry.map(date),
        "ordering": status.ordering,
        "next_order": date(status.next_order),
        "failures": status.failures,
        "error": status.error,
    })
}

/// For the status page and `evenkeel status`.
pub fn warning(status: &Status) -> Option<String> {
    let (name, cause) = (&status.name, status.error.as_ref()?);
    let problem = match status.certificate {
        Some((_, expiry)) => format!("cannot renew {name}, which expires at {}", date(expiry)),
        None => format!("{name} has no certificate"),
    };
    Some(match status.ordering {
        true => format!("acme: {problem}: {cause}; trying again now"),
        false => format!(
            "acme: {problem}: {cause}; next try at {}",
            date(status.next_order)
        ),
    })
}

fn date(second: i64) -> String {
    (Timestamp::from_second(second).unwrap_or(Timestamp::MAX)).to_string()
}
