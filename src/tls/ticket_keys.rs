//! The keys that seal session tickets. rustls has its own, but cannot pass them to a new process.

use std::time::Duration;

use aws_lc_rs::{
    aead::{AES_256_GCM_SIV, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey},
    rand,
};
use serde::{Deserialize, Serialize};

/// A key seals for this long, and opens for as long again.
pub const KEY_PERIOD: Duration = Duration::from_secs(6 * 3600);
/// rustls may encode sessions differently in another release, which must then not open these.
const CONTENT: &[u8] = b"rustls 0.23";

/// As an upgrade hands them over. It is secret: never print it, or write it to a disk.
#[derive(Clone, Serialize, Deserialize)]
pub struct SavedKeys {
    /// When the first process started.
    origin: Duration,
    /// Each with the number of its period.
    secrets: Vec<(u64, [u8; 32])>,
}

pub struct TicketKeys {
    saved: SavedKeys,
    /// One for each secret.
    ciphers: Vec<Option<LessSafeKey>>,
}

impl From<SavedKeys> for TicketKeys {
    fn from(saved: SavedKeys) -> Self {
        // Random nonces may repeat among billions of tickets, which this mode survives.
        let cipher = |(_, secret): &(u64, [u8; 32])| UnboundKey::new(&AES_256_GCM_SIV, secret);
        let ciphers = saved.secrets.iter().map(cipher);
        Self {
            ciphers: ciphers.map(|it| it.ok().map(LessSafeKey::new)).collect(),
            saved,
        }
    }
}

impl TicketKeys {
    pub fn new(now: Duration) -> Self {
        Self::from(SavedKeys {
            origin: now,
            secrets: Vec::new(),
        })
    }

    pub fn save(&self) -> SavedKeys {
        self.saved.clone()
    }

    pub fn age(&self, now: Duration) -> Duration {
        now.saturating_sub(self.saved.origin)
    }

    fn period(&self, now: Duration) -> u64 {
        self.age(now).as_secs() / KEY_PERIOD.as_secs()
    }

    fn cipher(&self, period: u64) -> Option<&LessSafeKey> {
        let place = self.saved.secrets.iter().position(|it| it.0 == period)?;
        self.ciphers[place].as_ref()
    }

    pub fn is_due(&self, now: Duration) -> bool {
        (self.saved.secrets.last()).is_none_or(|newest| newest.0 < self.period(now))
    }

    /// With a key for this period, and without those that open nothing any more.
    pub fn rotated(&self, now: Duration) -> Self {
        let (mut saved, period, mut secret) = (self.save(), self.period(now), [0; 32]);
        if self.is_due(now) && rand::fill(&mut secret).is_ok() {
            saved.secrets.retain(|older| older.0 + 1 == period);
            saved.secrets.push((period, secret));
        }
        saved.into()
    }

    /// A ticket is its key's period, a nonce, and the sealed bytes.
    pub fn seal(&self, mut bytes: Vec<u8>, now: Duration) -> Option<Vec<u8>> {
        let (period, mut nonce) = (self.period(now), [0; NONCE_LEN]);
        rand::fill(&mut nonce).ok()?;
        let (once, content) = (Nonce::assume_unique_for_key(nonce), Aad::from(CONTENT));
        (self.cipher(period)?)
            .seal_in_place_append_tag(once, content, &mut bytes)
            .ok()?;
        Some([&period.to_be_bytes()[..], &nonce, &bytes].concat())
    }

    pub fn open(&self, ticket: &[u8], now: Duration) -> Option<Vec<u8>> {
        let (period, rest) = ticket.split_first_chunk()?;
        let (nonce, sealed) = rest.split_first_chunk()?;
        let period = u64::from_be_bytes(*period);
        let cipher = self
            .cipher(period)
            .filter(|_| period + 1 >= self.period(now))?;
        let (once, mut bytes) = (Nonce::assume_unique_for_key(*nonce), sealed.to_vec());
        let opened = cipher.open_in_place(once, Aad::from(CONTENT), &mut bytes);
        opened.ok().map(|plain| plain.to_vec())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn keys_and_ticket() -> (TicketKeys, Vec<u8>) {
        let keys = TicketKeys::new(Duration::ZERO).rotated(Duration::ZERO);
        let ticket = keys.seal(b"session".into(), Duration::ZERO).unwrap();
        (keys, ticket)
    }

    #[test]
    fn a_ticket_opens_in_the_next_period_and_process_and_no_later() {
        let (keys, ticket) = keys_and_ticket();
        let keys = keys.rotated(KEY_PERIOD);
        let handed = serde_json::to_string(&keys.save()).unwrap();
        let keys = TicketKeys::from(serde_json::from_str::<SavedKeys>(&handed).unwrap());
        assert_eq!(keys.open(&ticket, KEY_PERIOD).unwrap(), b"session");
        assert_eq!(keys.open(&ticket, KEY_PERIOD * 2), None);
        assert!(keys.rotated(KEY_PERIOD * 2).cipher(0).is_none());
    }

    #[test]
    fn a_changed_short_or_foreign_ticket_does_not_open() {
        let (keys, ticket) = keys_and_ticket();
        for place in 0..ticket.len() {
            let mut changed = ticket.clone();
            changed[place] ^= 1;
            assert_eq!(keys.open(&changed, Duration::ZERO), None);
            assert_eq!(keys.open(&ticket[..place], Duration::ZERO), None);
        }
        assert_eq!(keys_and_ticket().0.open(&ticket, Duration::ZERO), None);
    }
}
