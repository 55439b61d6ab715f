//! The shared queue, compiled a second time on shuttle's lock and atomics. A lost wake-up shows as
//! a deadlock.
#![expect(
    clippy::duplicate_mod,
    reason = "the same source is what is under test"
)]

#[path = "../shared.rs"]
#[expect(dead_code, reason = "not every method is raced")]
mod shared;

use std::{future::poll_fn, sync::Arc, time::Duration};

use shuttle::{
    Runner,
    future::block_on,
    scheduler::RandomScheduler,
    sync::{
        self,
        atomic::{AtomicU32, Ordering::SeqCst},
    },
    thread,
};

use crate::pool::{queue::order, refusal::Refusal};
use {order::Servers, shared::Shared};

const NOW: Duration = Duration::ZERO;

/// The load of one server whose limit is 1.
#[derive(Clone)]
struct Load(Arc<AtomicU32>);

impl Servers for Load {
    type Want = ();
    type Grant = ();

    fn take(&mut self, (): &(), _: Duration) -> Result<(), Refusal> {
        let taken = self.0.compare_exchange(0, 1, SeqCst, SeqCst);
        taken.map(drop).map_err(|_| Refusal::Full)
    }
}

/// Does what a worker does for one client.
fn visit(queue: &Shared<Load>, mut load: Load, gives_up: bool) {
    if queue.is_waiting() || load.take(&(), NOW).is_err() {
        let terms = order::Terms {
            arrived: NOW,
            deadline: Duration::MAX,
            is_retry: false,
        };
        let ticket = queue.join((), terms, 10, NOW);
        if !gives_up {
            block_on(poll_fn(|cx| queue.poll(ticket, cx.waker(), NOW))).unwrap();
        } else if queue.leave(ticket, NOW).is_none() {
            return;
        }
    }
    assert_eq!(load.0.fetch_sub(1, SeqCst), 1);
    queue.serve(|| NOW);
}

#[test]
fn no_wake_up_and_no_place_on_a_server_is_lost() {
    let mut config = shuttle::Config::new();
    config.failure_persistence = shuttle::FailurePersistence::None;
    Runner::new(RandomScheduler::new_from_seed(1, 2000), config).run(|| {
        let load = Load(Arc::new(AtomicU32::new(0)));
        let queue = Arc::new(Shared::new(load.clone()));
        let workers = [false, true, false].map(|gives_up| {
            let (queue, load) = (queue.clone(), load.clone());
            thread::spawn(move || visit(&queue, load, gives_up))
        });
        for worker in workers {
            worker.join().unwrap();
        }
        assert_eq!((load.0.load(SeqCst), queue.is_waiting()), (0, false));
    });
}
