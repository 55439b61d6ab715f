//! What the admin side sees of a running process, and the commands it can give.

use std::{
    collections::BTreeMap,
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, AtomicU64},
    },
};

use arc_swap::ArcSwapOption;
use socket2::Socket;
use tokio::sync::{mpsc, oneshot, watch};

use crate::{
    acme, balance,
    config::{self, Config},
    limit::ClientLimits,
    meter::ListenerMeter,
    pool::{Edit, EventBus, Pool},
};

/// What is configured now. Each reload publishes a new one.
#[derive(Clone)]
pub struct Snapshot {
    pub config: Arc<Config>,
    pub pools: BTreeMap<String, Arc<Pool>>,
    pub listeners: BTreeMap<String, ListenerView>,
    /// By pool: the names that do not resolve, each with the reason.
    pub unresolved: BTreeMap<String, Vec<(String, String)>>,
    /// About the configuration and its certificates, as they were logged.
    pub warnings: Vec<String>,
    /// The content of `admin.token_file`.
    pub token: Option<Arc<str>>,
    /// Listening and non-blocking. Empty once a successor has taken them over.
    pub admin_tcp: Option<Arc<Socket>>,
    pub admin_unix: Option<Arc<Socket>>,
}

impl Snapshot {
    pub(super) fn empty(config: Arc<Config>) -> Self {
        let (pools, listeners, unresolved) = Default::default();
        Self {
            config,
            pools,
            listeners,
            unresolved,
            warnings: Vec::new(),
            token: None,
            admin_tcp: None,
            admin_unix: None,
        }
    }
}

#[derive(Clone)]
pub struct ListenerView {
    pub meter: Arc<ListenerMeter>,
    pub limits: Arc<ClientLimits>,
    pub compresses: bool,
    pub has_http3: bool,
    /// Each certificate file, and when it expires in seconds since 1970.
    pub expiries: Vec<(PathBuf, i64)>,
}

#[derive(Default)]
pub struct Vitals {
    pub ready: AtomicBool,
    /// A new process is starting or has taken over, so files that both would write are now its own.
    pub superseded: watch::Sender<bool>,
    pub stopping: AtomicBool,
    pub reloads_ok: AtomicU64,
    pub reloads_failed: AtomicU64,
    pub last_reload_failed: AtomicBool,
    pub kernel_out_of_sync: AtomicBool,
    /// Why the state file is out of date.
    pub state_file_error: ArcSwapOption<String>,
    pub acme: Arc<acme::Report>,
    pub access_log_dropped: Arc<AtomicU64>,
    /// Oldest first.
    pub old_processes: Mutex<Vec<OldProcess>>,
}

/// A process that an upgrade has replaced, and that still runs.
#[derive(serde::Serialize)]
pub struct OldProcess {
    pub pid: u32,
    pub connections: u64,
}

pub enum Command {
    Reload,
    Upgrade,
    Edit {
        pool: String,
        server: String,
        edit: Edit,
    },
    /// Adds a server, or replaces the one of that name.
    Add {
        pool: String,
        server: config::Server,
    },
    Remove {
        pool: String,
        server: String,
    },
}

pub enum Done {
    Changed,
    Created,
    Upgraded { pid: u32 },
}

#[derive(Debug)]
pub enum Refused {
    NotFound(String),
    /// Nothing changed, for these reasons.
    Invalid(Vec<String>),
    /// The change was made, but the kernel's rules lack it.
    Incomplete(String),
    Stopping,
}

pub(super) type Order = (Command, oneshot::Sender<Result<Done, Refused>>);

#[derive(Clone)]
pub struct Handle {
    pub snapshot: watch::Receiver<Arc<Snapshot>>,
    pub vitals: Arc<Vitals>,
    pub event_bus: Arc<EventBus>,
    pub(super) orders: mpsc::Sender<Order>,
}

impl Handle {
    /// Commands run one at a time. The snapshot and the pools show a change once it is done.
    pub async fn run(&self, command: Command) -> Result<Done, Refused> {
        let (reply, answer) = oneshot::channel();
        let sent = self.orders.send((command, reply)).await;
        sent.map_err(|_| Refused::Stopping)?;
        answer.await.unwrap_or(Err(Refused::Stopping))
    }
}

/// How the abstract name of every private admin socket begins.
pub const SOCKET_FAMILY: &str = "evenkeel/";

/// How it begins for the instances that run `file`. A random part follows, so that nobody can
/// take the name first.
pub fn socket_prefix(file: Option<&Path>) -> String {
    let Some(file) = file else {
        return format!("{SOCKET_FAMILY}flags/");
    };
    // Only the folder is resolved: the file may be a link that each deployment points elsewhere.
    let file = std::path::absolute(file).unwrap_or_else(|_| file.into());
    let folder = file.parent().and_then(|folder| folder.canonicalize().ok());
    let file = folder
        .zip(file.file_name())
        .map_or(file.clone(), |(dir, name)| dir.join(name));
    format!(
        "{SOCKET_FAMILY}{:016x}/",
        balance::key(file.as_os_str().as_bytes())
    )
}
