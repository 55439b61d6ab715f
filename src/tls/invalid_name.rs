//! Serves clients whose server name (SNI) is no host name, such as `example.test:8443`.
//!
//! rustls 0.23 refuses them, and has no setting for it. So it is handed the ClientHello with that
//! extension's number changed to one that it ignores. Both sides must hash the message as it was
//! sent, so for these connections alone the hash gets the number back. Delete this file once
//! rustls has its `InvalidSniPolicy`.

use std::sync::LazyLock;

use rustls::{
    CipherSuiteCommon, SupportedCipherSuite, Tls12CipherSuite, Tls13CipherSuite,
    crypto::hash::{Context, Hash, HashAlgorithm, Output},
    pki_types::ServerName,
};

use super::{
    challenge::Challenge,
    provider::provider,
    sni::{self, SERVER_NAME},
};

/// From the range for private use.
const IGNORED: [u8; 2] = [0xff, 0xce];
pub(super) const RECORD_HEADER: usize = 5;

/// What a client's first bytes are.
pub enum Opening {
    /// They start with a letter, as a request of plain HTTP does.
    Text,
    /// For rustls to judge.
    Usual,
    InvalidName(ChangedHello),
    /// An ACME authority that validates a name.
    Challenge(Challenge),
}

pub struct ChangedHello {
    /// Stands for as many bytes at the start of the connection.
    pub record: Vec<u8>,
    /// The name without its port, if that is a host name.
    pub name: Option<String>,
}

impl Opening {
    /// Gives `None` until the first record is complete.
    pub fn of(bytes: &[u8]) -> Option<Self> {
        let record = match *bytes {
            [first, ..] if first.is_ascii_alphabetic() => return Some(Self::Text),
            [sni::HANDSHAKE, 3, _, high @ ..=64, low, ..] => {
                bytes.get(..RECORD_HEADER + usize::from(u16::from_be_bytes([high, low])))?
            }
            [] | [sni::HANDSHAKE, ..] if bytes.len() < RECORD_HEADER => return None,
            _ => return Some(Self::Usual),
        };
        Some(ChangedHello::of(record).map_or(Self::Usual, Self::InvalidName))
    }
}

impl ChangedHello {
    fn of(record: &[u8]) -> Option<Self> {
        let (at, extension) = sni::extension(&record[RECORD_HEADER..], SERVER_NAME)?;
        let name = sni::host_name(extension)?;
        ServerName::try_from(name).err()?;
        let name = str::from_utf8(name).ok().and_then(|it| it.rsplit_once(':'));
        let name = name.and_then(|(host, _port)| sni::normal_name(host.as_bytes()));
        let mut record = record.to_vec();
        record[RECORD_HEADER + at..][..2].copy_from_slice(&IGNORED);
        Some(Self { record, name })
    }
}

/// Our cipher suites, for a connection that began with a [`ChangedHello`].
pub fn cipher_suites() -> Vec<SupportedCipherSuite> {
    fn keep<T>(value: T) -> &'static T {
        Box::leak(Box::new(value))
    }
    static SUITES: LazyLock<Vec<SupportedCipherSuite>> = LazyLock::new(|| {
        let common = |common: &CipherSuiteCommon| CipherSuiteCommon {
            hash_provider: keep(Restoring(common.hash_provider)),
            ..*common
        };
        let suites = provider(&[]).cipher_suites.into_iter();
        Vec::from_iter(suites.map(|suite| match suite {
            SupportedCipherSuite::Tls13(suite) => {
                let common = common(&suite.common);
                SupportedCipherSuite::Tls13(keep(Tls13CipherSuite { common, ..*suite }))
            }
            SupportedCipherSuite::Tls12(suite) => {
                let common = common(&suite.common);
                SupportedCipherSuite::Tls12(keep(Tls12CipherSuite { common, ..*suite }))
            }
        }))
    });
    SUITES.clone()
}

struct Restoring(&'static dyn Hash);

impl Hash for Restoring {
    fn start(&self) -> Box<dyn Context> {
        Box::new(Transcript(self.0.start()))
    }

    fn hash(&self, data: &[u8]) -> Output {
        self.0.hash(data)
    }

    fn output_len(&self) -> usize {
        self.0.output_len()
    }

    fn algorithm(&self) -> HashAlgorithm {
        self.0.algorithm()
    }
}

struct Transcript(Box<dyn Context>);

impl Context for Transcript {
    /// rustls gives it whole handshake messages.
    fn update(&mut self, data: &[u8]) {
        match sni::extension(data, IGNORED) {
            Some((at, _)) => {
                (self.0).update(&[&data[..at], &SERVER_NAME, &data[at + 2..]].concat())
            }
            None => self.0.update(data),
        }
    }

    fn fork(&self) -> Box<dyn Context> {
        Box::new(Self(self.0.fork()))
    }

    fn fork_finish(&self) -> Output {
        self.0.fork_finish()
    }

    fn finish(self: Box<Self>) -> Output {
        self.0.finish()
    }
}
