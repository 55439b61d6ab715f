//! TCP's lesser features: urgent data and keepalive.

use std::{
    io::{Read, Write},
    net::{SocketAddr, TcpListener, TcpStream},
};

use socket2::SockRef;

use crate::{support::*, while_paused};

/// Sends each of the `pieces` with an urgent byte between them, all before evenkeel reads any.
fn assert_urgent_data_holds_nothing_up(lb: &Evenkeel, from: &mut TcpStream, to: &mut TcpStream) {
    // After a large piece, the stream is spliced.
    let large = pattern(30_000);
    for [before, after] in [
        [&b"abc"[..], b"def"],
        [b"", b"def"],
        [&large, b"def"],
        [b"abc", &large],
    ] {
        while_paused(lb, || {
            from.write_all(before).unwrap();
            SockRef::from(&*from).send_out_of_band(b"!").unwrap();
            from.write_all(after).unwrap();
        });
        let mut received = vec![0; before.len() + after.len()];
        to.read_exact(&mut received).unwrap();
        assert!(received == [before, after].concat());
    }
}

#[test]
fn bytes_behind_urgent_data_arrive_in_either_direction() {
    for protocol in ["tcp", "http"] {
        let address = free_address();
        let listener = TcpListener::bind(address).unwrap();
        let (lb, front) = Setup::new(protocol).server(address).start();
        let mut client = connect(front);
        let upgrade = [("Connection", "Upgrade"), ("Upgrade", "telnet")];
        client
            .write_all(&request_bytes("GET", "/", &upgrade, b""))
            .unwrap();
        let (mut server, _) = listener.accept().unwrap();
        server.set_read_timeout(Some(PATIENCE)).unwrap();
        server.set_nodelay(true).unwrap();
        Conn::new(&mut server).read_request_head().unwrap();
        server
            .write_all(&response_bytes(101, &upgrade, b""))
            .unwrap();
        Conn::new(&mut client).read_response_head().unwrap();
        assert_urgent_data_holds_nothing_up(&lb, &mut client, &mut server);
        assert_urgent_data_holds_nothing_up(&lb, &mut server, &mut client);
    }
}

/// The seconds until the keepalive timer of the open connection to `server` fires, if it runs.
fn keepalive_toward(server: SocketAddr) -> Option<u64> {
    let remote = format!("0100007F:{:04X}", server.port());
    read_text("/proc/net/tcp").lines().find_map(|line| {
        let words: Vec<_> = line.split_whitespace().collect();
        // State 1 is ESTABLISHED, and timer 2 is keepalive, in hundredths of a second.
        let ticks = words[5]
            .strip_prefix("02:")
            .filter(|_| words[2] == remote && words[3] == "01")?;
        Some(u64::from_str_radix(ticks, 16).unwrap() / 100)
    })
}

#[test]
fn a_quiet_connection_to_a_server_has_the_same_keepalive_as_one_from_a_client() {
    let deaf = || TcpServer::start(|_| Gate::default().wait());
    for (protocol, line) in [("tcp", ""), ("http", ""), ("http", "http_version = '2'")] {
        let server = deaf();
        let (_lb, front) = Setup::new(protocol).pool(line).server(&server).start();
        let mut client = Conn::open(front);
        client.send(request_bytes("GET", "/", &[], b""));
        let seconds = wait_for("a keepalive timer", || keepalive_toward(server.address));
        assert!(
            (90..=120).contains(&seconds),
            "{protocol} {line}: {seconds} s"
        );
    }
}
