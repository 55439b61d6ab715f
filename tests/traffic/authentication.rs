//! Servers that authenticate a connection rather than a request (RFC 4559, section 6).

use std::io::{self, Read, Write};

use crate::{pairings::*, support::*};

/// The request's field, and the scheme as the client spells it.
type Login = (&'static str, &'static str);

const NTLM: Login = ("Authorization", "NTLM");
const LOGINS: [Login; 6] = [
    NTLM,
    ("Authorization", "Negotiate"),
    ("authorization", "ntlm"),
    ("AUTHORIZATION", "NEGOTIATE"),
    ("Proxy-Authorization", "NTLM"),
    ("Proxy-Authorization", "Negotiate"),
];

/// `hello` draws a challenge, after which `user=NAME` logs the connection in; `ticket=NAME` does
/// so in one step. A connection that is logged in gets its user's name, and any other 401.
fn authenticate(mut conn: Conn<impl Read + Write>) -> io::Result<()> {
    let (mut challenged, mut user) = (false, None);
    loop {
        let request = conn.read_request()?;
        let credentials =
            (request.header("authorization")).or(request.header("proxy-authorization"));
        let (scheme, token) = credentials.and_then(|it| it.split_once(' ')).unzip();
        match token.map(|token| token.split_once('=')) {
            Some(Some(("ticket", name))) => user = Some(name.to_owned()),
            Some(Some(("user", name))) if challenged => user = Some(name.to_owned()),
            Some(_) => user = None,
            None => {}
        }
        challenged = token == Some("hello");
        let challenge = format!("{} challenge", scheme.unwrap_or_default());
        let offers = [
            ("WWW-Authenticate", "Negotiate"),
            ("WWW-Authenticate", "NTLM"),
        ];
        conn.try_send(match &user {
            Some(user) => response_bytes(200, &[], user.as_bytes()),
            None if challenged => response_bytes(401, &[("WWW-Authenticate", &challenge)], b""),
            None => response_bytes(401, &offers, b"log in"),
        })?;
    }
}

fn server() -> TcpServer {
    TcpServer::start(|stream| authenticate(Conn::new(stream)))
}

fn setup() -> Setup {
    Setup::new("http").pool("idle_timeout = '5m'")
}

fn present(client: &mut Client, path: &str, (field, scheme): Login, token: &str) -> Response {
    client.get(path, &[(field, &format!("{scheme} {token}"))])
}

#[track_caller]
fn log_in(client: &mut Client, path: &str, login: Login, user: &str) {
    assert_eq!(present(client, path, login, "hello").status, 401);
    let response = present(client, path, login, &format!("user={user}"));
    assert_eq!(response.text(), user, "{login:?}");
}

#[track_caller]
fn assert_strangers_are_refused(front: std::net::SocketAddr) {
    for version in VERSIONS.repeat(2) {
        let response = Client::open(version, front).get("/", &[]);
        assert_eq!((response.status, &*response.text()), (401, "log in"));
    }
}

#[test]
fn a_login_is_not_lent_to_another_client() {
    let server = server();
    let (_lb, front) = setup().server(&server).start();
    for (version, login) in VERSIONS.into_iter().flat_map(|v| LOGINS.map(|l| (v, l))) {
        println!("{version:?} {login:?}");
        let mut alice = Client::open(version, front);
        log_in(&mut alice, "/", login, "alice");
        assert_strangers_are_refused(front);
        assert_eq!(alice.get("/", &[]).text(), "alice");
        drop(alice);
        assert_strangers_are_refused(front);
    }
}

#[test]
fn a_login_in_one_step_is_not_lent_either() {
    let tls = trusted_server(&["http/1.1"]);
    let secure = TcpServer::start(move |tcp| authenticate(Conn::new(tls_accept(&tls, tcp)?)));
    let plain = server();
    for setup in [
        setup().server(&plain),
        setup().server(&secure).pool("tls.ca = 'ca.pem'"),
    ] {
        let (_lb, front) = setup.start();
        for login in LOGINS {
            let mut alice = Client::open(Http1, front);
            assert_eq!(
                present(&mut alice, "/", login, "ticket=alice").text(),
                "alice"
            );
            assert_strangers_are_refused(front);
            assert_eq!(alice.get("/", &[]).text(), "alice");
        }
    }
}

#[test]
fn a_challenge_cannot_be_completed_by_another_client() {
    let server = server();
    let (_lb, front) = setup().server(&server).start();
    let [mut alice, mut other] = [(); 2].map(|()| Client::open(Http1, front));
    assert_eq!(present(&mut alice, "/", NTLM, "hello").status, 401);
    assert_eq!(present(&mut other, "/", NTLM, "user=other").status, 401);
    assert_eq!(present(&mut alice, "/", NTLM, "user=alice").text(), "alice");
}

#[test]
fn each_client_keeps_its_own_login_whatever_the_strategy_would_pick() {
    let servers = [(); 3].map(|()| server());
    let (_lb, front) = servers.iter().fold(setup(), |s, at| s.server(at)).start();
    for (version, login) in VERSIONS.into_iter().zip(LOGINS) {
        let mut clients = ["alice", "bob"].map(|user| (user, Client::open(version, front)));
        for (user, client) in &mut clients {
            assert_eq!(client.get("/", &[]).status, 401);
            log_in(client, "/", login, user);
        }
        for _ in 0..4 {
            for (user, client) in &mut clients {
                assert_eq!(client.get("/", &[]).text(), *user);
                let upload = client.try_request("POST", "/", &[], &pattern(100_000));
                assert_eq!(upload.unwrap().text(), *user);
            }
        }
    }
}

#[test]
fn a_login_does_not_take_requests_that_are_routed_elsewhere() {
    let (private, public) = (server(), HttpServer::start("public"));
    let setup = setup().server(&private).other_pool("public", &public);
    let (_lb, front) = setup
        .listener("routes = [{ path = '/public', pool = 'public' }]")
        .start();
    let mut alice = Client::open(Http1, front);
    log_in(&mut alice, "/", NTLM, "alice");
    assert_eq!(alice.get("/public", &[]).text(), "public");
    assert_strangers_are_refused(front);
    assert_eq!(alice.get("/", &[]).text(), "alice");
}

#[test]
fn an_authenticated_connection_closes_with_its_client() {
    let server = server();
    let (lb, front) = setup().server(&server).start();
    for version in VERSIONS {
        let mut alice = Client::open(version, front);
        log_in(&mut alice, "/", NTLM, "alice");
        lb.wait_for_server("back", &server, "active", 0);
        drop(alice);
        eventually_eq("connections at the server", 0, || server.open());
    }
}

#[test]
fn a_client_can_log_in_again_after_the_server_closed() {
    let server = server();
    let (lb, front) = setup().server(&server).start();
    let mut alice = Client::open(Http1, front);
    log_in(&mut alice, "/", NTLM, "alice");
    server.stop();
    server.restart();
    assert_eq!(alice.get("/", &[]).status, 401);
    log_in(&mut alice, "/", NTLM, "alice");
    assert_strangers_are_refused(front);
    assert_no_server_is_blamed(&lb);
}

#[test]
fn credentials_for_one_request_leave_connections_shared() {
    let server = HttpServer::start("a");
    let (_lb, front) = setup().server(&server).start();
    let mut clients = Vec::new();
    for credentials in ["Basic YTpi", "Bearer NTLM", "Digest a=b"].repeat(4) {
        let mut client = Client::open(Http1, front);
        assert_eq!(
            client.get("/", &[("Authorization", credentials)]).status,
            200
        );
        clients.push(client);
    }
    assert!(server.accepted() <= 3, "{} connections", server.accepted());
}

#[test]
fn a_challenge_to_a_client_that_expects_continue_leaves_its_connection_open() {
    let server = scripted_http(|conn, mut request| {
        if request.header("expect").is_none() {
            conn.read_body(&mut request.message)?;
        }
        conn.try_send(response_bytes(401, &[], b""))
    });
    let (_lb, front) = setup().server(&server).start();
    let mut conn = Conn::open(front);
    let headers = [
        ("Authorization", "NTLM hello"),
        ("Expect", "100-continue"),
        ("Content-Length", "4"),
    ];
    conn.send(request_bytes("PUT", "/", &headers, b""));
    assert_eq!(conn.read_response_head().unwrap().status, 100);
    conn.send("body");
    let challenge = conn.read_response().unwrap();
    assert_eq!((challenge.status, challenge.closes()), (401, false));
}
