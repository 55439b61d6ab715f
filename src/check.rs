//! Schedules and runs probes.

mod database;
mod dns;
mod grpc;
mod http;
mod icmp_error;
mod icmp_limit;
mod icmp_socket;
mod limits;
mod password;
mod ping;
mod preflight;
mod probe;
mod reply;
mod request_line;
mod run;
mod schedule;
mod scheduler;
mod socket;
mod steps;
mod stream;
mod syn;
mod syn_socket;
mod targets;
mod tcp;
mod tls;
mod udp;
mod udp_hosts;
mod verdict;

use std::{cell::Cell, io, rc::Rc, sync::Arc, thread, time::Duration};

use tokio::{
    runtime::{Builder, LocalOptions},
    sync::{Semaphore, watch},
    task::{LocalSet, spawn_local},
};

pub use self::socket::PROBE_PRIORITY;
#[cfg(any(test, fuzzing))]
pub use self::syn_socket::Reply as SynReply;
use self::{
    limits::BURST,
    probe::{Probe, Prober},
    run::run_probe,
    verdict::Verdict,
};
pub use self::{limits::max_sockets, preflight::preflight};
use crate::{
    clock,
    config::Role,
    pool::{Pool, Server, Settings},
};

/// The thread that probes every server. Dropping this stops it.
pub struct Checker {
    pools: watch::Sender<Vec<Arc<Pool>>>,
}

impl Checker {
    pub fn start() -> io::Result<Self> {
        let (pools, updates) = watch::channel(Vec::new());
        let (report, started) = std::sync::mpsc::channel();
        let run = move || {
            let mut builder = Builder::new_current_thread();
            // After a stall, every reply that has come is read before any timeout.
            builder.max_io_events_per_tick(max_sockets() + 64);
            match builder.enable_all().build_local(LocalOptions::default()) {
                Ok(runtime) => {
                    let _ = report.send(Ok(()));
                    // As a task, it is woken without a system call.
                    let _ = runtime.block_on(runtime.spawn_local(scheduler::run(updates)));
                }
                Err(error) => drop(report.send(Err(error))),
            }
        };
        thread::Builder::new().name("checker".into()).spawn(run)?;
        started.recv().map_err(io::Error::other)??;
        Ok(Self { pools })
    }

    /// Probes the servers of exactly these pools from now on. Known servers keep their schedule.
    pub fn sync(&self, pools: Vec<Arc<Pool>>) {
        self.pools.send_replace(pools);
    }

    pub fn is_alive(&self) -> bool {
        !self.pools.is_closed()
    }
}

#[derive(Debug)]
pub struct Outcome {
    pub passed: bool,
    pub reason: String,
    pub role: Option<Role>,
    pub took: Duration,
}

/// Probes each target once, and gives the outcomes in the same order.
pub async fn probe_once(targets: Vec<(Arc<Settings>, Arc<Server>)>) -> Vec<Outcome> {
    // A running process may have rules in the kernel.
    socket::mark_probes();
    let prober = Rc::new(Prober::default());
    let slots = Arc::new(Semaphore::new(max_sockets()));
    let all = async {
        let mut tasks = Vec::new();
        for (settings, server) in targets {
            let slot = slots.clone().acquire_owned().await;
            let prober = prober.clone();
            tasks.push(spawn_local(async move {
                let _slot = slot;
                outcome(&prober, &settings, &server).await
            }));
            if tasks.len() % BURST == 0 {
                tokio::task::yield_now().await;
            }
        }
        let mut outcomes = Vec::new();
        for task in tasks {
            outcomes.push(task.await.unwrap_or_else(|error| Outcome {
                passed: false,
                role: None,
                reason: error.to_string(),
                took: Duration::ZERO,
            }));
        }
        outcomes
    };
    LocalSet::new().run_until(all).await
}

async fn outcome(prober: &Prober, settings: &Settings, server: &Server) -> Outcome {
    let result = Cell::new((Verdict::Pass("no check".into()), Duration::ZERO));
    if let Some(check) = &settings.config.check {
        let started = clock::now();
        let report = |verdict| result.set((verdict, clock::now() - started));
        let probe = Probe::new(prober, settings, check, server, &report);
        run_probe(&probe, started.saturating_add(check.timeout)).await;
    }
    let (verdict, took) = result.into_inner();
    let role = match &verdict {
        Verdict::Reported(_, findings) => findings.role,
        Verdict::FailInRole(_, role) => Some(*role),
        _ => None,
    };
    let (passed, reason) = match verdict {
        Verdict::Pass(reason) | Verdict::Reported(reason, _) => (true, reason.into_owned()),
        Verdict::Fail(reason) | Verdict::FailInRole(reason, _) => (false, reason.into_owned()),
        Verdict::Local(cause) => (false, format!("this host could not probe: {cause}")),
    };
    Outcome {
        passed,
        reason,
        role,
        took,
    }
}
