//! Starts the binary anew and hands it everything, letting go only once it is serving.

use std::{
    env,
    ffi::{OsStr, OsString},
    io,
    os::{
        fd::OwnedFd,
        unix::{ffi::OsStrExt, net::UnixStream},
    },
    path::{Path, PathBuf},
    sync::atomic::Ordering::Relaxed,
    time::Duration,
};

use sd_notify::NotifyState;
use tokio::process::Command;
use tracing::{error, info};

use super::{
    Done, Refused, Runtime, Source,
    census::{Census, Counts},
    handover::{self, Answer, State, Successor},
    notify, notify_reloading, sessions,
};
use crate::{clock, tls};

/// How long the new process has to start serving.
const PATIENCE: Duration = Duration::from_secs(30);

impl Runtime {
    pub(super) async fn upgrade(&mut self) -> Result<Done, Refused> {
        notify_reloading();
        self.vitals.superseded.send_replace(true);
        self.kernel.pause().await;
        self.acme.pause().await;
        self.freeze_primaries(true);
        self.notices.1 = self.notices.0.end();
        self.release_state_file().await;
        match self.start_successor().await {
            Ok(pid) => {
                notify(&[NotifyState::MainPid(pid), NotifyState::Ready]);
                info!(new_pid = pid, "upgraded; this process now drains");
                self.close_admin();
                Ok(Done::Upgraded { pid })
            }
            Err(errors) => {
                self.freeze_primaries(false);
                self.kernel.resume();
                self.vitals.superseded.send_replace(false);
                notify(&[NotifyState::Ready]);
                errors
                    .iter()
                    .for_each(|cause| error!(cause, "upgrade failed, this process goes on"));
                Err(Refused::Invalid(errors))
            }
        }
    }

    pub(super) fn count_old_connections(&mut self) {
        (self.old_processes).count(&self.pools, &self.frontends, &self.vitals);
    }

    fn freeze_primaries(&self, frozen: bool) {
        for pool in self.pools.by_name().values() {
            pool.freeze_primary(frozen, clock::now());
        }
    }

    async fn start_successor(&mut self) -> Result<u32, Vec<String>> {
        if std::process::id() == 1 {
            let error =
                "an upgrade changes the PID, which PID 1 cannot; replace the container, or reload";
            return Err(vec![error.into()]);
        }
        if matches!(self.source, Source::Demo(_)) {
            return Err(vec![
                "the demo's servers live in its process, so it cannot be upgraded".into(),
            ]);
        }
        let mut arguments = env::args_os();
        let program = program(arguments.next().unwrap_or_default());
        let cannot =
            |error: io::Error| vec![format!("cannot start {}: {error}", program.display())];
        let (ours, theirs) = UnixStream::pair().map_err(cannot)?;
        ours.set_read_timeout(Some(PATIENCE))
            .and(ours.set_write_timeout(Some(PATIENCE)))
            .map_err(cannot)?;
        let census = Census::create(Counts::of(&self.pools, &self.frontends)).map_err(cannot)?;
        let shared = self.old_processes.share(&census).map_err(cannot)?;
        let rendezvous = shared.rendezvous.outgoing.clone();
        let child = Command::new(&program)
            .args(arguments)
            .env(handover::MARKER, "1")
            .stdin(OwnedFd::from(theirs))
            .spawn();
        let mut child = child.map_err(cannot)?;

        let mut state = State::new(
            self.instance.clone(),
            self.vitals.ready.load(Relaxed),
            self.pools.save(clock::now()),
            self.discovery.save(),
            self.pools.overrides.clone(),
        );
        state.notices = Some(self.notices.0.clone());
        state.shared = Some(shared);
        state.ticket_keys = Some(tls::save_ticket_keys());
        let connections: u64 = self.frontends.values().map(|it| it.meter.open()).sum();
        state.descriptors = 2 * connections + self.reserve as u64;
        let sockets = self.sockets.open.iter();
        let sockets: Vec<_> = sockets
            .flat_map(|(purpose, all)| all.iter().map(|one| (purpose.clone(), one.clone())))
            .collect();
        let sessions = sessions::save(self.workers.inheritable_flows().await, &sockets);
        let giving =
            tokio::task::spawn_blocking(move || handover::give(&ours, state, sockets, sessions));
        let answer = match self.signals.unless_stopped(giving).await {
            Ok(answer) => answer.unwrap_or_else(|error| Err(error.into())),
            // Whoever stops this process does not mean to leave another running.
            Err(errors) => {
                let _ = child.kill().await;
                return Err(errors);
            }
        };
        let (answer, takes_connections) = match answer {
            Ok(Answer::Serving { takes_connections }) => (Ok(Vec::new()), takes_connections),
            Ok(Answer::Errors(errors)) => (Ok(errors), false),
            Err(error) => (Err(error), false),
        };
        if let (Ok([]), Some(pid)) = (answer.as_deref(), child.id()) {
            let rendezvous = takes_connections.then_some(rendezvous);
            self.successor = Some(Successor { census, rendezvous });
            return Ok(pid);
        }

        let ended = tokio::time::timeout(Duration::from_millis(500), child.wait()).await;
        let _ = child.kill().await;
        Err(match (answer, ended) {
            (Ok(errors), _) => errors,
            (Err(_), Ok(Ok(status))) => vec![format!(
                "the new process ended before it was serving ({status})"
            )],
            (Err(error), _) if error.kind() == io::ErrorKind::WouldBlock => {
                vec![format!(
                    "the new process was not serving after {}s, and was killed",
                    PATIENCE.as_secs()
                )]
            }
            (Err(error), _) => vec![format!(
                "the new process did not take over, and was killed: {error}"
            )],
        })
    }
}

/// The path that this process was started by, links and all, which now leads to the new binary.
fn program(called: OsString) -> PathBuf {
    let executed = Path::new(OsStr::from_bytes(rustix::param::linux_execfn().to_bytes()));
    // A bare name was looked up in the caller's PATH, which need not be ours, or is only a title.
    let is_bare = !called.as_bytes().contains(&b'/');
    if is_bare && executed.is_file() && !executed.starts_with("/dev/fd") {
        Path::new(".").join(executed)
    } else {
        called.into()
    }
}
