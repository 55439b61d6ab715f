//! The usual stick-table limits, as `rate_limit` and `max_connections_per_client`.

use std::time::Duration;

use super::{fetch::Fetch, site::Site};
use crate::import::{
    document::{Table, Value},
    syntax::{File, Section, duration},
};

/// A test such as `sc_http_req_rate(0) gt 20`.
pub struct Counter {
    name: String,
    /// `None` for `src_…`, which finds the client's entry by itself.
    pub slot: Option<String>,
    table: Option<String>,
    limit: u32,
}

/// A `track-sc0 KEY [table NAME]` rule.
pub struct Tracker<'a> {
    pub slot: &'a str,
    pub key: &'a str,
    pub table: &'a str,
}

impl<'a> Tracker<'a> {
    pub fn parse(words: &[&'a str], section: &Section<'a>) -> Option<Self> {
        let (action, key, table) = match *words {
            [action, key] => (action, key, section.name),
            [action, key, "table", table] => (action, key, table),
            _ => return None,
        };
        Some(Self {
            slot: action.strip_prefix("track-sc")?,
            key,
            table,
        })
    }
}

impl Counter {
    pub fn of(fetch: &Fetch) -> Option<Self> {
        let (source, name) = fetch.name.split_once('_')?;
        let mut arguments = fetch
            .argument
            .split(',')
            .filter(|it| !it.is_empty())
            .map(String::from);
        let slot = match source {
            "src" => None,
            "sc" => Some(arguments.next()?),
            _ => Some(source.strip_prefix("sc")?.into()),
        };
        let is_known = ["http_req_rate", "conn_rate", "sess_rate", "conn_cur"].contains(&name);
        Some(Self {
            name: name.into(),
            slot,
            table: arguments.next(),
            limit: fetch.limit()?,
        })
        .filter(|_| is_known)
    }

    /// The key and its value.
    pub fn key(
        &self,
        tracker: &Tracker,
        file: &File,
        own: &Section,
        site: &Site,
    ) -> Result<(&'static str, Value), String> {
        let name = self.table.as_deref().unwrap_or(tracker.table);
        let table = Some(own)
            .filter(|own| own.name == name)
            .or_else(|| file.backend(name));
        let table = table
            .and_then(|section| section.last("stick-table"))
            .ok_or("its stick table is not found")?;
        let by = tracker
            .key
            .strip_prefix("req.")
            .unwrap_or(tracker.key)
            .trim_end_matches(')');
        let by = match by.split_once('(') {
            None if by == "src" => None,
            Some(("hdr" | "fhdr", name)) if !name.contains([',', ')']) => {
                Some(format!("header:{name}"))
            }
            Some(("cook", name)) if !name.contains([',', ')']) => Some(format!("cookie:{name}")),
            _ => return Err("evenkeel limits by address, header or cookie only".into()),
        };
        if self.name == "conn_cur" && by.is_none() {
            return Ok(("max_connections_per_client", self.limit.into()));
        }
        if self.name == "conn_cur" || site.is_http != (self.name == "http_req_rate") {
            return Err(
                "an HTTP listener limits the rate of requests, and any other that of connections"
                    .into(),
            );
        }
        let mut stored = table.args.iter().flat_map(|word| word.split(','));
        let period = stored.find_map(|it| {
            it.strip_prefix(&self.name)?
                .strip_prefix('(')?
                .strip_suffix(')')
        });
        let mut limit = Table::of("rate", self.limit);
        limit.set_unless(
            "per",
            duration(period.ok_or("its stick table does not store this")?)?,
            Duration::from_secs(1),
        );
        limit.set_some("by", by);
        Ok(("rate_limit", limit.into()))
    }
}
