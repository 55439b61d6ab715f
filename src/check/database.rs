//! The `postgres`, `mysql` and `redis` checks.

pub mod mysql;
mod mysql_connect;
mod mysql_login;
mod mysql_packets;
pub mod postgres;
pub mod redis;
mod session;
mod sql;
