//! Refuses a request that is above a `rate_limit`.

use super::{error::ProxyError, report::Report};
use crate::http::Request;

/// Before routing it applies the listener's limit, and after routing the route's.
#[inline]
pub fn check(request: &Request, report: &Report) -> Result<(), ProxyError> {
    let (entry, fields) = (&report.entry, Some(&request.fields));
    (report.routes)
        .check_rate(entry.matched, entry.client.ip(), fields, entry.began)
        .map_err(ProxyError::rate_limited)
}
