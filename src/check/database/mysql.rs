//! The `mysql` check, for MySQL and MariaDB.

use std::time::Duration;

use tokio::time::Instant;

use super::{
    mysql_connect::{Connection, connect},
    mysql_login,
    mysql_packets::{EOF, OK, Packets, not_mysql, take_number},
    sql::{self, Cell, Sql},
};
use crate::{
    check::{probe::Probe, verdict::Step},
    config::DatabaseCheck,
};

const QUERY: u8 = 0x03;
const NULL: u8 = 0xfb;
const MORE_RESULTS: u8 = 1 << 3;

pub async fn probe(probe: &Probe<'_>, check: &DatabaseCheck, limit: Instant) -> Step<()> {
    let mut server = loop {
        match connect(probe, limit).await? {
            Connection::New(session) => break mysql_login::log_in(probe, check, session).await?,
            // Its login is finished for the server's sake. Only a new one shows how the server is.
            Connection::Late(session) => {
                if let Ok(server) = mysql_login::log_in(probe, check, session).await {
                    let _ = server.session.leave(&mysql_login::goodbye()).await;
                }
            }
        }
    };
    if check.query.is_some() {
        probe.waiting_for("result of the query");
        // A proxy or another kind of server may refuse these settings, and still run the query.
        let _ = server.query(&time_limits(probe.check.timeout)).await;
    }
    let outcome = sql::examine(probe, check, &mut server).await;
    server
        .session
        .finish(probe, outcome, &mysql_login::goodbye())
        .await
}

/// Has the server give up on a statement that the probe no longer waits for, which would keep its
/// connection. Only MariaDB runs the first comment, and only MySQL the second.
fn time_limits(timeout: Duration) -> String {
    let millis = timeout.as_millis().clamp(1, i32::MAX as u128);
    let seconds = millis.div_ceil(1000);
    format!(
        "SET SESSION lock_wait_timeout = {seconds} \
         /*M!100101 , max_statement_time = {}.{:03} */ \
         /*!50708 , max_execution_time = {millis}, innodb_lock_wait_timeout = {seconds} */",
        millis / 1000,
        millis % 1000
    )
}

impl Sql for Packets {
    const IS_REPLICA: &str = "SELECT @@global.read_only";

    async fn query(&mut self, statement: &str) -> Step<Cell> {
        self.sequence = 0;
        self.send(&[&[QUERY], statement.as_bytes()].concat())
            .await?;
        let mut cell = Cell::NoRow;
        // A procedure gives several results.
        loop {
            let mut packet = self.receive().await?;
            if packet[0] != OK {
                // This also refuses a request for a local file.
                let columns = take_number(&mut &packet[..]).ok_or_else(|| not_mysql(&packet))?;
                while !is_end(&self.receive().await?) {}
                packet = self.receive().await?;
                while !is_end(&packet) {
                    if cell == Cell::NoRow {
                        cell = last_cell(&packet, columns).ok_or_else(|| not_mysql(&packet))?;
                    }
                    packet = self.receive().await?;
                }
            }
            if status(&packet).is_none_or(|status| status & MORE_RESULTS == 0) {
                return Ok(cell);
            }
        }
    }
}

/// The low byte of the status flags in the packet that ends a result.
fn status(packet: &[u8]) -> Option<u8> {
    let (&kind, mut rest) = packet.split_first()?;
    if kind == EOF {
        return rest.get(2).copied();
    }
    let _affected_rows = take_number(&mut rest)?;
    let _last_insert_id = take_number(&mut rest)?;
    rest.first().copied()
}

/// A row can start with the same byte, but is then longer.
fn is_end(packet: &[u8]) -> bool {
    packet[0] == EOF && packet.len() < 9
}

fn last_cell(mut row: &[u8], columns: usize) -> Option<Cell> {
    let mut last = None;
    for _ in 0..columns {
        if let [NULL, rest @ ..] = row {
            (row, last) = (rest, None);
        } else {
            let length = take_number(&mut row)?;
            last = Some(row.split_off(..length)?);
        }
    }
    Some(last.map_or(Cell::Null, |text| Cell::Text(text.into())))
}
