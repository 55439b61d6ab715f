//! Paces the `udp` probes of a host that has closed ports.

use std::{
    cell::{Cell, RefCell},
    collections::HashMap,
    net::IpAddr,
    rc::Rc,
    time::Duration,
};

use tokio::{
    sync::{Mutex, MutexGuard, Semaphore},
    time::sleep_until,
};

use super::icmp_limit::History;
use crate::clock;

/// Probes of one host that may wait for it to be quiet.
const MAX_WAITING: usize = 64;
const SWEEP_EVERY: Duration = Duration::from_secs(60);

/// Only hosts that have lately sent an error are here, so the others cost nothing.
#[derive(Default)]
pub struct Hosts {
    known: RefCell<HashMap<IpAddr, Rc<Host>>>,
    next_sweep: Cell<Duration>,
}

pub struct Host {
    pub history: RefCell<History>,
    /// Held by a probe that waits for the host to be quiet. Probes of closed ports wait behind it.
    pub turn: Mutex<()>,
    waiting: Semaphore,
}

impl Hosts {
    pub fn get(&self, ip: IpAddr) -> Option<Rc<Host>> {
        self.known.borrow().get(&ip).cloned()
    }

    pub fn get_or_add(&self, ip: IpAddr) -> Rc<Host> {
        let (mut known, now) = (self.known.borrow_mut(), clock::now());
        if now >= self.next_sweep.get() {
            self.next_sweep.set(now + SWEEP_EVERY);
            known.retain(|_, host| {
                Rc::strong_count(host) > 1 || !host.history.borrow_mut().forget(now)
            });
        }
        let new = || {
            Rc::new(Host {
                history: RefCell::default(),
                turn: Mutex::new(()),
                waiting: Semaphore::new(MAX_WAITING),
            })
        };
        known.entry(ip).or_insert_with(new).clone()
    }
}

impl Host {
    /// Waits until the host can send an error again. `None` if too many probes are waiting.
    pub async fn quiet_turn(&self) -> Option<MutexGuard<'_, ()>> {
        let _place = self.waiting.try_acquire().ok()?;
        let turn = self.turn.lock().await;
        let quiet_from = || self.history.borrow().quiet_from();
        // A port that has only now closed may draw an error meanwhile, but each does so only once.
        for _ in 0..MAX_WAITING {
            if quiet_from() <= clock::now() {
                break;
            }
            sleep_until(clock::instant(quiet_from())).await;
        }
        Some(turn)
    }
}
