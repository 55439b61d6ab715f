//! The `mysql` check, for MySQL and MariaDB.

use super::{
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

pub async fn probe(probe: &Probe<'_>, check: &DatabaseCheck) -> Step<()> {
    let mut server = mysql_login::log_in(probe, check).await?;
    let outcome = sql::examine(probe, check, &mut server).await;
    server
        .session
        .finish(probe, outcome, &mysql_login::goodbye())
        .await
}

impl Sql for Packets {
    const IS_REPLICA: &str = "SELECT @@global.read_only";

    async fn query(&mut self, statement: &str) -> Step<Cell> {
        self.sequence = 0;
        self.send(&[&[QUERY], statement.as_bytes()].concat())
            .await?;
        let first = self.receive().await?;
        if first[0] == OK {
            return Ok(Cell::NoRow);
        }
        // This also refuses a request for a local file.
        let columns = take_number(&mut &first[..]).ok_or_else(|| not_mysql(&first))?;
        while !is_end(&self.receive().await?) {}
        let mut cell = Cell::NoRow;
        loop {
            let row = self.receive().await?;
            if is_end(&row) {
                return Ok(cell);
            }
            if cell == Cell::NoRow {
                cell = last_cell(&row, columns).ok_or_else(|| not_mysql(&row))?;
            }
        }
    }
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
