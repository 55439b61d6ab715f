//! What a `postgres` or `mysql` probe asks once it has logged in.

use super::session::has_role;
use crate::{
    check::{
        probe::Probe,
        reply::quote,
        verdict::{Step, Verdict},
    },
    config::{DatabaseCheck, Role},
};

/// The last column of a result's first row.
#[derive(Debug, PartialEq)]
pub enum Cell {
    NoRow,
    Null,
    Text(Vec<u8>),
}

pub trait Sql {
    /// Gives a false value on a primary.
    const IS_REPLICA: &str;

    /// Reads the whole result.
    async fn query(&mut self, statement: &str) -> Step<Cell>;
}

pub async fn examine<S: Sql>(
    probe: &Probe<'_>,
    check: &DatabaseCheck,
    server: &mut S,
) -> Step<Verdict> {
    let wanted = probe.check.role;
    probe.waiting_for("result of the query");
    if wanted != Role::Any {
        let found = match server.query(S::IS_REPLICA).await? {
            Cell::Text(text) if matches!(&text[..], b"f" | b"0" | b"OFF") => Role::Primary,
            // MariaDB 12 has two more words for read-only.
            Cell::Text(text)
                if matches!(&text[..], b"t" | b"1" | b"ON") || text.starts_with(b"NO_LOCK") =>
            {
                Role::Replica
            }
            other => {
                return Err(Verdict::fail(format!(
                    "{} gave {}",
                    S::IS_REPLICA,
                    show(&other)
                )));
            }
        };
        // The query may work only in the role that the pool wants.
        if found != wanted || check.query.is_none() {
            return Ok(has_role(wanted, found));
        }
        probe.found_role(found);
    }
    let cell = server
        .query(check.query.as_deref().unwrap_or("SELECT 1"))
        .await?;
    Ok(match &check.expect {
        Some(expected) if !matches!(&cell, Cell::Text(text) if text == expected) => Verdict::fail(
            format!("the query gave {}, wanted {}", show(&cell), quote(expected)),
        ),
        _ if wanted != Role::Any => has_role(wanted, wanted),
        Some(_) => Verdict::pass("the query's result matches"),
        None => Verdict::pass("logged in, and the query ran"),
    })
}

fn show(cell: &Cell) -> String {
    match cell {
        Cell::NoRow => "no row".into(),
        Cell::Null => "NULL".into(),
        Cell::Text(text) => quote(text),
    }
}

pub const NO_PASSWORD: &str =
    "the server asks for a password: set check.password_file or check.password_env";
pub const NO_TLS: &str = "the server does not offer TLS: turn it on there, or remove check.tls";
