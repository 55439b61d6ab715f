//! Starts each probe when it is due and hands its verdict to the pools.
//!
//! An idle server is one entry and one place in a heap. Only a probe in flight has a task.

use std::{
    cell::{Cell, RefCell},
    cmp::Reverse,
    collections::{BinaryHeap, HashSet, VecDeque},
    rc::Rc,
    sync::Arc,
    time::Duration,
};

use tokio::{
    sync::{Notify, watch},
    task::{spawn_local, yield_now},
    time::{sleep, sleep_until},
};
use tracing::warn;

use super::{
    limits::{BURST, max_sockets},
    probe::{Probe, Prober},
    run::run_probe,
    schedule,
    targets::{Entry, Group, Listing, Phase, Targets},
    verdict::Verdict,
};
use crate::{
    clock,
    config::{Check, CheckKind},
    pool::{Outcome, Pool},
};

/// Probes in flight on shared sockets, where each costs only memory.
const MAX_SHARED: usize = 65_536;
/// A problem is logged again only after it has been absent this long.
const QUIET: Duration = Duration::from_secs(60);

/// A place in the heap, earliest first.
struct Turn(Reverse<Duration>, Rc<Entry>);

impl Ord for Turn {
    fn cmp(&self, other: &Self) -> std::cmp::Ordering {
        self.0.cmp(&other.0)
    }
}

impl PartialOrd for Turn {
    fn partial_cmp(&self, other: &Self) -> Option<std::cmp::Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Turn {
    fn eq(&self, other: &Self) -> bool {
        self.0 == other.0
    }
}

impl Eq for Turn {}

/// A bound on probes in flight, and the due ones that wait for room under it.
#[derive(Default)]
struct ProbeLimit {
    free: Cell<usize>,
    waiting: RefCell<VecDeque<Rc<Entry>>>,
}

/// Tells the first time that something happens from its repeats.
#[derive(Default)]
struct Trouble(Cell<Option<Duration>>);

impl Trouble {
    fn is_news(&self, now: Duration) -> bool {
        let last = self.0.replace(Some(now));
        last.is_none_or(|last| now.saturating_sub(last) > QUIET)
    }
}

#[derive(Default)]
struct Scheduler {
    prober: Prober,
    targets: RefCell<Targets>,
    heap: RefCell<BinaryHeap<Turn>>,
    own_socket: ProbeLimit,
    shared_socket: ProbeLimit,
    /// Pools with a detecting period to end, earliest last.
    settling: RefCell<Vec<(Duration, Arc<Pool>)>>,
    asleep_until: Cell<Duration>,
    alarm: Notify,
    local_failure: Trouble,
    crowded: Trouble,
}

pub async fn run(mut updates: watch::Receiver<Vec<Arc<Pool>>>) {
    let scheduler = Rc::new(Scheduler::default());
    scheduler.own_socket.free.set(max_sockets());
    scheduler.shared_socket.free.set(MAX_SHARED);
    // tokio makes a system call for each new timer that is its earliest. This one is earlier.
    spawn_local(async {
        loop {
            sleep(Duration::from_millis(500)).await;
        }
    });
    loop {
        let now = clock::now();
        scheduler.settle(now);
        let busy = scheduler.start_due(now);
        let until = scheduler.next_wake();
        scheduler.asleep_until.set(until);
        tokio::select! {
            biased;
            changed = updates.changed() => {
                if changed.is_err() {
                    return;
                }
                let pools = updates.borrow_and_update().clone();
                scheduler.sync(pools);
            }
            () = yield_now(), if busy => {}
            () = scheduler.alarm.notified(), if !busy => {}
            () = sleep_until(clock::instant(until)), if !busy => {}
        }
    }
}

impl Scheduler {
    fn sync(&self, pools: Vec<Arc<Pool>>) {
        let group = |pool: &Arc<Pool>| {
            let (pool, settings) = (pool.clone(), pool.settings());
            let check = settings.config.check.clone()?;
            Some(Rc::new(Group {
                pool,
                settings,
                check,
            }))
        };
        let groups = Vec::from_iter(pools.iter().filter_map(group));
        let spread = |group: &Group, new| self.spread(&group.check, new);
        if self.targets.borrow_mut().sync(&groups, spread) {
            self.heap.borrow_mut().retain(|turn| turn.1.is_live());
            for lane in [&self.own_socket, &self.shared_socket] {
                lane.waiting.borrow_mut().retain(|entry| entry.is_live());
            }
        }
        self.hurry(pools.iter().flat_map(|pool| pool.urgent_probes()).collect());
        let checks: Vec<_> = groups.iter().map(|group| &group.check).collect();
        self.prober.release_unused(&checks);
        let at_once = pools.into_iter().map(|pool| (Duration::ZERO, pool));
        self.settling.replace(at_once.collect());
    }

    fn spread(&self, check: &Check, new: Vec<Rc<Entry>>) {
        let window = schedule::first_window(check);
        let (now, count, phase) = (clock::now(), new.len() as u32, fastrand::u16(..));
        for (index, entry) in (0..).zip(new) {
            let delay = schedule::first_delay(window, index, count, phase);
            entry.set_due(now.saturating_add(delay));
            self.enqueue(entry, check);
        }
    }

    /// Probes these servers ahead of all others. Their regular probes stay as they were booked.
    fn hurry(&self, servers: HashSet<u64>) {
        if servers.is_empty() {
            return;
        }
        let mut entries = self.targets.borrow().of_servers(&servers);
        entries.retain(|entry| {
            let is_waiting = entry.phase.get() == Phase::Waiting;
            entry.phase.set(if is_waiting {
                Phase::Waiting
            } else {
                Phase::Again
            });
            is_waiting
        });
        let moved = HashSet::<_>::from_iter(entries.iter().map(Rc::as_ptr));
        let stays = |entry: &Rc<Entry>| !moved.contains(&Rc::as_ptr(entry));
        self.heap.borrow_mut().retain(|turn| stays(&turn.1));
        for lane in [&self.own_socket, &self.shared_socket] {
            lane.waiting.borrow_mut().retain(stays);
        }
        entries.into_iter().for_each(|entry| self.start_next(entry));
    }

    fn start_next(&self, entry: Rc<Entry>) {
        if let Some(group) = entry.group() {
            self.lane(&group.check)
                .waiting
                .borrow_mut()
                .push_front(entry);
            self.alarm.notify_one();
        }
    }

    fn enqueue(&self, entry: Rc<Entry>, check: &Check) {
        let wake = schedule::wake(check, entry.due());
        self.heap.borrow_mut().push(Turn(Reverse(wake), entry));
        if wake < self.asleep_until.get() {
            self.alarm.notify_one();
        }
    }

    fn settle(&self, now: Duration) {
        let mut settling = self.settling.borrow_mut();
        let ahead = settling.partition_point(|(at, _)| *at > now);
        if ahead < settling.len() {
            for (_, pool) in settling.split_off(ahead) {
                settling.extend(pool.settle(now).map(|at| (at, pool)));
            }
            settling.sort_by_key(|(at, _)| Reverse(*at));
        }
    }

    fn next_wake(&self) -> Duration {
        let probe = self.heap.borrow().peek().map(|turn| turn.0.0);
        let settle = self.settling.borrow().last().map(|(at, _)| *at);
        let first = probe.into_iter().chain(settle).min();
        first.unwrap_or(Duration::MAX)
    }

    fn lane(&self, check: &Check) -> &ProbeLimit {
        match check.kind {
            CheckKind::Syn | CheckKind::Ping => &self.shared_socket,
            _ => &self.own_socket,
        }
    }

    /// Starts a burst of due probes, and says whether more may be ready.
    fn start_due(self: &Rc<Self>, now: Duration) -> bool {
        let mut heap = self.heap.borrow_mut();
        while heap.peek().is_some_and(|turn| turn.0.0 <= now) {
            if let Some(Turn(_, entry)) = heap.pop()
                && let Some(group) = entry.group()
            {
                let lane = self.lane(&group.check);
                lane.waiting.borrow_mut().push_back(entry);
            }
        }
        drop(heap);
        let mut busy = false;
        for lane in [&self.own_socket, &self.shared_socket] {
            let mut waiting = lane.waiting.borrow_mut();
            let count = waiting.len().min(lane.free.get()).min(BURST);
            for entry in waiting.drain(..count) {
                let Some(group) = entry.group() else { continue };
                lane.free.update(|free| free - 1);
                entry.phase.set(Phase::InFlight);
                let flight = RunningProbe {
                    is_early: now < entry.due(),
                    is_unhealthy: Cell::new(false),
                    scheduler: self.clone(),
                    entry,
                    group,
                };
                spawn_local(flight.run());
            }
            busy |= !waiting.is_empty() && lane.free.get() > 0;
            if !waiting.is_empty() && lane.free.get() == 0 && self.crowded.is_news(now) {
                warn!(
                    "too many probes are in flight, so some start late: \
                     shorten check.timeout or raise the limit on open files"
                );
            }
        }
        busy
    }
}

/// A probe in flight. Dropping it schedules the next one, however this one ended.
struct RunningProbe {
    scheduler: Rc<Scheduler>,
    entry: Rc<Entry>,
    group: Rc<Group>,
    /// It comes on top of the regular ones.
    is_early: bool,
    is_unhealthy: Cell<bool>,
}

impl RunningProbe {
    async fn run(self) {
        // A sync came first, and this probe would reopen a shared socket that it has just closed.
        let Some(first) = self.entry.listing() else {
            return;
        };
        for other in self.scheduler.targets.borrow().others(&first) {
            if other.server.take_refused() {
                first.server.note_refused();
            }
        }
        let Group {
            settings, check, ..
        } = &*self.group;
        let (prober, server) = (&self.scheduler.prober, &first.server);
        let started = clock::now();
        let report = |verdict| self.report(verdict, started);
        let deadline = schedule::deadline(check, self.entry.due().min(started), started);
        let probe = Probe::new(prober, settings, check, server, &report);
        run_probe(&probe, deadline).await;
    }

    fn report(&self, verdict: Verdict, started: Duration) {
        let Some(first) = self.entry.listing() else {
            return;
        };
        let now = clock::now();
        let (outcome, reason) = match verdict {
            Verdict::Pass(reason) => (Outcome::from(true), reason),
            Verdict::Reported(reason, findings) => (Outcome::Passed(findings), reason),
            Verdict::Fail(reason) => (Outcome::from(false), reason),
            Verdict::FailInRole(reason, role) => (Outcome::FailedInRole(role), reason),
            Verdict::Local(cause) => {
                if self.scheduler.local_failure.is_news(now) {
                    warn!("this host cannot run some probes, which count as nothing: {cause}");
                }
                return;
            }
        };
        let took = now.saturating_sub(started);
        let mut urgent = HashSet::new();
        let mut tell = |listing: &Listing, reason| {
            if listing.is_current() {
                let Listing { group, server } = listing;
                let next = group.pool.report(server, outcome, reason, took, now);
                self.is_unhealthy.update(|it| it | next.is_unhealthy);
                if next.is_urgent {
                    urgent.extend(group.pool.urgent_probes());
                }
            }
        };
        for other in self.scheduler.targets.borrow().others(&first) {
            tell(other, reason.clone());
        }
        tell(&first, reason);
        self.scheduler.hurry(urgent);
    }
}

impl Drop for RunningProbe {
    fn drop(&mut self) {
        let (entry, check) = (&self.entry, &self.group.check);
        let lane = self.scheduler.lane(check);
        lane.free.update(|free| free + 1);
        if !lane.waiting.borrow().is_empty() {
            self.scheduler.alarm.notify_one();
        }
        self.scheduler.targets.borrow().end_if_removed(entry);
        if entry.phase.take() == Phase::Again {
            self.scheduler.start_next(entry.clone());
        } else if entry.is_live() {
            let interval = match self.is_unhealthy.get() {
                true => check.unhealthy_interval,
                false => check.interval,
            };
            let now = clock::now();
            entry.set_due(match self.is_early {
                true => entry.due().min(now.saturating_add(interval)),
                false => schedule::next(check, interval, entry.due(), now),
            });
            self.scheduler.enqueue(entry.clone(), check);
        }
    }
}
