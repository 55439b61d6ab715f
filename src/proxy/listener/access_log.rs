//! The access log's lines.

use std::{net::SocketAddr, num::NonZeroU32, time::Duration};

use serde::Serialize;
use serde_json::{Map, Value};

use super::routes::{Matched, Routes};
use crate::{clock, limit, meter::Rejection};

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Side {
    Client,
    Server,
    Evenkeel,
}

/// Who ended a request, connection or session, and why.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Ending(pub Side, pub &'static str);

impl Ending {
    pub const COMPLETE: Self = Self(Side::Server, "complete");
    pub const CLIENT_CLOSED: Self = Self(Side::Client, "closed");
    pub const CLIENT_RESET: Self = Self(Side::Client, "reset");
    pub const IDLE: Self = Self(Side::Evenkeel, "idle_timeout");
    pub const DRAINED: Self = Self(Side::Evenkeel, "drain_timeout");
    pub const SERVER_OUT: Self = Self(Side::Evenkeel, "server_out");
}

/// What happened to one request, connection or session.
#[derive(Clone, Copy)]
pub struct LogEntry {
    pub client: SocketAddr,
    pub matched: Matched,
    pub began: Duration,
    pub tries: u32,
    /// Microseconds that the last try took to connect, unless it reused a connection.
    pub connect: Option<NonZeroU32>,
    /// Milliseconds in a pool's queue. Microseconds would last for only an hour.
    pub queued: Option<NonZeroU32>,
    pub bytes_in: u64,
    pub bytes_out: u64,
}

#[derive(Default, Serialize)]
pub struct RequestFields {
    pub method: Option<String>,
    pub host: Option<String>,
    pub path: Option<String>,
    pub version: Option<&'static str>,
    pub status: u16,
    pub response_ms: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub encoding: Option<&'static str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub request_id: Option<String>,
}

#[derive(Serialize)]
struct Line<'a, R> {
    time: String,
    listener: &'a str,
    protocol: &'static str,
    client: SocketAddr,
    pool: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    split_share: Option<f64>,
    server: Option<&'a str>,
    #[serde(flatten)]
    request: Option<&'a R>,
    tries: u32,
    bytes_in: u64,
    bytes_out: u64,
    queue_ms: Option<NonZeroU32>,
    connect_ms: Option<f64>,
    duration_ms: f64,
    ended_by: Side,
    reason: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    limit: Option<String>,
}

pub fn millis(duration: Duration) -> f64 {
    duration.as_micros() as f64 / 1000.0
}

/// With no zero, an absent time takes no more room than a present one.
fn positive(count: u128) -> Option<NonZeroU32> {
    NonZeroU32::new(count.clamp(1, u32::MAX.into()) as u32)
}

impl LogEntry {
    pub fn new(client: SocketAddr, began: Duration) -> Self {
        Self {
            client,
            matched: Matched::Nothing,
            began,
            tries: 0,
            connect: None,
            queued: None,
            bytes_in: 0,
            bytes_out: 0,
        }
    }

    pub fn connected(&mut self, took: Duration) {
        self.connect = positive(took.as_micros());
    }

    pub fn time_queued(&self) -> Duration {
        Duration::from_millis(self.queued.map_or(0, NonZeroU32::get).into())
    }

    pub fn set_time_queued(&mut self, time: Duration) {
        self.queued = positive(time.as_millis());
    }

    pub fn log(
        &self,
        routes: &Routes,
        server: Option<&str>,
        request: Option<&RequestFields>,
        ending: Ending,
    ) {
        if routes.shared.access_log.is_some() {
            let pool = routes.target(self.matched).pool_name();
            self.log_in_pool(routes, pool, server, request, ending);
        }
    }

    /// The fields that another process, which has other routes, could not fill in.
    pub fn routing_fields(&self, routes: &Routes) -> Map<String, Value> {
        let share = routes.target(self.matched).share;
        Map::from_iter(share.map(|share| ("split_share".into(), share.into())))
    }

    /// For a connection that was routed by another process.
    pub fn log_in_pool(
        &self,
        routes: &Routes,
        pool: Option<&str>,
        server: Option<&str>,
        request: Option<&impl Serialize>,
        ending: Ending,
    ) {
        let Some(sink) = &routes.shared.access_log else {
            return;
        };
        let line = Line {
            time: format!("{:.3}", jiff::Timestamp::now()),
            listener: &routes.shared.name,
            protocol: routes.config().protocol.name(),
            client: self.client,
            pool,
            split_share: routes.target(self.matched).share,
            server,
            request,
            tries: self.tries,
            bytes_in: self.bytes_in,
            bytes_out: self.bytes_out,
            queue_ms: self.queued,
            connect_ms: self.connect.map(|micros| f64::from(micros.get()) / 1000.0),
            duration_ms: millis(clock::now().saturating_sub(self.began)),
            ended_by: ending.0,
            reason: ending.1,
            limit: (ending.1 == Rejection::RateLimit.name())
                .then(|| limit::rate_limit_name(self.matched.index())),
        };
        let mut bytes = Vec::with_capacity(512);
        if serde_json::to_writer(&mut bytes, &line).is_ok() {
            bytes.push(b'\n');
            sink.push(&bytes);
        }
    }
}
