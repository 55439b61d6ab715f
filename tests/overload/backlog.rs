//! Small writes that find the reader's buffers full, after they were taken for sent.

use std::{
    io::{self, Read, Write},
    net::{SocketAddr, TcpStream},
    sync::mpsc::{self, Receiver},
    thread,
};

use rustix::process::Signal;

use crate::{support::*, trial::*};

const SIZE: usize = 3000;

/// Answers with a few kilobytes, and says when.
fn telling_server() -> (TcpServer, Receiver<()>) {
    let (tell, told) = mpsc::channel();
    let server = scripted_http(move |conn, _| {
        let _ = tell.send(());
        conn.try_send(response_bytes(200, &[], &pattern(SIZE)))
    });
    (server, told)
}

/// Asks and never reads, until a request no longer gets through. Gives the number that did.
fn ask_until_held<S: Read + Write>(conn: &mut Conn<S>, told: &Receiver<()>) -> usize {
    for answered in 0..10_000 {
        conn.send(request_bytes("GET", "/", &[], b""));
        if told.recv_timeout(ms(300)).is_err() {
            return answered;
        }
        // The answer goes out before the next request comes.
        thread::sleep(ms(2));
    }
    panic!("nothing holds the client back");
}

#[track_caller]
fn assert_answers<S: Read + Write>(conn: &mut Conn<S>, count: usize) {
    for number in 0..count {
        let answer = conn.read_response();
        let answer = answer.unwrap_or_else(|error| panic!("answer {number} of {count}: {error}"));
        assert!(answer.body == pattern(SIZE), "answer {number} of {count}");
    }
}

fn over_tls(front: SocketAddr) -> TlsStream {
    let tcp = connect_narrow(front);
    trusting_client().handshake(tcp, "localhost").unwrap()
}

#[test]
fn every_answer_arrives_once_the_client_reads() {
    fn check<S: Read + Write>(protocol: &str, open: impl Fn(SocketAddr) -> S) {
        let (server, told) = telling_server();
        let (_lb, front) = Setup::new(protocol).server(&server).start();
        let mut conn = Conn::new(open(front));
        let answered = ask_until_held(&mut conn, &told);
        assert_answers(&mut conn, answered + 1);
        assert_eq!(conn.get("/").status, 200);
    }
    check("http", connect_narrow);
    check("https", over_tls);
}

/// Clients that have asked for so many answers, and say no more. The last answer of one of them is
/// the first that does not fit.
fn nearly_full(front: SocketAddr, told: &Receiver<()>, last: &str) -> Vec<(Conn, usize)> {
    let full = ask_until_held(&mut Conn::new(connect_narrow(front)), told);
    let ask = |count: usize| {
        let mut conn = Conn::new(connect_narrow(front));
        for _ in 1..count {
            conn.send(request_bytes("GET", "/", &[], b""));
            thread::sleep(ms(2));
        }
        conn.send(request_bytes("GET", "/", &[("Connection", last)], b""));
        (conn, count)
    };
    (full.max(3) - 2..full + 3).map(ask).collect()
}

#[test]
fn a_last_answer_waits_for_a_slow_client() {
    let (server, told) = telling_server();
    let (_lb, front) = Setup::new("http").server(&server).start();
    let kept = nearly_full(front, &told, "keep-alive");
    told.try_iter().for_each(drop);
    let closed = nearly_full(front, &told, "close");
    // Longer than a closing connection lingers.
    thread::sleep(ms(2500));
    for (mut conn, count) in kept {
        assert_answers(&mut conn, count);
    }
    for (mut conn, count) in closed {
        assert_answers(&mut conn, count);
        assert_eq!(conn.stream().read(&mut [0]).unwrap(), 0);
    }
}

#[test]
fn a_stop_waits_for_the_end_of_an_answer() {
    let (server, told) = telling_server();
    let (lb, front) = Setup::new("http").server(&server).start();
    let mut conn = Conn::new(connect_narrow(front));
    let answered = ask_until_held(&mut conn, &told);
    lb.signal(Signal::TERM);
    thread::sleep(ms(2500));
    assert_answers(&mut conn, answered);
    drop(conn);
    assert_eq!(lb.wait_for_exit(), Some(0));
}

#[test]
fn a_client_that_never_takes_the_end_is_reset() {
    let (server, told) = telling_server();
    let setup = Setup::new("http").server(&server);
    let (lb, front) = setup.start();
    let mut conn = Conn::new(connect_narrow(front));
    ask_until_held(&mut conn, &told);
    lb.reload(&setup.listener("idle_timeout = '300ms'").text());
    lb.wait_for_metric("evenkeel_listener_connections", &[FRONT], 0.0);
    let error = io::copy(conn.stream(), &mut io::sink()).unwrap_err();
    assert_eq!(error.kind(), io::ErrorKind::ConnectionReset);
}

#[test]
fn small_messages_keep_their_order_and_their_end() {
    fn check<S: Read>(protocol: &str, open: impl Fn(SocketAddr) -> S) {
        const LENGTH: usize = 2 << 20;
        let (tell, told) = mpsc::channel();
        let server = TcpServer::start(move |mut stream: TcpStream| {
            let bytes = pattern(LENGTH);
            let (trickled, rest) = bytes.split_at(100 * SIZE);
            for piece in trickled.chunks(SIZE) {
                stream.write_all(piece)?;
                thread::sleep(ms(2));
            }
            let _ = tell.send(());
            stream.write_all(rest)
        });
        let (_lb, front) = Setup::new(protocol).server(&server).start();
        let (mut stream, mut received) = (open(front), Vec::new());
        // With smaller buffers than usual the server is held back before it can tell.
        let _ = told.recv_timeout(ms(2000));
        stream.read_to_end(&mut received).unwrap();
        assert!(received == pattern(LENGTH), "{} bytes came", received.len());
    }
    check("tcp", connect_narrow);
    check("tls", over_tls);
}

#[test]
fn a_message_that_does_not_fit_needs_no_other_to_follow_it() {
    let server = TcpServer::start(|mut stream: TcpStream| {
        let mut count = [0];
        stream.read_exact(&mut count)?;
        for _ in 0..count[0] {
            stream.write_all(&[0; SIZE])?;
            thread::sleep(ms(10));
        }
        stream.read_exact(&mut count)
    });
    // The timer that is left from connecting would wake them too.
    let setup = Setup::new("tcp").pool("connect_timeout = '1m'");
    let (_lb, front) = setup.server(&server).start();
    let ask = |count: u8| {
        let mut stream = connect_narrow(front);
        stream.write_all(&[count]).unwrap();
        (stream, usize::from(count))
    };
    let streams: Vec<_> = (1..100).map(ask).collect();
    thread::sleep(ms(1500));
    for (mut stream, count) in streams {
        stream.read_exact(&mut vec![0; count * SIZE]).unwrap();
    }
}

/// The bytes that the kernel holds for `client` on our side of its connection.
fn held_for(client: &TcpStream) -> usize {
    let ends = [client.peer_addr(), client.local_addr()];
    let ports = ends.map(|end| format!(":{:04X}", end.unwrap().port()));
    wait_for("the connection's row", || {
        let table = std::fs::read_to_string("/proc/net/tcp").unwrap();
        let mut rows = table
            .lines()
            .map(|line| Vec::from_iter(line.split_whitespace()));
        let row = rows.find(|row| row[1].ends_with(&ports[0]) && row[2].ends_with(&ports[1]))?;
        usize::from_str_radix(&row[4][..8], 16).ok()
    })
}

#[test]
fn an_answer_outlives_a_close_notify_that_does_not_fit() {
    let _room = room_for_a_crowd();
    let server = scripted_http(|conn, request| {
        let body = vec![0; request.target[1..].parse().unwrap()];
        conn.try_send(response_bytes(200, &[], &body))
    });
    let (_lb, front) = Setup::new("https").server(&server).start();
    let ask = |size: usize| {
        let (mut conn, close) = (Conn::new(over_tls(front)), [("Connection", "close")]);
        conn.send(request_bytes("GET", &format!("/{size}"), &close, b""));
        (conn, size)
    };
    let (mut gauge, _) = ask(1 << 20);
    thread::sleep(ms(400));
    let room = held_for(&gauge.stream().sock);
    // One of these fills the buffers to within the 24 bytes of the alert.
    let conns: Vec<_> = (room..room + 6000).step_by(20).map(ask).collect();
    thread::sleep(ms(2500));
    for (mut conn, size) in conns {
        assert_eq!(conn.read_response().unwrap().body.len(), size);
    }
}
