//! Spellings that a denial must catch, and requests that it must leave alone.

use super::support::router;

const DENY: &str = "respond.status = 403";

#[track_caller]
fn assert_paths(routes: &str, denial: usize, denied: &str, others: &str) {
    let router = router(&routes.replace("DENY", DENY));
    for path in denied.split_whitespace() {
        assert_eq!(
            router.by_path(None, path),
            Some(denial),
            "{path} in {routes}"
        );
    }
    for path in others.split_whitespace() {
        assert_ne!(
            router.by_path(None, path),
            Some(denial),
            "{path} in {routes}"
        );
    }
}

#[test]
fn spellings_of_a_path() {
    let denied = r"/admin /admin/ /%61dmin /ADMIN /Admin/ //admin /./admin /x/../admin /x/..%2fadmin
        /x%2f..%2fadmin /x/..;/admin /admin;a=b /;a/admin /x\..\admin /\admin /x/..%5Cadmin /admin.
        /admin%20 /admin%00.png /admin%3f /admin%2f /admin::$INDEX_ALLOCATION /%2561dmin /%u0061dmin
        /adm%C4%B1n //x/admin /x//../admin /admin%09 /admin%A0 /admin%C2%A0 /x/..%20/admin";
    let others = "/ /administrator /x/admin /admin.css /a%20b /x//y /x;admin /x/../y /caf%C3%A9 *";
    for path in [
        "path = '/admin'",
        "path = '/admin/'",
        "path_exact = '/admin'",
        "path_regex = '^/admin$'",
        "path_regex = '^/admin/'",
    ] {
        assert_paths(
            &format!("{{ {path}, DENY }}, {{ pool = 'p' }}"),
            0,
            denied,
            others,
        );
    }
    // Express resolves no dot segments.
    assert_paths(
        "{ path = '/admin', DENY }",
        0,
        "/admin/../x /admin/%2e%2e/x",
        "",
    );
    assert_paths(
        "{ path_exact = '/a.php', DENY }",
        0,
        "/a.php/x /A.PHP/x.png",
        "/a.phpx/x",
    );
    assert_paths("{ path = '/É:', DENY }", 0, "/é: /%C3%89%3a", "/e:");
    assert_paths("{ path_regex = '/$', DENY }", 0, "/a/ /a%2F", "/a");
    assert_paths("{ path_regex = '%2F', DENY }", 0, "/a%2fb /a%252fb", "/a/b");
    assert_paths("{ path_regex = '(?-i)[A-Z]', DENY }", 0, "/A", "/a");
}

#[test]
fn an_exception_must_hold_in_every_reading() {
    assert_paths(
        "{ path = '/a', DENY }, { path = '/a/Open', pool = 'p' }, { path_regex = '\\.png$', pool = 'p' }",
        0,
        "/a/open /A/Open //a/OPEN /a/Open/..;/x /a/x/../Open /a/Open/..%2fx /a/x;.png /a/x.php/y.png",
        "/a/Open /a/Open/ /a/Open/x%20y;z /a/Open//x /a/x.png",
    );
    assert_paths(
        "{ DENY }, { path = '/Docs', pool = 'p' }, { path_exact = '/voilà/', pool = 'p' }",
        0,
        "/ /docs /Docs/..%2fx /Docs\\x /x/../Docs",
        "/Docs /Docs/a%2Fb /Docs/a./b /Docs/x.php/y /voil%C3%A0/",
    );
    assert_paths(
        "{ path = '/a', DENY }, { path = '/a/', pool = 'p' }",
        0,
        "/a",
        "/a/ /a/b",
    );
}

#[test]
fn a_literal_denial_matches_only_the_normal_and_the_written_path() {
    let literal = "{ path = '/a/b/', DENY, respond.literal = true }";
    assert_paths(
        literal,
        0,
        "/a/b/ /a/%62/c /x/../a/b/ /a/b/../../x",
        "/a/b /A/b/ //a/b/",
    );
    // It is no exception to a denial of every reading.
    assert_paths(
        &format!("{literal}, {{ path = '/a', DENY }}"),
        1,
        "//a/b/",
        "/x",
    );
}

#[test]
fn a_changed_prefix_opens_no_way_to_a_denied_path() {
    for (change, path) in [
        ("strip_prefix = true", "/app/..%2fadmin /app//x/admin"),
        (
            "replace_prefix = '/v1'",
            "/app/..%2fv1/admin /app/..;/V1/admin",
        ),
    ] {
        let routes =
            format!("{{ path = '/app/admin', DENY }}, {{ path = '/app', {change}, pool = 'p' }}");
        assert_paths(&routes, 0, path, "/app/x%2fadmin");
    }
}

#[test]
fn no_path_climbs_out_of_its_route_to_one_that_is_denied_by_another_name() {
    assert_paths(
        "{ path = '/admin', DENY }, { path = '/a/b', replace_prefix = '/pub', pool = 'p' }",
        0,
        "/a/b/..%2fadmin /a/b/..;/admin /a/b/%252e%252e/admin",
        "/a/b/admin /a/b/x/../y /a/b/x..y%20z",
    );
    assert_paths(
        "{ path = '/api/admin', DENY }, { path = '/api', replace_prefix = '/v2', pool = 'p' }, \
         { path = '/a', replace_prefix = '/pub', pool = 'p' }, { path = '/b', pool = 'p' }, \
         { path_regex = '^/c/', pool = 'p' }",
        0,
        "/a/..%2fv2/admin /b/..%2fv2/admin /c/..%5cv2/admin /v2/admin/../../b",
        "/a/x%20y /b/x%2Fy /c/x;y",
    );
}

#[test]
fn a_path_with_too_many_readings_is_denied_unless_the_client_is_exempt() {
    let router = router(&format!(
        "{{ path = '/a', source = '::1', pool = 'p' }}, {{ path = '/a', {DENY} }}, {{ pool = 'p' }}"
    ));
    let head = format!("GET /x/%{}", "25".repeat(200));
    assert_eq!(router.by_request("::2", &head), Some(1));
    assert_eq!(router.by_request("::1", &head), Some(2));
    assert_eq!(router.by_request("::1", "GET /A"), Some(2));
    let usual = "GET /web/https%3A%2F%2Fa.test%2Fb.php%2Fc%3Fd%3D%2520%C3%A9;jsessionid=1";
    router.assert_finds(Some(2), &[usual]);
}

#[test]
fn spellings_of_a_host() {
    let router = router(&format!(
        "{{ host = ['a.test', '::1'], {DENY} }}, {{ pool = 'p' }}"
    ));
    for host in [
        "A.Test.:80",
        "a.test..",
        "%61.test",
        "a%2etest",
        "a.test;x",
        "a.test%00",
        "%EF%BD%81.test",
        "a.te%C2%ADst",
        "[0::0001]:1",
    ] {
        assert_eq!(router.by_path(Some(host), "/"), Some(0), "{host}");
    }
    for host in ["a.test.b", "b.test;a.test", "[::2]", "%"] {
        assert_eq!(router.by_path(Some(host), "/"), Some(1), "{host}");
    }
}

#[test]
#[rustfmt::skip]
fn spellings_of_what_a_denial_asks_for() {
    for (condition, denied, others) in [
        ("method = 'GET'", &["HEAD /", "get /"][..], &["POST /"][..]),
        ("method = 'DELETE'", &["POST /|X-HTTP-Method-Override: delete", "POST /?_method=DELETE"], &["POST /?_method=PUT"]),
        ("header.X-A = 'on'", &["GET /|X_A: on", "GET /|x.a: ON", "GET /|X-A: off, on", "GET /|X-A: \"on\""], &["GET /|X-A: only", "GET /|XA: on"]),
        ("header.A = 'x, y'", &["GET /|A: x|A: y"], &["GET /|A: x"]),
        ("header.X-A = true", &["GET /|X_A:"], &["GET /"]),
        ("header.X-Key = false", &["GET /|X_Key: 1", "GET /|X-Key:"], &["GET /|X-Key: 1"]),
        ("cookie.a_b = 'on'", &["GET /|Cookie: A.B = %6fn", "GET /|Cookie: x=1, a_b=on", "GET /|Cookie: a_b=\"\\157n\"", "GET /|Cookie: a_b=on x=1"], &["GET /|Cookie: a_b=off; c=on"]),
        ("query.a_b = 'on'", &["GET /?a_b=0&a_b=on", "GET /?x=1;a_b=on", "GET /?A.B=%u006fn", "GET /?a_b[]=on", "GET /?+a+b=on", "GET /?a%5bb=on;x", "GET /?[a_b]=on", "GET /?a_b%00x=on"], &["GET /?a_bc=on", "GET /?a_b=go+on", "GET /?x=a_b%3Don"]),
    ] {
        let router = router(&format!("{{ {condition}, {DENY} }}"));
        router.assert_finds(Some(0), denied);
        router.assert_finds(None, others);
    }
}

#[test]
#[rustfmt::skip]
fn an_exceptions_conditions_must_hold_for_every_server() {
    for (condition, admitted, denied) in [
        ("method = 'POST'", &["POST /"][..], &["POST /|X-HTTP-Method: DELETE"][..]),
        ("header.X-Role = 'user'", &["GET /|X-Role: user", "GET /|X-Role: user|X-Role: user"], &["GET /|X-Role: user|X-Role: root", "GET /|X-Role: user|X_Role: root", "GET /|X_Role: user"]),
        ("header.X-Debug = false", &["GET /"], &["GET /|X_Debug: 1"]),
        ("cookie.as = 'me'", &["GET /|Cookie: as=me; b=c d"], &["GET /|Cookie: as=me; as=you", "GET /|Cookie: as=me; b=c AS=you"]),
        ("query.do = 'a b'", &["GET /?do=a+b&x=1"], &["GET /?do=a+b&do=c", "GET /?do=a+b&x=1;do=c", "GET /?do=a+b&DO[]=c"]),
    ] {
        let router = router(&format!("{{ {condition}, pool = 'p' }}, {{ {DENY} }}"));
        router.assert_finds(Some(0), admitted);
        router.assert_finds(Some(1), denied);
    }
}
