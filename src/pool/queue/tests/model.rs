//! Random arrivals, departures and room, on a virtual clock.

use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    task::{Poll, Wake, Waker},
    time::Duration,
};

use fastrand::Rng;

use crate::pool::{
    queue::order::{MOST_PASSED, Order, Servers, Terms, Ticket},
    refusal::Refusal,
};

const SIZE: usize = 6;

/// The room on each of two servers. A client wants any but the one that has failed it.
#[derive(Clone, Debug, PartialEq)]
struct Room([u32; 2]);

impl Servers for Room {
    type Want = Option<usize>;
    type Grant = usize;

    fn take(&mut self, failed: &Option<usize>, _: Duration) -> Result<usize, Refusal> {
        let server = (0..2).find(|&it| self.0[it] > 0 && Some(it) != *failed);
        let server = server.ok_or(Refusal::Full)?;
        self.0[server] -= 1;
        Ok(server)
    }
}

#[derive(Default)]
struct Woken(AtomicBool);

impl Wake for Woken {
    fn wake(self: Arc<Self>) {
        self.0.store(true, Relaxed);
    }
}

struct Client {
    failed: Option<usize>,
    deadline: Duration,
    /// Set once it has polled.
    woken: Option<Arc<Woken>>,
    due: Option<Result<usize, Refusal>>,
}

fn terms(arrived: Duration, deadline: Duration, failed: Option<usize>) -> Terms {
    let is_retry = failed.is_some();
    Terms {
        arrived,
        deadline,
        is_retry,
    }
}

#[test]
fn room_goes_to_the_earliest_that_can_use_it_and_each_gets_one_decision() {
    let mut totals = [0; 3];
    for seed in 0..200 {
        let (mut rng, mut now) = (Rng::with_seed(seed), Duration::from_secs(100));
        let (mut order, mut room) = (Order::new(Room([0, 0])), Room([0, 0]));
        // By the time of arrival, then by the step that added it.
        let mut clients = BTreeMap::<(Duration, usize), (Ticket, Client)>::new();
        let mut counts = [0; 3];
        for step in 0..150 {
            now += Duration::from_secs(rng.u64(0..2));
            let (some, mut newcomer) = (rng.choice(clients.keys().copied()), None);
            match (rng.u8(0..8), some) {
                (0..3, _) => {
                    let failed = Some(rng.usize(0..8)).filter(|&it| it < 2);
                    let arrived = now - Duration::from_secs(failed.map_or(0, |_| rng.u64(0..9)));
                    let deadline = now + Duration::from_secs(10);
                    let ticket = order.join(failed, terms(arrived, deadline, failed), SIZE, now);
                    let (woken, due) = (None, None);
                    let client = Client {
                        failed,
                        deadline,
                        woken,
                        due,
                    };
                    clients.insert((arrived, step), (ticket, client));
                    newcomer = failed.is_none().then_some((arrived, step));
                }
                (3, Some(key)) => {
                    let (ticket, client) = clients.remove(&key).unwrap();
                    assert_eq!(order.leave(ticket, now), client.due.and_then(Result::ok));
                }
                (4..7, Some(key)) => {
                    let (ticket, client) = clients.get_mut(&key).unwrap();
                    if client.due.is_none() && client.deadline <= now {
                        client.due = Some(Err(Refusal::QueueTimeout));
                        counts[1] += 1;
                    }
                    let waker = Waker::from(client.woken.insert(Arc::default()).clone());
                    let due = client.due.map_or(Poll::Pending, Poll::Ready);
                    assert_eq!(order.poll(*ticket, &waker, now), due, "seed {seed}");
                    if due.is_ready() {
                        clients.remove(&key);
                    }
                }
                _ => {
                    let (server, more) = (rng.usize(0..2), rng.u32(1..3));
                    room.0[server] += more;
                    order.servers.0[server] += more;
                    order.serve(now);
                }
            }
            for (_, client) in clients.values_mut().filter(|it| it.1.due.is_none()) {
                client.due = room.take(&client.failed, now).ok().map(Ok);
                counts[0] += u64::from(client.due.is_some());
                if let Some(woken) = &client.woken {
                    assert_eq!(woken.0.load(Relaxed), client.due.is_some(), "seed {seed}");
                }
            }
            let mut queued = clients.values().filter(|it| it.1.due.is_none()).count();
            if let Some((_, client)) = newcomer.and_then(|key| clients.get_mut(&key))
                && queued > SIZE
                && client.due.is_none()
            {
                client.due = Some(Err(Refusal::QueueFull));
                (queued, counts[2]) = (queued - 1, counts[2] + 1);
            }
            assert_eq!(
                (order.queued(), &order.servers),
                (queued, &room),
                "seed {seed}"
            );
        }
        let status = order.status();
        assert_eq!([status.served, status.timeouts, status.overflows], counts);
        totals = [0, 1, 2].map(|it| totals[it] + counts[it]);
    }
    assert!(totals.iter().all(|&total| total > 100), "{totals:?}");
}

#[test]
fn one_behind_too_many_retries_is_served_once_one_of_them_leaves() {
    let (mut order, now) = (Order::new(Room([1, 0])), Duration::ZERO);
    let mut join = |failed| order.join(failed, terms(now, Duration::MAX, failed), 100, now);
    let retries = Vec::from_iter((0..MOST_PASSED).map(|_| join(Some(0))));
    let last = join(None);
    assert!(order.poll(last, Waker::noop(), now).is_pending());
    order.leave(retries[3], now);
    assert_eq!(order.poll(last, Waker::noop(), now), Poll::Ready(Ok(0)));
}
