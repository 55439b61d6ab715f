//! Conditions and denials.

use std::{fs, io::Write};

use crate::*;

#[test]
fn routes_of_one_path_are_tried_in_order_and_then_the_next_best_path() {
    let (a, b) = (HttpServer::start("a"), HttpServer::start("b"));
    let routes = "routes = [
        { path = '/api/v1', method = 'POST', respond.body = 'post' },
        { path = '/api/v1', header.X-Beta = true, cookie.c = ['1', '2'], pool = 'b' },
        { path = '/api', query.v = { regex = '^2' }, replace_prefix = '/v2', pool = 'b' },
        { source = '127.0.0.2', respond.body = 'neighbour' },
    ]";
    let setup = Setup::new("http").server(&a).other_pool("b", &b);
    let (_lb, front) = setup.listener(routes).start();
    let both = [("X-Beta", ""), ("Cookie", "a=b; c=2")];
    assert_eq!(request(front, "POST", "/api/v1", &both, b"").text(), "post");
    assert_eq!(get_with(front, "/api/v1", &both).text(), "b");
    assert_eq!(get_with(front, "/api/v1", &both[..1]).text(), "a");
    assert_eq!(get(front, "/api/v1/%7e?v=%32").text(), "b");
    assert_eq!(b.last_request().target, "/v2/v1/%7e?v=%32");
    assert_eq!(
        get_from("127.0.0.2", front, "/api", &[]).text(),
        "neighbour"
    );
}

#[test]
fn a_denied_request_reaches_no_server() {
    let server = HttpServer::start("a");
    let routes = "routes = [
        { path = '/admin', source = '127.0.0.2', pool = 'back' },
        { path = '/admin', header.X-Real-IP = '127.0.0.2', pool = 'back' },
        { path = '/admin', header.X-Forwarded-Proto = 'https', pool = 'back' },
        { path = '/admin', respond.status = 403 },
        { host = 'closed.test', respond = { status = 401, headers.WWW-Authenticate = 'Basic' } },
    ]";
    let (lb, front) = Setup::new("http")
        .top(LOG)
        .server(&server)
        .listener(routes)
        .start();
    let forged = [("X-Real-IP", "127.0.0.2"), ("X-Forwarded-Proto", "https")];
    for target in [
        "/admin",
        "//ADMIN",
        "/x/..;/admin",
        "/x\\..\\admin",
        "http://a.test/admin",
        "/admin#/../x",
    ] {
        assert_eq!(get_with(front, target, &forged).status, 403, "{target}");
    }
    assert_eq!(get(front, "HTTP://Closed.test.:80/").status, 401);
    assert_eq!(server.request_count(), 0);
    let line = logged(&lb, "//ADMIN");
    assert_eq!(
        (&line["reason"], &line["pool"]),
        (&"denied".into(), &Value::Null)
    );
    for target in ["/admin", "//ADMIN"] {
        assert_eq!(get_from("127.0.0.2", front, target, &[]).text(), "a");
    }
}

#[test]
fn a_tcp_route_by_source_does_not_wait_for_the_client_to_speak() {
    let (a, b) = (TcpServer::named("a"), TcpServer::named("b"));
    let setup = Setup::new("tcp").server(&a).other_pool("b", &b);
    let (_lb, front) = (setup.listener("routes = { source = '127.0.0.2', pool = 'b' }")).start();
    assert_eq!(read_name(&mut connect(front)).unwrap(), "a");
    assert_eq!(
        read_name(&mut connect_from("127.0.0.2", front)).unwrap(),
        "b"
    );
}

#[test]
fn a_tls_route_takes_the_source_from_a_proxy_header() {
    let (a, b) = (TcpServer::named("a"), TcpServer::named("b"));
    let (_lb, front) = (Setup::new("tls").server(&a).other_pool("b", &b))
        .listener("accept_proxy_protocol = '127.0.0.1'")
        .listener("routes = { host = 'localhost', source = '192.0.2.0/24', pool = 'b' }")
        .start();
    for (source, wanted) in [("192.0.2.7", "b"), ("192.0.3.7", "a")] {
        let mut tcp = connect(front);
        write!(tcp, "PROXY TCP4 {source} 127.0.0.1 1 2\r\n").unwrap();
        let mut tls = trusting_client().handshake(tcp, "localhost").unwrap();
        assert_eq!(read_name(&mut tls).unwrap(), wanted);
    }
}

#[test]
#[ignore = "run by make test-system"]
fn no_spelling_reaches_a_denied_location_of_nginx() {
    let (dir, address) = (temp_dir(), free_address());
    let folders = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"];
    let folders = folders
        .map(|name| format!("{name}_temp_path {name};"))
        .concat();
    let conf = format!(
        "daemon off; pid pid; events {{}} http {{ access_log off; {folders} server {{
            listen {address};
            location ~ ^/a(/|$) {{ return 200 secret; }}
            location / {{ return 200 public; }}
        }} }}"
    );
    fs::write(dir.path().join("conf"), conf).unwrap();
    let prefix = dir.path().to_str().unwrap();
    let _nginx = Daemon::start(&["nginx", "-p", prefix, "-e", "stderr", "-c", "conf"]);
    wait_for_port(address);
    let denial = "routes = { path = '/a', respond.status = 403 }";
    let (_lb, front) = Setup::new("http").server(address).listener(denial).start();

    let pieces = [
        "/", "/", "%2f", "%2F", "a", "%61", "x/", "..", "../", ".%2e", ".", "?", "#",
    ];
    let (mut random, mut secrets) = (fastrand::Rng::with_seed(1), 0);
    for _ in 0..1500 {
        let count = random.usize(1..7);
        let path = String::from_iter((0..count).map(|_| pieces[random.usize(..pieces.len())]));
        let target = format!("/{path}");
        if get(address, &target).text() == "secret" {
            secrets += 1;
            assert_eq!(get(front, &target).status, 403, "{target}");
        }
    }
    assert!(secrets > 100, "{secrets}");
}
