use super::{Flow::*, Wait::*, *};

const IDLE: Duration = Duration::from_secs(75);
const RESPONSE: Duration = Duration::from_secs(60);

#[test]
fn before_the_response_the_deadline_is_that_of_whoever_must_move() {
    for (upload, awaits_continue, limit, is_for_server) in [
        (AwaitsSource, true, CONTINUE_AFTER, true),
        (AwaitsSource, false, IDLE, false),
        (AwaitsSink, true, RESPONSE, true),
        (AwaitsSink, false, RESPONSE, true),
        (Done, false, RESPONSE, true),
    ] {
        let wait = Wait::before_response(upload, awaits_continue);
        let found = (wait.limit(IDLE, RESPONSE), wait.is_for_server());
        assert_eq!(found, (limit, is_for_server), "{wait:?}");
    }
}

#[test]
fn after_the_response_only_a_dismissed_upload_gets_less_than_idle_timeout() {
    for download in [AwaitsSource, AwaitsSink, Done] {
        for is_closing in [false, true] {
            let wait = Wait::after_response(download, is_closing);
            let limit = if download == Done && is_closing {
                LINGER
            } else {
                IDLE
            };
            assert_eq!(wait.limit(IDLE, RESPONSE), limit, "{wait:?}");
            assert!(!wait.is_for_server(), "{wait:?}");
        }
    }
}

#[test]
fn a_client_never_renews_the_response_timeout() {
    let renewed = Response.renewed_by(true);
    assert!(renewed.server_reading && !renewed.client_reading && !renewed.connection);
}

#[test]
fn a_live_connection_keeps_a_quiet_grpc_call_but_not_an_unread_one() {
    let kept = |wait: Wait, is_grpc| wait.renewed_by(is_grpc).connection;
    assert!(kept(RequestBody, true) && kept(ResponseBody, true));
    assert!(!kept(ClientRead, true) && !kept(RestOfUpload, true) && !kept(ResponseBody, false));
}
