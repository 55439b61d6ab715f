//! Applies a configuration: first all that can fail, then all that cannot.

use std::{mem, sync::Arc};

use tracing::{error, info, warn};

use super::{
    Files, ListenerView, Runtime, Snapshot, Sockets, Source, StartError, files, logging,
    sessions::Inherited, source::aside,
};
use crate::{
    check, clock,
    config::{Config, Forwarding, Initial, format_duration},
    kernel::{self, Forward},
    limit::ClientLimits,
    meter::ListenerMeter,
    net::budget,
    pool::Pool,
    proxy::{Frontend, Layout},
    route::Router,
    sink::{Output, Sink, Trouble},
};

/// Descriptors for the admin server's connections, and for files and the runtimes themselves.
const HOUSEKEEPING: usize = 96 + 32;
/// Where servers have DNS names: 64 queries in flight, of up to two sockets each.
const LOOK_UPS: usize = 128;

/// A configuration with its files read and its sockets bound.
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
        if let Some(plan) = &files.acme {
            plan.create_storage().map_err(host)?;
        }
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
        if let Err(cause) = self.commit(prepared, Vec::new()).await {
            error!(cause, "the kernel's rules are not up to date");
        }
        Ok(())
    }

    /// Fails only if the kernel refuses rules that it had accepted in a trial.
    pub(super) async fn commit(
        &mut self,
        prepared: Prepared,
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
        self.pools.prepare(&config, &self.discovery);
        self.resolve_names().await;

        self.acme.apply(files.acme.take()).await;
        self.direct_access_log(access_log);
        let pools = self.apply_pools(&files);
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

    fn apply_pools(&mut self, files: &Files) -> Vec<(Arc<Pool>, bool)> {
        let had_tls = |name: &String| {
            let old = self.pools.by_name().get(name);
            old.is_some_and(|pool| pool.settings().tls.is_some())
        };
        let had_tls = Vec::from_iter(files.settings.keys().map(had_tls));
        self.pools
            .apply(&files.settings, &self.discovery, clock::now());
        let mut old = mem::take(&mut self.keepers);
        let mut layout = Vec::new();
        for ((name, pool), had_tls) in self.pools.by_name().iter().zip(had_tls) {
            let keeper = old.remove(name).unwrap_or_else(|| {
                explain_wait(pool);
                tokio::spawn(pool.clone().keep_current()).abort_handle()
            });
            self.keepers.insert(name.clone(), keeper);
            // The certificates behind a TLS connection may have changed.
            layout.push((pool.clone(), !had_tls && pool.settings().tls.is_none()));
        }
        old.values().for_each(|keeper| keeper.abort());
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
            meter.set_pools(listener.pools().map(String::from).collect());
            let client_limits = ClientLimits::new(listener, old.map(|old| &*old.client_limits));
            let frontend = Frontend {
                name: name.clone(),
                config: listener.clone(),
                router: Router::new(&listener.routes),
                pages: files.pages.remove(name).unwrap_or_default(),
                acceptor: files.acceptors.remove(name),
                meter,
                limits: old.map(|old| old.limits.clone()).unwrap_or_default(),
                client_limits: Arc::new(client_limits),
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
            let pool = self.pools.by_name().get(frontend.config.pool.as_ref()?)?;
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
        let listening = self.sockets.descriptors();
        let checked = self
            .pools
            .by_name()
            .values()
            .filter(|pool| pool.settings().config.check.is_some());
        let probed: usize = checked.map(|pool| pool.size()).sum();
        let look_ups = if self.pools.answers().is_empty() {
            0
        } else {
            LOOK_UPS
        };
        let probes = probed.min(check::max_sockets());
        self.reserve = HOUSEKEEPING + listening + 4 * self.config.workers + probes + look_ups;
        budget::resize(self.reserve);
    }

    /// Shows the checker and the admin side what is configured now.
    pub(super) fn publish(&mut self) {
        self.size_budget();
        self.old_processes.invalidate();
        self.count_old_connections();
        self.checker
            .sync(self.pools.by_name().values().cloned().collect());
        self.show();
    }

    /// The same for the admin side alone.
    pub(super) fn show(&self) {
        let view = |frontend: &Frontend| ListenerView {
            meter: frontend.meter.clone(),
            limits: frontend.client_limits.clone(),
            compresses: frontend.config.compresses(),
            has_http3: frontend.config.http3,
            expiries: frontend
                .acceptor
                .as_ref()
                .map(|acceptor| acceptor.expiries.clone())
                .unwrap_or_default(),
        };
        let unresolved = self
            .pools
            .answers()
            .iter()
            .map(|(pool, answers)| (pool.to_string(), answers.problems(&self.discovery)));
        let (admin_tcp, admin_unix) = self.sockets.admin(&self.config);
        self.snapshot.send_replace(Arc::new(Snapshot {
            config: self.config.clone(),
            pools: self.pools.by_name().clone(),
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
        && check.initial == Initial::Detecting
        && pool.is_detecting()
        && pool.table().tiers.is_empty()
    {
        let wait = format_duration(check.interval.saturating_mul(check.healthy_threshold));
        info!(
            pool = %pool.name,
            "refusing traffic for {wait} while its servers are detecting; \
             initial = \"first_probe\" in a file's check table avoids this"
        );
    }
}

fn tell_access_log_trouble(trouble: Trouble) {
    match trouble {
        Trouble::Failed(error) => warn!(%error, "cannot write the access log; lines are dropped"),
        Trouble::Dropped(lines) => warn!(lines, "the access log lost lines"),
    }
}
