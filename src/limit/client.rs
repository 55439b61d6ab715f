//! What counts as one client, and tables that many workers can look clients up in.

use std::{
    collections::HashMap,
    hash::{BuildHasher, BuildHasherDefault, Hasher, RandomState},
    net::IpAddr,
    sync::{LazyLock, Mutex, MutexGuard},
};

use crate::meter::lock;

/// A table is split so that workers seldom wait for each other, and never for long.
pub const SHARDS: usize = 64;

/// A keyed hash, so that a long header takes no more room than an address, and no client can
/// choose whom it collides with.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct ClientKey(u64);

static KEYED: LazyLock<RandomState> = LazyLock::new(RandomState::new);

impl ClientKey {
    /// One IPv6 subscriber has at least a /64.
    pub fn of_address(ip: IpAddr) -> Self {
        Self(match ip.to_canonical() {
            IpAddr::V4(ip) => KEYED.hash_one((4u8, ip.to_bits())),
            IpAddr::V6(ip) => KEYED.hash_one((6u8, (ip.to_bits() >> 64) as u64)),
        })
    }

    /// It is never the key of an address, whatever the text.
    pub fn of_text(text: &[u8]) -> Self {
        Self(KEYED.hash_one((0u8, text)))
    }
}

pub type ClientMap<T> = HashMap<ClientKey, T, BuildHasherDefault<AlreadyHashed>>;

#[derive(Default)]
pub struct AlreadyHashed(u64);

impl Hasher for AlreadyHashed {
    fn write(&mut self, bytes: &[u8]) {
        self.0 = (bytes.iter()).fold(self.0, |hash, &byte| hash << 8 | u64::from(byte));
    }

    fn write_u64(&mut self, hash: u64) {
        self.0 = hash;
    }

    fn finish(&self) -> u64 {
        self.0
    }
}

pub struct Sharded<T>(pub [Mutex<T>; SHARDS]);

impl<T: Default> Default for Sharded<T> {
    fn default() -> Self {
        Self(std::array::from_fn(|_| Mutex::default()))
    }
}

impl<T> Sharded<T> {
    pub fn lock(&self, key: ClientKey) -> MutexGuard<'_, T> {
        // A map uses the lowest and the highest bits.
        lock(&self.0[(key.0 >> 32) as usize % SHARDS])
    }
}
