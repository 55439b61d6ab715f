//! Stray packets, closed ports, a failing `nft`, and a second process.

use std::{
    fs,
    io::Read,
    net::{SocketAddr, TcpStream},
    os::unix::fs::PermissionsExt,
    thread,
};

use pnet_packet::tcp::{MutableTcpPacket, TcpFlags, TcpPacket, ipv4_checksum, ipv6_checksum};
use socket2::{Domain, Protocol, Socket, Type};

use crate::{lab::*, support::*};

const A: &str = "10.2.0.2:90";
const B: &str = "10.2.0.3:90";
const IN_SYNC: &str = "evenkeel_kernel_rules_in_sync";

/// Sees the TCP segments that arrive at one address, and sends its own from there.
struct Wiretap(Socket, SocketAddr);

impl Wiretap {
    fn new(netns: &Netns, address: SocketAddr) -> Self {
        let domain = Domain::for_address(address);
        let socket = netns.enter(|| Socket::new(domain, Type::RAW, Some(Protocol::TCP)));
        let socket = socket.unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        socket
            .bind(&SocketAddr::new(address.ip(), 0).into())
            .unwrap();
        Self(socket, address)
    }

    /// Answers the last segment that `peer` sent with one far outside the window. A reset that this
    /// draws has the sequence number that our own end expects.
    fn send_stray(&self, peer: SocketAddr) {
        let (mut buffer, mut last) = ([0; 2048], None);
        while let Ok(length) = (&self.0).read(&mut buffer) {
            let start = if peer.is_ipv4() { 20 } else { 0 };
            let seen = TcpPacket::new(&buffer[start..length]).unwrap();
            let data = length - start - usize::from(seen.get_data_offset()) * 4;
            last = Some((
                seen.get_sequence().wrapping_add(data as u32),
                seen.get_acknowledgement(),
            ));
            self.0.set_nonblocking(true).unwrap();
        }
        let ((theirs, ours), mut bytes) = (last.unwrap(), [0; 24]);
        let mut segment = MutableTcpPacket::new(&mut bytes).unwrap();
        segment.set_source(self.1.port());
        segment.set_destination(peer.port());
        segment.set_sequence(ours.wrapping_add(1 << 30));
        segment.set_acknowledgement(theirs);
        segment.set_data_offset(5);
        segment.set_flags(TcpFlags::ACK);
        segment.set_window(512);
        let whole = segment.to_immutable();
        let checksum = match (self.1, peer) {
            (SocketAddr::V4(from), SocketAddr::V4(to)) => ipv4_checksum(&whole, from.ip(), to.ip()),
            (SocketAddr::V6(from), SocketAddr::V6(to)) => ipv6_checksum(&whole, from.ip(), to.ip()),
            _ => unreachable!(),
        };
        segment.set_checksum(checksum);
        let to = SocketAddr::new(peer.ip(), 0);
        self.0.send_to(&bytes, &to.into()).unwrap();
    }
}

#[test]
#[ignore = "run by make test-system"]
fn a_change_that_nft_refuses_fails_and_is_applied_later() {
    let lab = Lab::new();
    let _servers = [lab.tcp("a", A), lab.tcp("b", B)];
    let proxied = format!(
        "[pools.q]\nservers = '{A}'\ncheck.type = 'none'\n\
         [listeners.q]\nprotocol = 'tcp'\naddress = '10.1.0.1:81'\npool = 'q'"
    );
    let file = config("tcp", "", &format!("servers = ['{A}', '{B}']")) + &proxied;
    let script = "#!/bin/sh\n[ -e \"$0.broken\" ] && [ \"$1\" != --check ] && echo out of order >&2 && exit 1\n\
                  exec /usr/sbin/nft \"$@\"\n";
    let launch = lab.launch(&file).file("nft", script);
    fs::set_permissions(launch.path("nft"), fs::Permissions::from_mode(0o755)).unwrap();
    let path = format!(
        "{}:{}",
        launch.path("").display(),
        std::env::var("PATH").unwrap()
    );
    let lb = launch.env("PATH", &path).start();
    assert_eq!(lb.metric(IN_SYNC, &[]), 1.0);

    lb.write("nft.broken", "");
    for command in [
        &["drain", "p", A][..],
        &["drain", "p", A, "--wait"],
        &["reload"],
    ] {
        let text = lb.cli(command).exits(1).text();
        assert!(text.contains("out of order"), "{text}");
    }
    assert_eq!(lb.metric(IN_SYNC, &[]), 0.0);
    assert_eq!(lab.shares(4), "a=2 b=2");
    lb.cli(&["drain", "q", A]).success();

    fs::remove_file(lb.path("nft.broken")).unwrap();
    lb.wait_for_metric(IN_SYNC, &[], 1.0);
    assert_eq!(lab.shares(4), "b=4");
}

#[test]
#[ignore = "run by make test-system"]
fn a_second_run_of_the_file_refuses_to_start() {
    let lab = Lab::new();
    let _server = lab.tcp("a", A);
    let file = config("tcp", "", &format!("servers = '{A}'")).replace("'1s'", "'5m'");
    let lb = lab.start(&file);
    let path = lb.config_path();
    // Written without an admin address, so that no port is in the way.
    let refuses = |text: &str| {
        fs::write(&path, text).unwrap();
        let second = lab
            .balancer
            .run(&[BINARY, "run", "-c", path.to_str().unwrap()]);
        assert!(second.exits(1).text().contains("already running"));
        lb.rewrite(&file);
    };
    refuses(&file.replace(A, B));
    refuses(&file.replace("kernel", "proxy"));
    for _ in 0..2 {
        lb.upgrade();
        refuses(&file);
    }
    let (mut stream, _) = lab.open(FRONT);
    lb.signal(Signal::TERM);
    lb.wait_for_log("stopping");
    refuses(&file);
    assert_echoes(&mut stream);
}

#[test]
#[ignore = "run by make test-system"]
fn a_connection_survives_a_segment_outside_the_window_from_either_end() {
    let lab = Lab::new();
    for (keys, front, listed, server, removed) in [
        ("", FRONT, A, A, false),
        ("", FRONT, A, A, true),
        ("preserve_source = true", FRONT, A, A, false),
        (
            "address = '0.0.0.0:80-82'",
            FRONT,
            "10.2.0.2",
            "10.2.0.2:80",
            false,
        ),
        (
            "address = '[::]:80'",
            FRONT6,
            "[fd02::2]:90",
            "[fd02::2]:90",
            false,
        ),
    ] {
        let listener = lab
            .servers
            .enter(|| std::net::TcpListener::bind(server))
            .unwrap();
        let file = config("tcp", keys, &format!("servers = '{listed}'")).replace("'1s'", "'5m'");
        let lb = lab.start(&file);
        let client_ip = if front == FRONT {
            "10.1.0.2:0"
        } else {
            "[fd01::2]:0"
        };
        let mut at_client = Wiretap::new(&lab.client, at(client_ip));
        let at_server = Wiretap::new(&lab.servers, at(server));
        let near = lab.client.enter(|| connect(at(front)));
        let (far, source) = listener.accept().unwrap();
        far.set_read_timeout(Some(PATIENCE)).unwrap();
        at_client.1 = near.local_addr().unwrap();
        if removed {
            lb.reload(&file.replace(":80", ":81").replace(A, B));
        }
        let talk = || {
            for (mut from, mut to) in [(&near, &far), (&far, &near)] {
                std::io::Write::write_all(&mut from, b"?").expect(keys);
                <&TcpStream>::read_exact(&mut to, &mut [0]).expect(keys);
            }
        };
        for (wiretap, peer) in [(&at_server, source), (&at_client, at(front))] {
            talk();
            wiretap.send_stray(peer);
            thread::sleep(ms(50));
        }
        talk();
        drop((near, far));
        lb.stop();
    }
}

#[test]
#[ignore = "run by make test-system"]
fn a_closed_udp_port_is_noticed_under_traffic_and_a_silent_one_is_not() {
    for (keys, front, closing, silent) in [
        ("", FRONT, A, B),
        (
            "address = '[fd01::1]:80'",
            FRONT6,
            "[fd02::2]:90",
            "[fd02::3]:90",
        ),
    ] {
        let lab = Lab::new();
        lab.servers.ip("address add fd02::3/64 dev net2 nodad");
        // Every error goes to real traffic, as on a host whose limit that traffic has used up.
        let filter = "table inet t { chain c { type filter hook input priority 0; \
                      udp length 8 drop; }; }";
        lab.servers.run(&["nft", filter]).success();
        let server = lab.udp("a", closing);
        let _silent = lab
            .servers
            .enter(|| std::net::UdpSocket::bind(silent))
            .unwrap();
        let check = "check = { type = 'udp', ping = false, interval = '200ms', timeout = '100ms' }";
        let pool = format!("servers = ['{closing}', '{silent}']\n{check}");
        let lb = lab.start(&config("udp", keys, &pool));
        let under_traffic = |health: &str| {
            eventually(health, || {
                (0..2).for_each(|_| drop(lab.udp_client(front).0.send(b"?")));
                lb.server("p", closing)["health"] == health
            });
        };
        under_traffic("healthy");
        server.stop();
        under_traffic("unhealthy");
        lab.servers.enter(|| server.restart());
        under_traffic("healthy");
        let about_silent = |line: &str| line.contains(silent) && line.contains("unhealthy");
        assert!(!lb.log().lines().any(about_silent));
    }
}

#[test]
#[ignore = "run by make test-system"]
fn probes_reach_a_server_at_the_listeners_own_address() {
    let (own, remote) = ("10.2.0.1:80", "10.2.0.2:80");
    for (protocol, kind) in [("tcp", "tcp"), ("tcp", "syn"), ("udp", "udp")] {
        let lab = Lab::new();
        let _remote = (lab.tcp("b", remote), lab.udp("b", remote));
        let check = format!("check = {{ type = '{kind}', interval = '200ms', timeout = '200ms' }}");
        // This pool's traffic goes through the rules, so its probes do too.
        let chained = format!(
            "[pools.q]\nservers = '{FRONT}'\n{check}\n\
             [listeners.q]\nprotocol = '{protocol}'\naddress = '10.1.0.1:81'\npool = 'q'"
        );
        let pool = format!("servers = ['{own}', '{remote}']\n{check}");
        let lb = lab.start(&(config(protocol, "address = '0.0.0.0:80'", &pool) + &chained));
        lb.wait_for_health("p", remote, "healthy");
        lb.wait_for_health("p", own, "unhealthy");
        lb.wait_for_health("q", FRONT, "healthy");
        let report = lb.cli(&["probe", "p"]).exits(1).text();
        assert!(
            report.contains("refused") || report.contains("unreachable"),
            "{report}"
        );
        if protocol == "tcp" {
            assert_eq!(name_in(&lab.balancer, own), Ok("b".into()));
        }
        let _own = (lab.balancer).enter(|| {
            (
                TcpServer::named_at("a", at(own)),
                UdpServer::named_at("a", at(own)),
            )
        });
        lb.wait_for_health("p", own, "healthy");
    }
}
