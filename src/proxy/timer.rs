//! One timer for all of a task's deadlines.

use std::{
    cell::{Cell, RefCell},
    future::poll_fn,
    pin::{Pin, pin},
    task::{Context, Poll, ready},
    time::Duration,
};

use tokio::{task::unconstrained, time::Sleep};

use crate::clock;

/// The timer moves only when a deadline comes before it or it goes off early, so pushing a
/// deadline back costs nothing. Whoever has a deadline must poll it each time the task wakes.
#[derive(Default)]
pub struct Timer {
    set_for: Cell<Duration>,
    sleep: RefCell<Option<Pin<Box<Sleep>>>>,
}

impl Timer {
    pub fn poll_until(&self, cx: &mut Context<'_>, deadline: Duration) -> Poll<()> {
        let mut slot = self.sleep.borrow_mut();
        if self.set_for.get() <= deadline && slot.as_ref().is_some_and(|sleep| !sleep.is_elapsed())
        {
            return Poll::Pending;
        }
        while clock::now() < deadline {
            let instant = clock::instant(deadline);
            let sleep = slot.get_or_insert_with(|| Box::pin(tokio::time::sleep_until(instant)));
            sleep.as_mut().reset(instant);
            self.set_for.set(deadline);
            // Out of budget, the timer would not take the waker, and it is not polled again.
            if pin!(unconstrained(sleep)).poll(cx).is_pending() {
                return Poll::Pending;
            }
        }
        Poll::Ready(())
    }

    /// Ready once nothing has happened for `limit` after `since`. Only then is `last_activity`
    /// asked, for activity that wakes no task; a later time from it moves `since`.
    pub fn poll_idle(
        &self,
        cx: &mut Context<'_>,
        since: &mut Duration,
        limit: Duration,
        last_activity: impl FnOnce() -> Duration,
    ) -> Poll<()> {
        ready!(self.poll_until(cx, *since + limit));
        *since = last_activity().max(*since);
        self.poll_until(cx, *since + limit)
    }

    /// Gives `None` if `deadline` comes first.
    pub async fn before<F: Future>(
        &self,
        deadline: Duration,
        mut work: Pin<&mut F>,
    ) -> Option<F::Output> {
        poll_fn(|cx| match work.as_mut().poll(cx) {
            Poll::Ready(output) => Poll::Ready(Some(output)),
            Poll::Pending => self.poll_until(cx, deadline).map(|()| None),
        })
        .await
    }
}
