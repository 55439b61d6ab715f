//! Who may read, and who may change.

use std::os::unix::net::UnixStream;

use super::*;

const ELSEWHERE: (&str, &str) = ("Host", "lb.example.test");
const DRAIN: &str = r#"{"drained": true}"#;
const READS: [&str; 5] = [
    "/",
    "/api/v1/pools",
    "/api/v1/status",
    "/api/v1/servers",
    "/api/v1/openapi.json",
];

fn assert_changes_get(lb: &Evenkeel, headers: &[(&str, &str)], status: u16) {
    for method in ["PATCH", "PUT", "DELETE"] {
        assert_refused(
            &lb.api(method, &server_path("a"), headers, DRAIN),
            status,
            "token",
        );
    }
    for path in ["/api/v1/reload", "/api/v1/upgrade"] {
        assert_refused(&lb.api("POST", path, headers, ""), status, "token");
    }
    assert_eq!(lb.server("web", "a")["drained"], false);
}

#[test]
fn without_a_token_only_the_socket_takes_changes() {
    let lb = Site::with("admin.socket = 'admin.sock'").lb;
    assert_changes_get(&lb, &[], 403);
    assert_changes_get(&lb, &[BEARER], 403);
    for path in READS {
        assert_eq!(lb.get(path).status, 200);
        assert_refused(&lb.api("GET", path, &[ELSEWHERE], ""), 403, "loopback");
    }
    let mut socket = Conn::new(UnixStream::connect(lb.path("admin.sock")).unwrap());
    let answer = socket.request("PATCH", &server_path("a"), &[ELSEWHERE], DRAIN.as_bytes());
    assert_eq!(answer.json()["drained"], true);
}

#[test]
fn the_token_opens_changes_and_other_hosts() {
    let lb = Site::start().lb;
    assert_changes_get(&lb, &[], 401);
    assert_changes_get(&lb, &[("Authorization", "Bearer open")], 401);
    for path in READS {
        let refusal = lb.api("GET", path, &[ELSEWHERE], "");
        assert_refused(&refusal, 401, "token");
        assert!(
            refusal
                .header("www-authenticate")
                .unwrap()
                .starts_with("Bearer")
        );
        assert_eq!(lb.api("GET", path, &[ELSEWHERE, BEARER], "").status, 200);
    }
    assert_refused(
        &lb.api("GET", "/api/v1/events", &[ELSEWHERE], ""),
        401,
        "token",
    );
    for path in ["/metrics", "/healthz", "/readyz"] {
        assert_eq!(lb.api("GET", path, &[ELSEWHERE], "").status, 200);
    }
}

#[test]
fn public_status_opens_reading_alone() {
    let lb = Site::with("admin.public_status = true").lb;
    for path in READS {
        assert_eq!(lb.api("GET", path, &[ELSEWHERE], "").status, 200);
    }
    assert_changes_get(&lb, &[ELSEWHERE], 403);
}

#[test]
fn a_new_token_shuts_out_the_old_one_and_its_stream() {
    let site = Site::start();
    let mut stream = Conn::open(site.lb.admin);
    stream.send(request_bytes(
        "GET",
        "/api/v1/events",
        &[ELSEWHERE, BEARER],
        b"",
    ));
    assert_eq!(stream.read_response_head().unwrap().status, 200);
    site.lb.write("token", "another");
    site.lb.cli(&["reload"]).success();
    assert_changes_get(&site.lb, &[BEARER], 401);
    assert!((0..4).any(|_| stream.read_chunk().unwrap().is_none()));
}

#[test]
#[ignore = "run by make test-system"]
fn another_machine_cannot_pass_for_loopback() {
    let (here, there) = (Netns::create(), Netns::create());
    here.link("wire", "10.9.0.1/24", &there, "10.9.0.2/24");
    let config = format!("admin.address = '0.0.0.0:9190'\n{}", unchecked_pool(1));
    let _lb = Launch::new(&config).wrapper(&here.wrapper()).spawn();
    there.enter(|| {
        let admin = "10.9.0.1:9190".parse().unwrap();
        wait_for_port(admin);
        assert_eq!(get(admin, "/metrics").status, 200);
        assert_refused(&get(admin, "/api/v1/pools"), 403, "loopback");
    });
}

#[test]
fn a_request_that_names_a_proxy_is_not_local() {
    let lb = Site::start().lb;
    for name in [
        "X-Forwarded-For",
        "X-Forwarded-Proto",
        "Forwarded",
        "Via",
        "X-Real-IP",
    ] {
        let header = (name, "127.0.0.1");
        for path in READS {
            assert_refused(&lb.api("GET", path, &[header], ""), 401, "token");
            assert_eq!(lb.api("GET", path, &[header, BEARER], "").status, 200);
        }
        assert_eq!(lb.api("GET", "/metrics", &[header], "").status, 200);
    }
}

#[test]
fn a_listener_that_forwards_to_the_admin_address_does_not_open_the_api() {
    let stripping = "routes = [{ path = '/', pool = 'api', request_headers.remove = [\
        'X-Forwarded-For', 'X-Forwarded-Host', 'X-Forwarded-Proto', 'X-Real-IP', 'Via'] }], ";
    let open = ", path = '/healthz'";
    for (protocol, routes, check) in [("http", "", ""), ("http", stripping, open), ("tcp", "", "")]
    {
        let (lb, front) = (Evenkeel::start(&unchecked_pool(1)), free_address());
        lb.reload(&format!(
            "workers = 1
            listeners.front = {{ {routes}protocol = '{protocol}', address = '{front}', pool = 'api' }}
            pools.api = {{ servers = '{}', check = {{ interval = '50ms'{check} }} }}",
            lb.admin
        ));
        lb.wait_for_health("api", lb.admin, "healthy");
        let mut client = Conn::open(front);
        let mut read = |path| client.request("GET", path, &[("Host", "localhost")], b"");
        assert_eq!(read("/metrics").status, 200);
        for path in READS {
            assert_refused(&read(path), 403, "forwarded");
            assert_eq!(lb.get(path).status, 200, "a direct request is still local");
        }
    }
}
