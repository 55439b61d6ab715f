//! Applies a configuration: first all that can fail, then all that cannot.

use std::{collections::BTreeMap, mem, sync::Arc};

use tracing::{error, info, warn};

use super::{
    Files, ListenerView, Runtime, Snapshot, Sockets, Source, StartError, files, logging,
    membership::Change, sessions::Inherited, source::aside,
};
use crate::{
    check, clock,
    config::{Action, Config, Forwarding, format_duration},
    kernel::{self, Forward},
    meter::ListenerMeter,
    net::budget,
    pool::{self, Pool},
    proxy::{Frontend, Layout},
    route::Router,
    sink::{Output, Sink, Trouble},
};

/// Descriptors for the admin server's connections, and for files and the runtimes themselves.
const HOUSEKEEPING: usize = 96 + 32;
/// Where servers have DNS names: 64 queries in flight, of up to two sockets each.
const LOOK_UPS: usize = 128;

/// A configuration with everything that it needs in hand.
pub(super) struct Prepared {
    config: Arc<Config>,
    files: Files,
    sockets: Sockets,
    access_log: Option<Output>,
    warnings: Vec<String>,
}

impl Prepared {
    pub async fn new(
        config: Arc<Config>,
        source: &Source,
        held: &Sockets,
    ) -> Result<Self, StartError> {
        let to_read = config.clone();
        let files = aside(move || Files::read(&to_read))
            .await
            .map_err(StartError::Config)?;
        let host = |error: String| StartError::Host(error.lines().map(String::from).collect());
        let mut warnings = files.warnings.messages();
        warnings.extend(check::preflight(&config).map_err(host)?);
        kernel::preflight(&config).await.map_err(host)?;
        let access_log = config
            .log
            .access
            .as_ref()
            .map(files::open_access_log)
            .transpose()
            .map_err(host)?;
        let sockets = held
            .for_config(&config, source.file())
            .map_err(StartError::Host)?;
        Ok(Self {
            config,
            files,
            sockets,
            access_log,
            warnings,
        })
    }
}

impl Runtime {
    pub(super) async fn reconfigure(&mut self, mut config: Arc<Config>) -> Result<(), Vec<String>> {
        let (from, to) = (self.workers.count(), config.workers);
        if from != to && self.workers.is_new_default(to) {
            Arc::make_mut(&mut config).workers = from;
        } else if from != to {
            return Err(vec![format!(
                "workers: a reload cannot change {from} to {to}; run `evenkeel upgrade`"
            )]);
        }
        let prepared = Prepared::new(config, &self.source, &self.sockets);
        let prepared = self.signals.unless_stopped(prepared).await?;
        let prepared = prepared.map_err(StartError::into_messages)?;
        if let Err(cause) = self.commit(prepared, BTreeMap::new(), Vec::new()).await {
            error!(cause, "the kernel's rules are not up to date");
        }
        Ok(())
    }

    /// Fails only if the kernel refuses rules that it had accepted in a trial.
    pub(super) async fn commit(
        &mut self,
        prepared: Prepared,
        saved: BTreeMap<String, pool::Saved>,
        sessions: Vec<Inherited>,
    ) -> Result<(), String> {
        let Prepared {
            config,
            mut files,
            sockets,
            access_log,
            warnings,
        } = prepared;
        logging::configure(&config.log);
        // At the start they are shown in full, as errors are.
        if self.frontends.is_empty() && logging::show(&files.warnings) {
            self.warnings = files.warnings.messages();
        }
        for warning in &warnings {
            if !self.warnings.contains(warning) {
                warn!("warning: {warning}");
            }
        }
        self.warnings = warnings;
        self.config = config.clone();
        self.token = files.token.take();
        self.stamps = mem::take(&mut files.stamps);
        self.roster.reconcile(&config);
        self.watch_names().await;

        self.direct_access_log(access_log);
        let pools = self.apply_pools(&files, saved);
        self.apply_listeners(&mut files);
        self.sockets.unlink(&sockets);
        self.sockets = sockets;
        self.size_budget();

        let layout = Layout {
            frontends: self.frontends.values().cloned().collect(),
            pools,
            drain_timeout: config.drain_timeout,
        };
        let mut posts = self.sockets.posts(&config, config.workers);
        self.place_sessions(sessions, &mut posts);
        self.workers.apply(layout, posts).await;
        self.publish();
        self.kernel
            .apply(self.forwards(), config.drain_timeout)
            .await
    }

    fn direct_access_log(&mut self, output: Option<Output>) {
        match (output, &self.access_log) {
            (Some(output), Some(sink)) => sink.redirect(output),
            (Some(output), None) => {
                let dropped = self.vitals.access_log_dropped.clone();
                let started = Sink::start("access-log", output, dropped, tell_access_log_trouble);
                let failed = |error| tell_access_log_trouble(Trouble::Failed(error));
                self.access_log = started.map_err(failed).ok();
            }
            // The thread is kept for a later reload; the file is let go.
            (None, Some(sink)) => sink.redirect(Box::new(std::io::sink())),
            (None, None) => {}
        }
    }

    fn apply_pools(
        &mut self,
        files: &Files,
        mut saved: BTreeMap<String, pool::Saved>,
    ) -> Vec<(Arc<Pool>, bool)> {
        let known = self.known_health();
        let mut old = mem::take(&mut self.pools);
        let mut layout = Vec::new();
        self.answers.clear();
        for (name, settings) in &files.settings {
            let is_new = !old.contains_key(name);
            let (pool, task) = old.remove(name).unwrap_or_else(|| {
                let pool = Arc::new(Pool::new(name, settings.clone(), self.hub.clone()));
                if let Some(saved) = saved.remove(name) {
                    pool.restore(saved, clock::now());
                }
                (
                    pool.clone(),
                    tokio::spawn(pool.keep_current()).abort_handle(),
                )
            });
            // The certificates behind a TLS connection may have changed.
            let reusable = pool.settings().tls.is_none() && settings.tls.is_none();
            layout.push((pool.clone(), reusable));
            self.fill(&pool, settings.clone(), Change::Replacement, &known);
            if is_new {
                explain_wait(&pool);
            }
            self.pools.insert(name.clone(), (pool, task));
        }
        for (pool, task) in old.into_values() {
            task.abort();
            pool.close(self.config.drain_timeout, clock::now());
        }
        layout
    }

    fn apply_listeners(&mut self, files: &mut Files) {
        let old = mem::take(&mut self.frontends);
        for (name, listener) in &self.config.listeners {
            let old = old.get(name);
            if old.is_none_or(|old| {
                (&old.config.address, old.config.protocol) != (&listener.address, listener.protocol)
            }) {
                let address = listener
                    .address
                    .iter()
                    .map(ToString::to_string)
                    .collect::<Vec<_>>()
                    .join(", ");
                info!(listener = %name, protocol = %listener.protocol.name(), %address, "listening");
            }
            let meter = old.map_or_else(
                || Arc::new(ListenerMeter::new(self.config.workers)),
                |old| old.meter.clone(),
            );
            let routed = listener
                .routes
                .iter()
                .filter_map(|route| match &route.action {
                    Action::Pool(pool) => Some(pool),
                    Action::Redirect(_) => None,
                });
            meter.set_pools(routed.chain(&listener.pool).cloned().collect());
            let frontend = Frontend {
                name: name.clone(),
                config: listener.clone(),
                router: Router::new(&listener.routes),
                acceptor: files.acceptors.remove(name),
                meter,
                limits: old.map(|old| old.limits.clone()).unwrap_or_default(),
                access_log: self
                    .access_log
                    .clone()
                    .filter(|_| self.config.log.access.is_some()),
            };
            self.frontends.insert(name.clone(), Arc::new(frontend));
        }
    }

    fn forwards(&self) -> Vec<Forward> {
        let forward = |frontend: &Arc<Frontend>| {
            let (pool, _) = self.pools.get(frontend.config.pool.as_ref()?)?;
            (frontend.config.forwarding == Forwarding::Kernel).then(|| Forward {
                name: frontend.name.clone(),
                listener: frontend.config.clone(),
                pool: pool.clone(),
                meter: frontend.meter.clone(),
            })
        };
        self.frontends.values().filter_map(forward).collect()
    }

    fn size_budget(&mut self) {
        let listening: usize = self.sockets.open.values().map(Vec::len).sum();
        let checked = self
            .pools
            .values()
            .filter(|(pool, _)| pool.settings().config.check.is_some());
        let probed: usize = checked.map(|(pool, _)| pool.size()).sum();
        let look_ups = if self.answers.is_empty() { 0 } else { LOOK_UPS };
        let probes = probed.min(check::max_sockets());
        self.reserve = HOUSEKEEPING + listening + 4 * self.config.workers + probes + look_ups;
        budget::resize(self.reserve);
    }

    /// Shows the checker and the admin side what is configured now.
    pub(super) fn publish(&mut self) {
        self.size_budget();
        self.checker
            .sync(self.pools.values().map(|(pool, _)| pool.clone()).collect());
        self.show();
    }

    /// The same for the admin side alone.
    pub(super) fn show(&self) {
        let view = |frontend: &Frontend| ListenerView {
            meter: frontend.meter.clone(),
            expiries: frontend
                .acceptor
                .as_ref()
                .map(|acceptor| acceptor.expiries.clone())
                .unwrap_or_default(),
        };
        let unresolved = self
            .answers
            .iter()
            .map(|(pool, answers)| (pool.to_string(), answers.problems(&self.discovery)));
        let (admin_tcp, admin_unix) = self.sockets.admin(&self.config);
        self.snapshot.send_replace(Arc::new(Snapshot {
            config: self.config.clone(),
            pools: self
                .pools
                .iter()
                .map(|(name, (pool, _))| (name.clone(), pool.clone()))
                .collect(),
            listeners: self
                .frontends
                .iter()
                .map(|(name, frontend)| (name.clone(), view(frontend)))
                .collect(),
            unresolved: unresolved
                .filter(|(_, problems)| !problems.is_empty())
                .collect(),
            warnings: self.warnings.clone(),
            token: self.token.clone(),
            admin_tcp,
            admin_unix,
        }));
    }
}

fn explain_wait(pool: &Pool) {
    if let Some(check) = &pool.settings().config.check
        && pool.is_unproven()
        && pool.table().tiers.is_empty()
    {
        let wait = format_duration(check.interval.saturating_mul(check.healthy_threshold));
        info!(
            pool = %pool.name,
            "refusing traffic for {wait} while its servers are detecting; \
             initial = \"healthy\" in a file's check table avoids this"
        );
    }
}

fn tell_access_log_trouble(trouble: Trouble) {
    match trouble {
        Trouble::Failed(error) => warn!(%error, "cannot write the access log; lines are dropped"),
        Trouble::Dropped(lines) => warn!(lines, "the access log lost lines"),
    }
}
