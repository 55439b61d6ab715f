//! Whom a limit has refused, for the API.

use std::{net::IpAddr, sync::Mutex, time::Duration};

use crate::meter::lock;

/// Addresses that are remembered.
const LISTED: usize = 10;

#[derive(Default)]
pub struct Refusals(Mutex<Record>);

#[derive(Clone, Default)]
pub struct Record {
    pub total: u64,
    /// The latest first.
    pub clients: Vec<RefusedClient>,
}

#[derive(Clone, Copy)]
pub struct RefusedClient {
    pub address: IpAddr,
    /// Since it last entered the list.
    pub count: u64,
    pub last: Duration,
}

impl Refusals {
    pub(super) fn record(&self, address: IpAddr, now: Duration) {
        let Record { total, clients } = &mut *lock(&self.0);
        let known = clients.iter().position(|client| client.address == address);
        let latest = RefusedClient {
            address,
            count: known.map_or(0, |index| clients.remove(index).count) + 1,
            last: now,
        };
        clients.truncate(LISTED - 1);
        clients.insert(0, latest);
        *total += 1;
    }

    pub fn read(&self) -> Record {
        lock(&self.0).clone()
    }
}
