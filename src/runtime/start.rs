//! Brings a process up: from cold, or from what its predecessor handed over.

use std::{
    collections::BTreeMap,
    sync::{Arc, atomic::Ordering::Relaxed},
};

use sd_notify::NotifyState;
use tokio::sync::{mpsc, watch};
use tracing::info;

use super::{
    Handle, Pools, Runtime, Signal, Signals, Snapshot, Source, Vitals, Workers, apply::Prepared,
    handover::Inheritance, notify, old_processes::OldProcesses, state_file::Saver,
};
use crate::{
    acme,
    check::Checker,
    config::Config,
    discovery::Discovery,
    kernel::Kernel,
    net::budget,
    pool::{EventBus, Notices},
    tls,
};

/// Commands that may wait for the one that is running.
const WAITING_ORDERS: usize = 64;

#[derive(Debug)]
pub enum StartError {
    /// The configuration, or a file that it names, is wrong.
    Config(Vec<String>),
    /// The host lacks something: a port, a privilege, a thread.
    Host(Vec<String>),
}

impl StartError {
    pub fn into_messages(self) -> Vec<String> {
        let (Self::Config(messages) | Self::Host(messages)) = self;
        messages
    }
}

impl From<std::io::Error> for StartError {
    fn from(error: std::io::Error) -> Self {
        Self::Host(vec![format!("cannot start: {error}")])
    }
}

impl Runtime {
    /// Returns once every listener is taking connections.
    pub async fn start(
        source: Source,
        config: Arc<Config>,
        inheritance: Option<Inheritance>,
        signals: mpsc::Receiver<Signal>,
    ) -> Result<(Self, Handle), StartError> {
        budget::raise_limit();
        let upgraded = inheritance.is_some();
        let Inheritance {
            mut state,
            sockets,
            sessions,
        } = inheritance.unwrap_or_default();
        if let Some(keys) = state.ticket_keys {
            tls::restore_ticket_keys(keys);
        }
        let prepared = Prepared::new(config.clone(), &source, &sockets).await?;

        // A link in the file's path may lead elsewhere by now, but the table is the same one.
        let instance = state.instance.unwrap_or_else(|| source.instance());
        let event_bus = Arc::new(EventBus::new(config.workers));
        let notices = match state.notices {
            Some(notices) => event_bus.to_old_processes.get_or_init(|| notices).clone(),
            None => Notices::create()?,
        };
        let vitals = Arc::new(Vitals::default());
        vitals.ready.store(state.ready, Relaxed);
        let mut saver = Saver::new(event_bus.clone(), vitals.clone(), upgraded);
        if let Some(path) = config.state_file.as_deref().filter(|_| !upgraded)
            && let Some(saved) = saver.load(path).await
        {
            (state.pools, state.names, state.overrides) =
                (saved.pools, saved.names, saved.overrides);
        }
        let (snapshot, snapshots) = watch::channel(Arc::new(Snapshot::empty(config.clone())));
        let (order_sender, orders) = mpsc::channel(WAITING_ORDERS);
        let handle = Handle {
            snapshot: snapshots,
            vitals: vitals.clone(),
            event_bus: event_bus.clone(),
            orders: order_sender,
        };
        let mut runtime = Self {
            token: None,
            stamps: Default::default(),
            warnings: Vec::new(),
            pools: Pools::new(event_bus.clone(), state.pools, state.overrides),
            keepers: BTreeMap::new(),
            frontends: BTreeMap::new(),
            sockets,
            access_log: None,
            workers: Workers::start(config.workers)?,
            checker: Checker::start()?,
            discovery: Discovery::new(state.names),
            kernel: Kernel::new(&instance, event_bus.clone(), upgraded),
            acme: acme::Manager::new(vitals.acme.clone()),
            signals: Signals::new(signals),
            saver,
            instance,
            notices: (notices, 0),
            old_processes: OldProcesses::new(state.shared)?,
            successor: None,
            reserve: 0,
            source,
            config,
            event_bus,
            vitals,
            snapshot,
            orders,
        };
        let (version, pid) = (env!("CARGO_PKG_VERSION"), std::process::id());
        info!(%version, pid, workers = runtime.config.workers, "evenkeel starting");
        runtime
            .commit(prepared, sessions)
            .await
            .map_err(|error| StartError::Host(vec![error]))?;
        if let Some(address) = runtime.config.admin.address {
            info!("status page and metrics at http://{address}/");
        }
        if !upgraded {
            notify(&[NotifyState::Ready]);
        }
        Ok((runtime, handle))
    }
}
