//! One forwarding thread: follows each new layout, sweeps, and drains.

use std::{
    collections::HashMap,
    future::poll_fn,
    mem,
    net::SocketAddr,
    os::{
        fd::{AsRawFd, OwnedFd, RawFd},
        unix::net::UnixStream,
    },
    rc::{Rc, Weak},
    sync::Arc,
    time::Duration,
};

use socket2::Socket;
use tokio::{
    io::Interest,
    sync::{mpsc, oneshot},
    task::spawn_local,
};

use super::{
    accept,
    arrivals::{self, Configured, Destinations},
    downstream::http3,
    handover::outbox,
    listener::{Frontend, ListenSocket, ListenerState, Phase, Routes},
    shortage,
    udp::{self, InheritedFlow},
    upstream::Pool,
};
use crate::{
    clock,
    config::Protocol,
    net::{self, pipe::Pipe, quic::Group},
    pool,
};

const SWEEP: Duration = Duration::from_millis(200);
const SWEEP_WHEN_LEAVING: Duration = Duration::from_millis(10);

/// Everything that one configuration gives the workers.
pub struct Layout {
    pub frontends: Vec<Arc<Frontend>>,
    /// Each with whether connections that were made to its servers earlier may be reused.
    pub pools: Vec<(Arc<pool::Pool>, bool)>,
    pub drain_timeout: Duration,
}

/// A listening socket that one worker serves.
pub struct AssignedSocket {
    pub socket: Arc<Socket>,
    pub address: SocketAddr,
    /// Its place in [`Layout::frontends`].
    pub frontend: usize,
    /// UDP sessions from before an upgrade.
    pub sessions: Vec<InheritedFlow>,
    /// For HTTP/3: its address's sockets, and its place among them.
    pub quic: Option<(Arc<Group>, usize)>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Exit {
    Stop,
    HandOver,
}

pub enum WorkerCommand {
    Apply(Arc<Layout>, Vec<AssignedSocket>, oneshot::Sender<()>),
    /// Lists the UDP sessions that a successor can carry on.
    ListFlows(oneshot::Sender<Vec<InheritedFlow>>),
    /// Hands its connections to the newest process, through this socket, once it is leaving.
    SendConnections(Arc<UnixStream>),
    /// Takes the connections that an old process offers on this link.
    ReceiveConnections(OwnedFd),
    /// Takes no more connections, and ends once the open ones have or their time is up.
    Leave(Exit, Duration),
}

/// A listening socket's task. It ends some time after it has been closed.
struct Acceptor {
    state: Weak<ListenSocket>,
    udp: Weak<udp::Sessions>,
    /// The newest layout has it.
    is_wanted: bool,
}

#[derive(Default)]
struct Worker {
    index: usize,
    pools: HashMap<Arc<str>, Rc<Pool>>,
    /// Removed pools whose servers still have connections.
    old_pools: Vec<Rc<Pool>>,
    listeners: HashMap<String, Rc<ListenerState>>,
    /// Listeners that take no new clients, each with the time its connections are cut.
    draining: Vec<(Rc<ListenerState>, Duration)>,
    acceptors: HashMap<RawFd, Acceptor>,
    destinations: Destinations,
    leaving: bool,
}

/// Runs on a thread's own local runtime until it has left.
pub async fn work(index: usize, mut commands: mpsc::Receiver<WorkerCommand>) {
    let mut worker = Worker {
        index,
        ..Worker::default()
    };
    spawn_local(poll_fn(|cx| {
        let _guard = AbortOnPanic;
        net::poll_batch(cx)
    }));
    let mut next_sweep = clock::now();
    while !(worker.leaving && worker.draining.is_empty()) {
        match tokio::time::timeout_at(clock::instant(next_sweep), commands.recv()).await {
            Ok(Some(WorkerCommand::Apply(layout, sockets, done))) => {
                worker.apply(&layout, sockets);
                // Closed acceptors let go of their sockets before the change is reported.
                tokio::task::yield_now().await;
                let _ = done.send(());
            }
            Ok(Some(WorkerCommand::ListFlows(answer))) => {
                let sockets = (worker.acceptors.values()).filter_map(|it| it.udp.upgrade());
                let _ = answer.send(
                    sockets
                        .flat_map(|sessions| sessions.inheritable_flows())
                        .collect(),
                );
            }
            Ok(Some(WorkerCommand::SendConnections(rendezvous))) => outbox::open(rendezvous),
            Ok(Some(WorkerCommand::ReceiveConnections(link))) => {
                spawn_local(arrivals::receive(link, worker.destinations.clone()));
            }
            Ok(Some(WorkerCommand::Leave(how, timeout))) => {
                worker.leave(how, timeout);
                next_sweep = clock::now() + SWEEP_WHEN_LEAVING;
            }
            Ok(None) => return,
            Err(_) => {
                worker.sweep(clock::now());
                next_sweep = clock::now()
                    + if worker.leaving {
                        SWEEP_WHEN_LEAVING
                    } else {
                        SWEEP
                    };
            }
        }
    }
}

impl Worker {
    fn apply(&mut self, layout: &Layout, sockets: Vec<AssignedSocket>) {
        let mut old = mem::take(&mut self.pools);
        for (shared, reusable) in &layout.pools {
            let known = old.remove(&shared.name);
            let pool = known.unwrap_or_else(|| Rc::new(Pool::new(shared.clone(), self.index)));
            if !reusable {
                pool.clear_idle();
            }
            self.pools.insert(shared.name.clone(), pool);
        }
        self.old_pools.extend(old.into_values());

        let mut old = mem::take(&mut self.listeners);
        for frontend in &layout.frontends {
            let routes = Routes::new(frontend.clone(), &self.pools, self.index);
            let same_protocol = |listener: &Rc<ListenerState>| {
                listener.routes().config().protocol == frontend.config.protocol
            };
            let listener = if old.get(&frontend.name).is_some_and(same_protocol)
                && let Some(listener) = old.remove(&frontend.name)
            {
                listener.set_routes(routes);
                listener
            } else {
                Rc::new(ListenerState::new(routes, self.index))
            };
            self.listeners.insert(frontend.name.clone(), listener);
        }
        self.drain(old, Phase::Removed, layout.drain_timeout);
        self.destinations.replace(Some(Configured {
            listeners: self.listeners.clone(),
            pools: self.pools.values().cloned().collect(),
        }));

        (self.acceptors.values_mut()).for_each(|acceptor| acceptor.is_wanted = false);
        for assigned in sockets {
            self.start_acceptor(
                self.listeners[&layout.frontends[assigned.frontend].name].clone(),
                assigned,
            );
        }
        self.close_acceptors(|acceptor| !acceptor.is_wanted, layout.drain_timeout);
    }

    fn start_acceptor(&mut self, listener: Rc<ListenerState>, assigned: AssignedSocket) {
        let (socket, inherited) = (assigned.socket, assigned.sessions);
        let fd = socket.as_raw_fd();
        if let Some(acceptor) = self.acceptors.get_mut(&fd)
            && let Some(state) = acceptor.state.upgrade()
        {
            state.reopen(listener);
            acceptor.is_wanted = true;
            return;
        }
        let is_udp = listener.routes().config().protocol == Protocol::Udp;
        let state = Rc::new(ListenSocket::new(assigned.address, listener));
        let sessions = is_udp.then(|| Rc::new(udp::Sessions::new(state.clone(), socket.clone())));
        let acceptor = Acceptor {
            state: Rc::downgrade(&state),
            udp: sessions.as_ref().map(Rc::downgrade).unwrap_or_default(),
            is_wanted: true,
        };
        self.acceptors.insert(fd, acceptor);
        spawn_local(async move {
            let _guard = AbortOnPanic;
            let socket = loop {
                match net::watch(socket.clone(), Interest::READABLE) {
                    Ok(socket) => break socket,
                    Err(_) if !state.is_open() => return,
                    Err(error) => shortage::report(&error),
                }
                tokio::time::sleep(SWEEP).await;
            };
            match (sessions, assigned.quic) {
                (Some(sessions), _) => udp::run(sessions, socket, inherited).await,
                (_, Some((group, place))) => {
                    Box::pin(http3::serve(state, socket, group, place)).await
                }
                _ => accept::run(state, socket).await,
            }
        });
    }

    fn close_acceptors(&mut self, which: impl Fn(&Acceptor) -> bool, timeout: Duration) {
        self.acceptors.retain(|_, acceptor| {
            let state = acceptor.state.upgrade();
            (state.iter().filter(|_| which(acceptor)))
                .for_each(|state| state.close(clock::now() + timeout));
            state.is_some()
        });
    }

    fn drain(
        &mut self,
        listeners: HashMap<String, Rc<ListenerState>>,
        phase: Phase,
        timeout: Duration,
    ) {
        for listener in listeners.into_values() {
            listener.advance(phase);
            self.draining.push((listener, clock::now() + timeout));
        }
    }

    fn leave(&mut self, how: Exit, timeout: Duration) {
        let phase = match how {
            Exit::Stop => Phase::Stopping,
            Exit::HandOver => Phase::HandedOver,
        };
        self.destinations.take();
        if how == Exit::Stop {
            outbox::close();
        }
        for (listener, deadline) in &mut self.draining {
            listener.advance(phase);
            *deadline = (*deadline).min(clock::now() + timeout);
        }
        let listeners = mem::take(&mut self.listeners);
        self.drain(listeners, phase, timeout);
        self.close_acceptors(|_| true, timeout);
        self.leaving = true;
    }

    fn sweep(&mut self, now: Duration) {
        let short = shortage::take();
        for listener in self.listeners.values() {
            listener.set_short(short);
        }
        if short {
            Pipe::close_spares();
            self.pools.values().for_each(|pool| pool.clear_idle());
        } else if self.listeners.values().all(|listener| listener.is_empty()) {
            Pipe::close_spares();
        }
        for pool in self.pools.values() {
            pool.sweep(now);
        }
        self.old_pools
            .retain(|pool| pool.sweep(now) || Rc::strong_count(pool) > 1);
        // However short `upgrade_timeout` is, what can move gets the time to.
        let is_moving = outbox::is_busy() || self.draining.iter().any(|it| it.0.is_waking());
        self.draining.retain(|(listener, deadline)| {
            // A listener that was cut a sweep ago has had its turn.
            let over = listener.is_empty() || listener.phase() == Phase::Cut;
            if over || now >= *deadline && !is_moving {
                listener.advance(Phase::Cut);
            }
            !over
        });
    }
}

/// Ends the process if its task panics: a worker that takes no one, or sends nothing, must not
/// look alive.
struct AbortOnPanic;

impl Drop for AbortOnPanic {
    fn drop(&mut self) {
        if std::thread::panicking() {
            std::process::abort();
        }
    }
}
