//! An HTTP/1 connection after a 101: a tunnel to the server.

use std::{future::poll_fn, mem, task::Poll};

use crate::proxy::{
    exchange::Upgraded,
    listener::Client,
    stream::Transport,
    tunnel::{self, Moving, Tunnel},
};

pub async fn run(client: &Client, downstream: &mut Transport, upgraded: &mut Upgraded) {
    let (lease, report) = (&mut upgraded.lease, &mut upgraded.report);
    let Some(upstream) = upgraded.upstream.upgraded() else {
        return;
    };
    let mut tunnel = Tunnel::new(
        &mem::take(&mut downstream.input),
        &mem::take(&mut upstream.input),
    );
    let (downstream, upstream) = (&mut downstream.stream, &mut upstream.stream);
    let ending = poll_fn(|cx| {
        let streams = [&mut *downstream, &mut *upstream];
        match tunnel.poll(cx, streams, client, lease, &mut report.entry) {
            Poll::Pending if tunnel::should_move(client, [downstream, upstream]) => {
                Poll::Ready(None)
            }
            polled => polled.map(Some),
        }
    });
    report.ending = ending.await;
    if report.ending.is_none() {
        let hand_over = async {
            let moving = Moving {
                log_fields: report.log_fields(),
                tunnel: &mut tunnel,
                entry: &mut report.entry,
                downstream,
                upstream,
                client,
                lease,
            };
            report.ending = moving.run().await;
            if report.ending.is_none() {
                report.skip_log();
            }
        };
        Box::pin(hand_over).await;
    }
}
