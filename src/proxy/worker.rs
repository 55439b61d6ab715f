//! One forwarding thread: follows each new layout, sweeps, and drains.

use std::{
    cell::{Cell, RefCell},
    collections::HashMap,
    fmt::Display,
    future::poll_fn,
    mem,
    net::SocketAddr,
    os::fd::{AsRawFd, RawFd},
    rc::{Rc, Weak},
    sync::Arc,
    task::{Context, Waker},
    time::Duration,
};

use socket2::Socket;
use tokio::{
    io::Interest,
    sync::{mpsc, oneshot},
    task::spawn_local,
};

use super::{
    Frontend, Pool, accept,
    front::Front,
    gate::{Gate, Phase},
    udp::{self, Parting},
};
use crate::{
    clock,
    config::Protocol,
    net::{self, budget, pipe::Pipe},
    pool,
};

const SWEEP: Duration = Duration::from_millis(200);
const SWEEP_WHEN_LEAVING: Duration = Duration::from_millis(10);

thread_local!(static SHORT: Cell<bool> = const { Cell::new(false) });

/// Notes that the host or the budget ran out, so that the next sweep frees what it can.
pub fn ran_short(cause: &dyn Display) {
    SHORT.set(true);
    budget::shed(cause);
}

/// Everything that one configuration gives the workers.
pub struct Layout {
    pub frontends: Vec<Arc<Frontend>>,
    /// Each with whether connections that were made to its servers earlier may be reused.
    pub pools: Vec<(Arc<pool::Pool>, bool)>,
    pub drain_timeout: Duration,
}

/// A listening socket that one worker serves.
pub struct Post {
    pub socket: Arc<Socket>,
    pub address: SocketAddr,
    /// Its place in [`Layout::frontends`].
    pub frontend: usize,
    /// UDP sessions from before an upgrade.
    pub sessions: Vec<Parting>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Leaving {
    Stop,
    HandOver,
}

pub enum Order {
    Apply(Arc<Layout>, Vec<Post>, oneshot::Sender<()>),
    /// Lists the UDP sessions that a successor can carry on.
    Part(oneshot::Sender<Vec<Parting>>),
    /// Takes no more connections, and ends once the open ones have or their time is up.
    Leave(Leaving, Duration),
}

/// The task that serves a listening socket, which a reload may hand to another listener.
pub struct Door {
    pub address: SocketAddr,
    pub udp: RefCell<Weak<udp::Port>>,
    gate: RefCell<Rc<Gate>>,
    /// Once it takes no new clients: when its UDP sessions end.
    closed: Cell<Option<Duration>>,
    waker: RefCell<Waker>,
}

impl Door {
    pub fn gate(&self) -> Rc<Gate> {
        self.gate.borrow().clone()
    }

    /// Its listener, and whether it still takes new clients. A change wakes the task.
    pub fn poll_gate(&self, cx: &Context<'_>) -> (Rc<Gate>, bool) {
        self.waker.borrow_mut().clone_from(cx.waker());
        (self.gate(), self.is_open())
    }

    pub fn is_open(&self) -> bool {
        self.closed.get().is_none()
    }

    pub fn deadline(&self) -> Option<Duration> {
        self.closed.get()
    }

    pub fn wake(&self) {
        self.waker.borrow().wake_by_ref();
    }

    fn reopen(&self, gate: Rc<Gate>) {
        self.gate.replace(gate);
        self.closed.set(None);
        self.wake();
    }

    fn close(&self, deadline: Duration) {
        self.closed.set(self.closed.get().or(Some(deadline)));
        self.wake();
    }
}

#[derive(Default)]
struct Worker {
    index: usize,
    pools: HashMap<Arc<str>, Rc<Pool>>,
    /// Removed pools whose servers still have connections.
    old_pools: Vec<Rc<Pool>>,
    gates: HashMap<String, Rc<Gate>>,
    /// Gates that take no one new, each with the time its connections are cut.
    draining: Vec<(Rc<Gate>, Duration)>,
    /// A door that is closed lives until its task ends.
    doors: HashMap<RawFd, (Weak<Door>, bool)>,
    leaving: bool,
}

/// Runs on a thread's own local runtime until it has left.
pub async fn work(index: usize, mut orders: mpsc::Receiver<Order>) {
    let mut worker = Worker {
        index,
        ..Worker::default()
    };
    spawn_local(poll_fn(|cx| {
        let _vital = Vital;
        net::poll_batch(cx)
    }));
    let mut next_sweep = clock::now();
    while !(worker.leaving && worker.draining.is_empty()) {
        match tokio::time::timeout_at(clock::instant(next_sweep), orders.recv()).await {
            Ok(Some(Order::Apply(layout, posts, done))) => {
                worker.apply(&layout, posts);
                // Closed doors let go of their sockets before the change is reported.
                tokio::task::yield_now().await;
                let _ = done.send(());
            }
            Ok(Some(Order::Part(answer))) => {
                let ports = worker
                    .doors
                    .values()
                    .filter_map(|(door, _)| door.upgrade()?.udp.borrow().upgrade());
                let _ = answer.send(ports.flat_map(|port| port.partings()).collect());
            }
            Ok(Some(Order::Leave(how, patience))) => {
                worker.leave(how, patience);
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
    fn apply(&mut self, layout: &Layout, posts: Vec<Post>) {
        let mut old = mem::take(&mut self.pools);
        for (shared, reusable) in &layout.pools {
            let known = old.remove(&shared.name);
            let pool = known.unwrap_or_else(|| Rc::new(Pool::new(shared.clone(), self.index)));
            if !reusable {
                pool.clear_shelves();
            }
            self.pools.insert(shared.name.clone(), pool);
        }
        self.old_pools.extend(old.into_values());

        let mut old = mem::take(&mut self.gates);
        for frontend in &layout.frontends {
            let front = Front::new(frontend.clone(), &self.pools, self.index);
            let same_protocol =
                |gate: &Rc<Gate>| gate.front().config().protocol == frontend.config.protocol;
            let gate = if old.get(&frontend.name).is_some_and(same_protocol)
                && let Some(gate) = old.remove(&frontend.name)
            {
                gate.set_front(front);
                gate
            } else {
                Rc::new(Gate::new(front, self.index))
            };
            self.gates.insert(frontend.name.clone(), gate);
        }
        self.drain(old, Phase::Removed, layout.drain_timeout);

        self.doors
            .values_mut()
            .for_each(|(_, wanted)| *wanted = false);
        for post in posts {
            self.open_door(
                self.gates[&layout.frontends[post.frontend].name].clone(),
                post,
            );
        }
        self.close_doors(|wanted| !wanted, layout.drain_timeout);
    }

    fn open_door(&mut self, gate: Rc<Gate>, post: Post) {
        let Post {
            socket,
            address,
            sessions,
            ..
        } = post;
        let fd = socket.as_raw_fd();
        if let Some((door, wanted)) = self.doors.get_mut(&fd)
            && let Some(door) = door.upgrade()
        {
            door.reopen(gate);
            *wanted = true;
            return;
        }
        let is_udp = gate.front().config().protocol == Protocol::Udp;
        let waker = RefCell::new(Waker::noop().clone());
        let door = Rc::new(Door {
            address,
            udp: RefCell::default(),
            gate: RefCell::new(gate),
            closed: Cell::new(None),
            waker,
        });
        self.doors.insert(fd, (Rc::downgrade(&door), true));
        spawn_local(async move {
            let _vital = Vital;
            let socket = loop {
                match net::watch(socket.clone(), Interest::READABLE) {
                    Ok(socket) => break socket,
                    Err(_) if !door.is_open() => return,
                    Err(error) => ran_short(&error),
                }
                tokio::time::sleep(SWEEP).await;
            };
            if is_udp {
                udp::run(door, socket, sessions).await
            } else {
                accept::run(door, socket).await
            }
        });
    }

    fn close_doors(&mut self, which: impl Fn(bool) -> bool, patience: Duration) {
        self.doors.retain(|_, (door, wanted)| {
            let door = door.upgrade();
            door.iter()
                .filter(|_| which(*wanted))
                .for_each(|door| door.close(clock::now() + patience));
            door.is_some()
        });
    }

    fn drain(&mut self, gates: HashMap<String, Rc<Gate>>, phase: Phase, patience: Duration) {
        for gate in gates.into_values() {
            gate.advance(phase);
            self.draining.push((gate, clock::now() + patience));
        }
    }

    fn leave(&mut self, how: Leaving, patience: Duration) {
        let phase = match how {
            Leaving::Stop => Phase::Stopping,
            Leaving::HandOver => Phase::HandedOver,
        };
        for (gate, deadline) in &mut self.draining {
            gate.advance(phase);
            *deadline = (*deadline).min(clock::now() + patience);
        }
        let gates = mem::take(&mut self.gates);
        self.drain(gates, phase, patience);
        self.close_doors(|_| true, patience);
        self.leaving = true;
    }

    fn sweep(&mut self, now: Duration) {
        let short = SHORT.replace(false);
        for gate in self.gates.values() {
            gate.set_short(short);
        }
        if short {
            Pipe::close_spares();
            self.pools.values().for_each(|pool| pool.clear_shelves());
        } else if self.gates.values().all(|gate| gate.is_empty()) {
            Pipe::close_spares();
        }
        for pool in self.pools.values() {
            pool.sweep(now);
        }
        self.old_pools
            .retain(|pool| pool.sweep(now) || Rc::strong_count(pool) > 1);
        self.draining.retain(|(gate, deadline)| {
            // A gate that was cut a sweep ago has had its turn.
            let over = gate.is_empty() || gate.phase() == Phase::Cut;
            if over || now >= *deadline {
                gate.advance(Phase::Cut);
            }
            !over
        });
    }
}

/// Ends the process if its task panics: a worker that takes no one, or sends nothing, must not
/// look alive.
struct Vital;

impl Drop for Vital {
    fn drop(&mut self) {
        if std::thread::panicking() {
            std::process::abort();
        }
    }
}
