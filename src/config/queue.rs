//! A pool's `queue`.

use std::time::Duration;

use super::{
    print::{Printed, prints},
    read::walk::Table,
    section::{Section, section},
    shape::{
        Keys, Shape,
        Shape::{Count, Time},
    },
};

pub(super) const QUEUE: Shape = Shape::Table(
    Keys(&[Queue::KEYS]),
    r#"queue = {} or queue = { timeout = "10s", size = 1000 }"#,
);

section! {
    pub struct Queue {
        /// How long a request or connection may wait for a server.
        timeout: Duration = r#""10s""#, Time(1);
        /// How many may wait.
        size: u32 = "1000", Count(1, 1_000_000);
    }
}

impl Queue {
    /// Reads the key of this name in a pool's table.
    pub(super) fn read(pool: Table) -> Option<Self> {
        let table = pool.table("queue")?;
        if !pool.has("max_connections") {
            pool.refuse(
                "queue",
                "clients wait only while every server is at the pool's `max_connections`; set \
                 that key too, or remove this one",
            );
        }
        Self::read_keys(table, &())
    }
}

prints! {
    Queue => |queue| Printed::Dotted(queue.lines(&()));
}
