//! Drains and ends: at a stop, or once a successor is serving.

use std::{
    pin::pin,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use sd_notify::NotifyState;
use tokio::time::sleep;
use tracing::{info, warn};

use super::{Runtime, Signal, Snapshot, Sockets, census::Counts, notify, pools::Pools};
use crate::{
    clock,
    config::format_duration,
    kernel,
    pool::{Message, ServerIndex, ServerKey},
    proxy::Exit,
};

/// How often a process that was upgraded looks for notices, and counts what it holds.
const NOTICE_INTERVAL: Duration = Duration::from_millis(10);

impl Runtime {
    /// Leaves the admin sockets to the successor.
    pub(super) fn close_admin(&self) {
        self.snapshot.send_modify(|snapshot| {
            *snapshot = Arc::new(Snapshot {
                admin_tcp: None,
                admin_unix: None,
                ..(**snapshot).clone()
            });
        });
    }

    pub(super) async fn leave(mut self, how: Exit) -> Result<(), String> {
        let (patience, stopping) = (self.config.drain_timeout, how == Exit::Stop);
        self.orders.close();
        while self.orders.try_recv().is_ok() {}
        if stopping {
            self.vitals.ready.store(false, Relaxed);
            notify(&[NotifyState::Stopping]);
            info!(drain_timeout = %format_duration(patience), "stopping; a second signal stops at once");
            (self.event_bus).tell_old_processes(&Message::Stop { stop: true });
            self.sockets.unlink(&Sockets::default());
        } else {
            self.checker.sync(Vec::new());
        }
        self.discovery.watch(&self.config.dns, Default::default());
        self.sockets = Sockets::default();
        self.old_processes.stop_receiving();
        if let Some(rendezvous) = self
            .successor
            .as_ref()
            .and_then(|it| it.rendezvous.as_ref())
        {
            self.workers.send_connections(rendezvous).await;
        }
        let timeout = self.config.upgrade_timeout.filter(|_| !stopping);
        self.workers.leave(how, timeout.unwrap_or(patience)).await;
        self.acme.stop();

        let Self {
            kernel,
            mut workers,
            mut signals,
            instance,
            access_log,
            config,
            pools,
            frontends,
            mut successor,
            old_processes,
            event_bus,
            notices: (notices, mut offset),
            ..
        } = self;
        let mut rules = pin!(async move {
            if stopping {
                kernel.stop(patience).await;
            }
        });
        let mut old_exits = pin!(old_processes.wait_for_exits(&event_bus, patience));
        let (mut rules_gone, mut awaits_old, mut told_to_stop) = (false, stopping, stopping);
        let mut result = Ok(());
        while !workers.have_ended() || !rules_gone || awaits_old {
            tokio::select! {
                () = &mut rules, if !rules_gone => rules_gone = true,
                () = &mut old_exits, if awaits_old => awaits_old = false,
                panicked = workers.one_ended(), if !workers.have_ended() => if panicked {
                    result = Err("a worker died".into());
                },
                () = sleep(NOTICE_INTERVAL), if !stopping => {
                    for message in notices.read(&mut offset) {
                        match message {
                            Message::Close(notice) => pools.heed(&notice, clock::now()),
                            Message::Drain { drain, drained, by_file } => heed_drain(&pools, &drain, drained, by_file),
                            Message::Removed { removed, cut_at } => heed_removal(&pools, &removed, cut_at),
                            Message::ReopenLogs { .. } => super::reopen_logs(access_log.as_deref(), &config),
                            Message::End { end_pid } if end_pid != std::process::id() => {}
                            Message::End { .. } => workers.leave(Exit::Stop, Duration::ZERO).await,
                            Message::Stop { .. } => workers.leave(Exit::Stop, patience).await,
                        }
                    }
                    if let Some(successor) = &mut successor {
                        let counts = Counts::of(&pools, &frontends);
                        successor.census.write(Counts { notices_read: Some(offset), ..counts });
                    }
                }
                signal = signals.next() => match signal {
                    Signal::Stop if told_to_stop => {
                        warn!("stopping at once");
                        if awaits_old {
                            old_processes.end_now(&event_bus);
                        }
                        if !rules_gone {
                            kernel::remove_now(&instance);
                        }
                        break;
                    }
                    Signal::Stop => {
                        told_to_stop = true;
                        workers.leave(Exit::Stop, patience).await;
                    }
                    Signal::ReopenLogs => super::reopen_logs(access_log.as_deref(), &config),
                    Signal::Reload | Signal::Upgrade => warn!("this process is draining, and takes no changes"),
                },
            }
        }
        access_log.inspect(|sink| sink.flush());
        info!("stopped");
        result
    }
}

fn heed_drain(pools: &Pools, server: &ServerKey, drained: bool, keeps_last: bool) {
    let pools = Vec::from_iter(pools.by_name().values().cloned());
    if let Some((place, server)) = ServerIndex::new(pools.iter().cloned()).find(server) {
        pools[place].heed_drain(&server, drained, keeps_last, clock::now());
    }
}

fn heed_removal(pools: &Pools, server: &ServerKey, cut_at: Duration) {
    if let Some((_, server)) = ServerIndex::new(pools.by_name().values().cloned()).find(server) {
        server.set_deadline(cut_at);
    }
}
