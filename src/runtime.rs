//! Starts workers, applies a configuration whole or not at all, drains and upgrades.

mod apply;
mod census;
mod files;
mod handle;
mod handover;
mod listing;
pub mod logging;
mod login;
mod membership;
mod old_processes;
mod overrides;
#[cfg(test)]
mod panics;
mod pools;
mod quic;
mod renames;
mod sessions;
mod signals;
mod sockets;
mod source;
mod start;
mod state_file;
mod stop;
mod stop_delay;
mod survey;
mod upgrade;
mod workers;

use std::{
    collections::BTreeMap,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use sd_notify::NotifyState;
use tokio::{
    sync::{mpsc, watch},
    task::AbortHandle,
    time::{Instant, MissedTickBehavior, sleep_until},
};
use tracing::{error, info};

#[cfg(any(test, fuzzing))]
pub use handover::State;
pub use {
    files::Files, handle::*, handover::Predecessor, signals::Signal, source::Source,
    start::StartError, survey::survey,
};

use crate::{
    acme,
    check::Checker,
    config::Config,
    discovery::Discovery,
    kernel::Kernel,
    net::budget,
    pool::{EventBus, Message, Notices},
    proxy::{Exit, Frontend},
    sink::Sink,
};
use {
    files::Stamps, old_processes::OldProcesses, overrides::ServerOverrides, pools::Pools,
    signals::Signals, sockets::Sockets, workers::Workers,
};

/// How often certificate files, limits and the other threads are looked at.
const TICK: Duration = Duration::from_secs(1);
/// The least time between two changes that DNS makes.
const DNS_REST: Duration = Duration::from_millis(100);

/// The running balancer, as its control thread has it.
pub struct Runtime {
    source: Source,
    /// Names its nftables table.
    instance: String,
    config: Arc<Config>,
    token: Option<Arc<str>>,
    stamps: Stamps,
    /// Those already logged, which a reload does not repeat.
    warnings: Vec<String>,
    pools: Pools,
    /// By pool: the task that keeps its table current.
    keepers: BTreeMap<String, AbortHandle>,
    frontends: BTreeMap<String, Arc<Frontend>>,
    sockets: Sockets,
    access_log: Option<Arc<Sink>>,
    workers: Workers,
    checker: Checker,
    discovery: Discovery,
    kernel: Kernel,
    acme: acme::Manager,
    event_bus: Arc<EventBus>,
    /// With where this process began to hand over, from which on the notices are for it.
    notices: (Notices, u64),
    old_processes: OldProcesses,
    /// Set once a new process is serving.
    successor: Option<handover::Successor>,
    vitals: Arc<Vitals>,
    snapshot: watch::Sender<Arc<Snapshot>>,
    orders: mpsc::Receiver<Order>,
    signals: Signals,
    saver: state_file::Saver,
    /// Descriptors that are kept out of the traffic's budget.
    reserve: usize,
}

impl Runtime {
    /// Serves until it is stopped or a new process takes over. `alive` says whether the admin thread still is.
    pub async fn run(mut self, alive: impl Fn() -> bool) -> Result<(), String> {
        let mut tick = tokio::time::interval(TICK);
        tick.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut tables = self.event_bus.tables.subscribe();
        let mut dns_rest = Instant::now();
        self.old_processes.limit(&self.event_bus);
        let leaving = loop {
            self.note_readiness().await;
            // A change of configuration pauses it, and so does an upgrade that then fails.
            self.acme.resume();
            let (command, reply) = tokio::select! {
                signal = self.signals.next() => match signal {
                    Signal::Stop if self.delay_stop() => continue,
                    Signal::Stop => break Exit::Stop,
                    Signal::Reload => (Command::Reload, None),
                    Signal::Upgrade => (Command::Upgrade, None),
                    Signal::ReopenLogs => {
                        reopen_logs(self.access_log.as_deref(), &self.config);
                        self.event_bus.tell_old_processes(&Message::ReopenLogs { reopen_logs: true });
                        continue;
                    }
                },
                Some((command, reply)) = self.orders.recv() => (command, Some(reply)),
                () = async {
                    sleep_until(dns_rest).await;
                    self.discovery.changed().await;
                } => {
                    // However often DNS responses change, applying them takes a tenth of a core at most.
                    let start = Instant::now();
                    self.follow_dns();
                    self.show();
                    dns_rest = Instant::now() + (start.elapsed() * 9).max(DNS_REST);
                    continue;
                }
                link = self.old_processes.next() => {
                    match link {
                        Some(link) => self.workers.receive_connections(link).await,
                        None => self.count_old_connections(),
                    }
                    continue;
                }
                _ = tables.changed(), if !self.vitals.ready.load(Relaxed) => continue,
                () = self.saver.due() => {
                    self.save_state().await;
                    continue;
                }
                _ = self.workers.one_ended() => return Err("a worker died".into()),
                _ = tick.tick() => {
                    self.look_around(alive()).await?;
                    continue;
                }
            };
            let result = self.obey(command).await;
            let succeeded = matches!(result, Ok(Done::Upgraded { .. }));
            if let Some(reply) = reply {
                let _ = reply.send(result);
            }
            if succeeded {
                break Exit::HandOver;
            }
        };
        if leaving == Exit::Stop {
            self.save_state_until_exit().await;
        }
        self.leave(leaving).await
    }

    async fn obey(&mut self, command: Command) -> Result<Done, Refused> {
        let pool = match &command {
            Command::Edit { pool, .. }
            | Command::Add { pool, .. }
            | Command::Remove { pool, .. } => Some(pool.clone()),
            _ => None,
        };
        let done = match command {
            Command::Reload => self.reload().await?,
            Command::Upgrade if self.vitals.stopping.load(Relaxed) => {
                return Err(Refused::Stopping);
            }
            Command::Upgrade => return self.upgrade().await,
            Command::Edit { pool, server, edit } => self.edit_server(&pool, &server, edit)?,
            Command::Add { pool, server } => self.add_server(&pool, server).await?,
            Command::Remove { pool, server } => self.remove_server(&pool, &server)?,
        };
        self.save_state().await;
        self.old_processes.catch_up(&self.notices.0).await;
        self.count_old_connections();
        self.kernel.settle().await;
        self.note_kernel_fault();
        match self.kernel.fault(pool.as_deref()) {
            Some(cause) => Err(Refused::Incomplete(cause)),
            None => Ok(done),
        }
    }

    fn note_kernel_fault(&self) {
        let out_of_sync = self.kernel.fault(None).is_some();
        self.vitals.kernel_out_of_sync.store(out_of_sync, Relaxed);
    }

    async fn reload(&mut self) -> Result<Done, Refused> {
        notify_reloading();
        let result = match self
            .signals
            .unless_stopped(self.source.load())
            .await
            .flatten()
        {
            Ok(config) => self.reconfigure(config).await,
            Err(errors) => Err(errors),
        };
        notify(&[NotifyState::Ready]);
        self.vitals
            .last_reload_failed
            .store(result.is_err(), Relaxed);
        match result {
            Ok(()) => {
                self.vitals.reloads_ok.fetch_add(1, Relaxed);
                info!("configuration reloaded");
                self.saver.retry();
                Ok(Done::Changed)
            }
            Err(errors) => {
                self.vitals.reloads_failed.fetch_add(1, Relaxed);
                errors
                    .iter()
                    .for_each(|cause| error!(cause, "reload failed, nothing changed"));
                Err(Refused::Invalid(errors))
            }
        }
    }

    async fn look_around(&mut self, admin_alive: bool) -> Result<(), String> {
        let parts = [
            ("checker", self.checker.is_alive()),
            ("kernel forwarder", self.kernel.is_alive()),
            ("ACME client", self.acme.is_alive()),
            ("admin server", admin_alive),
        ];
        if let Some((part, _)) = parts.iter().find(|(_, alive)| !alive) {
            return Err(format!("the {part} died"));
        }
        if self.keepers.values().any(AbortHandle::is_finished) {
            return Err("the keeper of a pool died".into());
        }
        self.note_kernel_fault();
        budget::resize(self.reserve);
        if self.stamps.have_changed() {
            match self.reconfigure(self.config.clone()).await {
                Ok(()) => info!("certificate files changed and were reloaded"),
                Err(errors) => errors.iter().for_each(|cause| {
                    error!(cause, "certificate files changed, but the old ones stay")
                }),
            }
        }
        Ok(())
    }

    /// Once ready, it stays so until it stops.
    async fn note_readiness(&self) {
        if !self.vitals.ready.load(Relaxed)
            && !self.vitals.stopping.load(Relaxed)
            && !self
                .pools
                .by_name()
                .values()
                .any(|pool| pool.is_detecting())
        {
            self.kernel.settle().await;
            self.vitals.ready.store(true, Relaxed);
            info!("ready");
        }
    }
}

fn reopen_logs(sink: Option<&Sink>, config: &Config) {
    if let Some((sink, log)) = sink.zip(config.log.access.as_ref()) {
        match files::open_access_log(log) {
            Ok(output) => {
                sink.redirect(output);
                info!("access log reopened");
            }
            Err(cause) => error!(cause, "the access log stays where it was"),
        }
    }
}

/// Tells systemd, if it is listening.
fn notify(states: &[NotifyState<'_>]) {
    if let Err(error) = sd_notify::notify(states) {
        tracing::debug!(%error, "systemd was not notified");
    }
}

fn notify_reloading() {
    if let Ok(time) = NotifyState::monotonic_usec_now() {
        notify(&[NotifyState::Reloading, time]);
    }
}
