//! Picks servers for those who wait, on any thread.

use std::{net::IpAddr, sync::Arc, time::Duration};

use super::order::Servers;
use crate::{
    balance::Cursor,
    breaker::Permit,
    pool::{
        choice::{Ask, choose},
        refusal::Refusal,
        server::Server,
        table::Table,
    },
};

/// An [`Ask`] that another thread can keep.
pub struct Want {
    pub client: IpAddr,
    pub key: Option<u64>,
    pub cookie: Option<u64>,
    pub tried: Box<[u64]>,
}

/// All of a lease that is not one worker's own.
pub struct Grant {
    pub server: Arc<Server>,
    pub table: Arc<Table>,
    pub permit: Option<Permit>,
    pub since: Duration,
}

pub struct TableServers {
    pub table: Arc<Table>,
    /// Set once the pool is removed: when its servers' connections end.
    pub closes_at: Option<Duration>,
    cursors: Vec<Cursor>,
}

impl TableServers {
    pub fn new(table: Arc<Table>) -> Self {
        Self {
            table,
            closes_at: None,
            cursors: Vec::new(),
        }
    }
}

impl Servers for TableServers {
    type Want = Want;
    type Grant = Grant;

    fn take(&mut self, want: &Want, now: Duration) -> Result<Grant, Refusal> {
        if self.closes_at.is_some_and(|at| at <= now) {
            return Err(Refusal::NoServer);
        }
        let ask = Ask {
            client: want.client,
            key: want.key,
            cookie: want.cookie,
            tried: &want.tried,
            lasting: true,
            now,
        };
        let choice = choose(&self.table, &mut self.cursors, 0, ask)?;
        Ok(Grant {
            server: choice.server.clone(),
            table: self.table.clone(),
            permit: choice.permit,
            since: now,
        })
    }
}
