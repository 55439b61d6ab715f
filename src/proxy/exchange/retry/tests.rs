use super::{Failure::*, Retry::*, *};
use crate::http::Invalid;

const GET: Facts = Facts {
    is_idempotent: true,
    has_whole_body: true,
    is_client_stalled: false,
    is_other_protocol: false,
};
const POST: Facts = Facts {
    is_idempotent: false,
    ..GET
};

const fn closed(reused: bool, sent: bool) -> Failure {
    Closed { reused, sent }
}

fn every_case() -> impl Iterator<Item = (Failure, Facts)> {
    let failures = [
        Dial(DialError::Refused),
        Dial(DialError::Tls),
        Dial(DialError::Local),
        closed(false, false),
        closed(false, true),
        closed(true, false),
        closed(true, true),
        Timeout,
        ServerOut,
        BadResponse(Invalid::Malformed),
        Rejected {
            maybe_another: false,
            sent: true,
        },
        Rejected {
            maybe_another: true,
            sent: true,
        },
        BadRequest(Invalid::Host),
    ];
    let facts = |bits: u8| Facts {
        is_idempotent: bits & 1 != 0,
        has_whole_body: bits & 2 != 0,
        is_client_stalled: bits & 4 != 0,
        is_other_protocol: bits & 8 != 0,
    };
    (0..16).flat_map(move |bits| failures.map(|failure| (failure, facts(bits))))
}

#[test]
fn the_usual_cases() {
    for (failure, facts, blames_server, retry) in [
        (Dial(DialError::Refused), POST, true, OtherServer),
        (Dial(DialError::Local), POST, false, OtherServer),
        (closed(true, true), GET, false, NewConnection),
        (closed(true, true), POST, true, No),
        (closed(true, false), POST, false, NewConnection),
        (closed(false, true), GET, true, OtherServer),
        (closed(false, false), POST, true, OtherServer),
        (Timeout, GET, true, No),
        (ServerOut, GET, false, OtherServer),
        (BadResponse(Invalid::TooLarge), GET, true, No),
    ] {
        let verdict = decide(failure, facts);
        let found = (verdict.blames_server, verdict.retry);
        assert_eq!(found, (blames_server, retry), "{failure:?} {facts:?}");
    }
}

#[test]
fn a_request_is_repeated_only_whole_and_only_if_that_is_safe() {
    for (failure, facts) in every_case() {
        if decide(failure, facts).retry != No && !matches!(failure, Dial(_)) {
            let is_unsent = matches!(failure, Closed { sent: false, .. });
            assert!(facts.has_whole_body, "{failure:?} {facts:?}");
            assert!(facts.is_idempotent || is_unsent, "{failure:?} {facts:?}");
        }
    }
}

#[test]
fn nothing_that_a_client_chooses_counts_against_a_server() {
    for (failure, facts) in every_case() {
        let is_clients_choice = match failure {
            Dial(error) => facts.is_other_protocol && error == DialError::Tls,
            Closed { .. } => facts.is_other_protocol || facts.is_client_stalled,
            Rejected { .. } | BadRequest(_) => true,
            _ => facts.is_other_protocol,
        };
        let is_blamed = decide(failure, facts).blames_server;
        assert!(!(is_clients_choice && is_blamed), "{failure:?} {facts:?}");
    }
}
