//! Takes one request through its pool: picks servers, and decides on retries.

use http::{
    HeaderValue, Response, StatusCode, Version,
    header::{CONNECTION, UPGRADE},
    request::Parts,
};

use super::{
    attempt::{Attempt, Failure, Task},
    headers::{self, Wishes},
    problem::Problem,
    record::Record,
    reply::Download,
    reread::reread,
    sticky::Cookie,
};
use crate::{
    balance, clock,
    config::{self, HashKey, StickyBy, Strategy},
    pool::{Ask, Refusal},
    proxy::{Lease, Pool},
};

/// A request's hash key, and its sticky cookie.
fn affinity(pool: &config::Pool, head: &Parts) -> (Option<u64>, Option<Cookie>) {
    let key = match &pool.hash_key {
        _ if pool.strategy != Strategy::Hash => None,
        HashKey::SourceIp => None,
        HashKey::Path => Some(head.uri.path().as_bytes()),
        HashKey::Header(name) => head.headers.get(name).map(HeaderValue::as_bytes),
        HashKey::Cookie(name) => headers::cookie(&head.headers, name),
    };
    let sticky = pool
        .sticky
        .as_ref()
        .filter(|sticky| sticky.by == StickyBy::Cookie);
    (
        key.map(balance::key),
        sticky.and_then(|sticky| Cookie::read(sticky, &head.headers)),
    )
}

/// Tries servers until one's answer stands, and leaves its lease in the record.
pub async fn forward(
    record: &mut Record,
    pool: &Pool,
    head: &mut Option<Parts>,
    wishes: &Wishes,
    task: Task<'_>,
) -> Result<Response<Download>, Problem> {
    let client = record.client.clone();
    let idempotent = head
        .as_ref()
        .is_some_and(|head| head.method.is_idempotent());
    let (key, cookie) = head
        .as_ref()
        .map(|head| pool.with_config(|pool| affinity(pool, head)))
        .unwrap_or_default();
    let pick = |tried: &[u64], now| {
        pool.pick(Ask {
            client: client.caller.ends.client.ip(),
            key,
            cookie: cookie.map(|cookie| cookie.server),
            tried,
            lasting: wishes.upgrade.is_some(),
            now,
        })
    };

    let mut lease = pick(&[], record.account.began).map_err(|refusal| match refusal {
        Refusal::NoServer => Problem::NO_SERVER,
        Refusal::Full => Problem::FULL,
    })?;
    let (mut tried, mut reuse, mut written) = (Vec::new(), true, None);
    loop {
        record.account.tries = tried.len() as u32 + 1;
        if let Some(details) = &mut record.details {
            details.server = Some(lease.seat.server.clone());
        }
        let sent_at = lease.since;
        let result = Attempt {
            record,
            lease: &mut lease,
            task,
            head,
            written: &mut written,
            wishes,
            idempotent,
            reuse,
            sent_at,
        }
        .run()
        .await;
        let mut may_resend = |sent: bool| {
            (idempotent || !sent) && record.upload.can_repeat() && restore(head, written.take())
        };
        let (outcome, may_retry) = match result {
            Ok(response) => {
                let unwanted = lease
                    .config()
                    .retry_status
                    .contains(response.status().as_u16());
                (Ok(response), unwanted && may_resend(true))
            }
            Err(Failure::Died { reused: true, sent }) if may_resend(sent) => {
                reuse = false;
                continue;
            }
            Err(Failure::Died { sent, .. }) => {
                lease.failed(clock::now());
                (Err(Problem::TERMINATED), may_resend(sent))
            }
            Err(Failure::Cut) => (Err(Problem::TERMINATED), may_resend(true)),
            Err(Failure::Dial(error)) => (Err(error.into()), true),
            Err(Failure::Final(problem)) => (Err(problem), false),
        };
        let next = (may_retry && (tried.len() as u32) < lease.config().retries).then(|| {
            tried.push(lease.server().id);
            pick(&tried, clock::now())
        });
        let Some(Ok(next)) = next else {
            return outcome.map(|response| keep(record, lease, cookie, wishes, response));
        };
        (lease, reuse) = (next, true);
    }
}

/// Readies a head for another try, and says whether there is one.
fn restore(head: &mut Option<Parts>, written: Option<Vec<u8>>) -> bool {
    *head = head.take().or_else(|| reread(&written?));
    // Each try adds these anew.
    head.as_mut()
        .map(|head| headers::strip_hop_by_hop(&mut head.headers))
        .is_some()
}

/// Makes `lease`'s answer the request's.
fn keep(
    record: &mut Record,
    lease: Lease,
    cookie: Option<Cookie>,
    wishes: &Wishes,
    mut response: Response<Download>,
) -> Response<Download> {
    let switching = response.status() == StatusCode::SWITCHING_PROTOCOLS;
    let may_trail =
        wishes.trailers && record.version == Version::HTTP_11 && !response.body().is_end_stream();
    let fields = response.headers_mut();
    let protocol = switching.then(|| fields.get(UPGRADE).cloned()).flatten();
    headers::strip_hop_by_hop(fields);
    if let Some(protocol) = protocol {
        fields.insert(UPGRADE, protocol);
        fields.insert(CONNECTION, HeaderValue::from_static("Upgrade"));
    }
    if may_trail && headers::is_grpc(fields) {
        headers::declare_grpc_trailers(fields);
    }
    if let Some(sticky) = lease
        .config()
        .sticky
        .as_ref()
        .filter(|sticky| sticky.by == StickyBy::Cookie)
        && let fresh = Cookie::fresh(sticky, lease.sticky_key())
        && cookie != Some(fresh)
    {
        fresh.set(sticky, fields, record.client.secure);
    }
    if record.front.config().debug_headers {
        headers::add_debug(fields, &lease);
    }
    record.lease = Some(lease);
    response
}
