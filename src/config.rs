//! Text to checked, typed values.
//!
//! Each table of the file is declared once, with the macro in `section`.

mod acme;
mod action;
mod address;
mod address_hint;
mod breaker;
mod check;
mod check_type;
mod condition;
mod database_check;
mod dns_check;
mod environment;
mod error;
mod file;
mod flags;
mod format;
mod hash_key;
mod headers;
mod http_check;
mod lint;
mod listener;
mod load;
mod matcher;
mod name;
mod overlap;
mod path_hint;
mod payload;
mod pool;
mod print;
mod probe;
mod process;
mod protocol;
mod queue;
mod rate_limit;
mod read;
mod redirect;
mod respond;
mod route;
mod schema;
mod secret;
mod section;
mod server;
mod shape;
mod socket_path;
mod split;
mod status;
mod step;
mod sticky;
#[cfg(test)]
mod tests;
mod text;
mod tls;
mod units;
mod url;
mod usage;
mod warnings;
mod words;
mod zone;

#[cfg(test)]
pub use status::StatusSet;
pub use {
    acme::Acme,
    action::Action,
    address::*,
    breaker::*,
    check::*,
    condition::*,
    database_check::*,
    dns_check::*,
    environment::expand_env,
    error::Error,
    file::Config,
    flags::from_flags,
    format::*,
    hash_key::HashKey,
    headers::*,
    http_check::*,
    listener::*,
    load::{load, parse},
    matcher::*,
    name::check_name,
    pool::*,
    probe::*,
    process::*,
    protocol::*,
    rate_limit::*,
    redirect::*,
    respond::*,
    route::*,
    schema::schema,
    secret::hide_query_secrets,
    server::*,
    socket_path::SocketPath,
    split::*,
    step::*,
    sticky::*,
    text::{read_text, read_text_keeping_line_ends},
    tls::*,
    units::{format_duration, parse_duration},
    warnings::Warnings,
    zone::Zone,
};
