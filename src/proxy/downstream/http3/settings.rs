//! A listener's configuration as QUIC takes it.

use std::{sync::Arc, time::Duration};

use quinn_proto::{
    ConnectionId, ConnectionIdGenerator, EndpointConfig, InvalidCid, RandomConnectionIdGenerator,
    ServerConfig, TransportConfig, crypto::rustls::QuicServerConfig,
};

use crate::{
    config::Listener,
    net::quic::{ID_LENGTH, Key},
    proxy::{downstream::window::stream_window, listener::Routes},
};

/// While a request is open, a silent client is pinged this often.
pub const PING_INTERVAL: Duration = Duration::from_secs(10);
/// The control stream, QPACK's two, and room for those of extensions, which are refused.
const UNIDIRECTIONAL_STREAMS: u32 = 8;

pub fn endpoint(key: Key) -> EndpointConfig {
    let mut config = EndpointConfig::default();
    config
        .supported_versions(vec![1])
        .grease_quic_bit(false)
        .cid_generator(move || Box::new(KeyedIds(key)));
    config
}

/// It keeps the key of `previous`, so that a Retry from before a reload stays valid.
pub fn server(routes: &Routes, previous: Option<&ServerConfig>) -> Option<ServerConfig> {
    let mut tls = rustls::ServerConfig::clone(&routes.shared.acceptor.as_ref()?.config);
    tls.alpn_protocols = vec![b"h3".into()];
    // Anyone on the path could replay a request that is sent as 0-RTT data.
    tls.max_early_data_size = 0;
    let crypto = Arc::new(QuicServerConfig::try_from(tls).ok()?);
    let mut config = match previous {
        Some(previous) => previous.clone(),
        None => ServerConfig::with_crypto(crypto.clone()),
    };
    config.crypto = crypto;
    config.transport = Arc::new(transport(routes.config()));
    Some(config)
}

fn transport(listener: &Listener) -> TransportConfig {
    let (streams, window) = (listener.max_streams, stream_window(listener.max_streams));
    // QUIC's own timeout closes without a word, so it is only for clients that have gone.
    let silence = listener.idle().max(2 * PING_INTERVAL) + PING_INTERVAL;
    let mut config = TransportConfig::default();
    config
        .max_concurrent_bidi_streams(streams.into())
        .max_concurrent_uni_streams(UNIDIRECTIONAL_STREAMS.into())
        .stream_receive_window(window.into())
        // Room for every stream, so that uploads to a slow server cannot stall the others.
        .receive_window((window * (streams + 1) / 4 * 5).into())
        .max_idle_timeout(silence.try_into().ok())
        .datagram_receive_buffer_size(None);
    config
}

/// Random connection IDs that start with their endpoint's key.
struct KeyedIds(Key);

impl ConnectionIdGenerator for KeyedIds {
    fn generate_cid(&mut self) -> ConnectionId {
        let mut id = RandomConnectionIdGenerator::new(ID_LENGTH).generate_cid();
        id[..self.0.len()].copy_from_slice(&self.0);
        id
    }

    /// A connection of another process must not get a stateless reset from this one.
    fn validate(&self, id: &ConnectionId) -> Result<(), InvalidCid> {
        id.starts_with(&self.0).then_some(()).ok_or(InvalidCid)
    }

    fn cid_len(&self) -> usize {
        ID_LENGTH
    }

    fn cid_lifetime(&self) -> Option<Duration> {
        None
    }
}
