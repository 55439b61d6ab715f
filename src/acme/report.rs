//! What the admin side sees of ACME.

use std::{path::PathBuf, sync::atomic::AtomicU64};

use arc_swap::ArcSwap;

#[derive(Default)]
pub struct Report {
    pub orders_ok: AtomicU64,
    pub orders_failed: AtomicU64,
    /// By name.
    pub names: ArcSwap<Vec<Status>>,
}

/// Times are in Unix seconds.
pub struct Status {
    pub name: String,
    pub listeners: Vec<String>,
    /// The file of the certificate in use, and when it expires.
    pub certificate: Option<(PathBuf, i64)>,
    /// When it is due for renewal. `None` if it is not the one that this authority stored.
    pub renewal: Option<i64>,
    pub ordering: bool,
    pub next_order: i64,
    /// In a row.
    pub failures: u32,
    /// Why the latest attempt failed.
    pub error: Option<String>,
}
