//! Clients that ask too much, each beside one that must still be served.

use std::{
    io::{self, Read},
    net::{SocketAddr, UdpSocket},
    sync::Arc,
    time::Instant,
};

use quinn::{ReadError, ReadToEndError, VarInt};
use quinn_proto::DatagramEvent;

use super::*;

const MIB: u64 = 1 << 20;

/// A process with a client that is connected throughout.
struct Trial {
    lb: Evenkeel,
    front: SocketAddr,
    bystander: H3Client,
    rss: u64,
}

impl Trial {
    fn start(setup: Setup) -> Self {
        let (lb, front) = setup.start();
        let bystander = H3Client::connect(front);
        assert_eq!(bystander.get("/").status, 200);
        Self {
            rss: lb.rss(),
            lb,
            front,
            bystander,
        }
    }

    #[track_caller]
    fn is_unharmed(&self, most_growth: u64) {
        assert_eq!(self.bystander.get("/").status, 200);
        assert_eq!(H3Client::connect(self.front).get("/").status, 200);
        let growth = self.lb.rss().saturating_sub(self.rss);
        assert!(growth < most_growth, "grew by {growth} bytes");
    }
}

/// Sends a ClientHello, again after a Retry if `proves_address`, and then nothing. Says whether
/// there was a Retry.
fn begin_handshake(front: SocketAddr, config: &quinn::ClientConfig, proves_address: bool) -> bool {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    let mut endpoint = quinn_proto::Endpoint::new(Arc::default(), None, false, None);
    let now = Instant::now();
    let (_, mut quic) = endpoint
        .connect(now, config.clone(), front, "localhost")
        .unwrap();
    let exchange = |quic: &mut quinn_proto::Connection| {
        let (mut packet, mut reply) = (Vec::new(), vec![0; 2048]);
        while quic.poll_transmit(now, 1, &mut packet).is_some() {
            socket.send_to(&std::mem::take(&mut packet), front).unwrap();
        }
        let length = socket.recv(&mut reply).unwrap();
        reply[..length].to_vec()
    };
    let reply = exchange(&mut quic);
    let is_retry = reply[0] >> 4 == 0xf;
    if is_retry && proves_address {
        let event = endpoint.handle(now, front, None, None, reply[..].into(), &mut Vec::new());
        let Some(DatagramEvent::ConnectionEvent(_, event)) = event else {
            panic!("the Retry is not for this connection");
        };
        quic.handle_event(event);
        exchange(&mut quic);
    }
    is_retry
}

#[test]
fn handshakes_that_never_end_draw_retries_and_then_make_room() {
    let server = HttpServer::start("a");
    let trial = Trial::start(site(&server).listener(r#"header_timeout = "10m""#));
    let config = quic_config(trusting_client());
    let retries = (0..200).filter(|_| begin_handshake(trial.front, &config, false));
    assert_eq!(retries.count(), 200 - 64);
    wait_for_count(&trial.lb, "connections", 1 + 64);

    for _ in 0..1000 {
        assert!(begin_handshake(trial.front, &config, true));
    }
    wait_for_count(&trial.lb, "connections", 1 + 1024);
    wait_for_rejections(&trial.lb, "resources", 64 + 1000 - 1024);
    trial.is_unharmed(128 * MIB);
}

#[test]
fn slow_handshakes_and_headers_end_at_header_timeout() {
    let server = HttpServer::start("a");
    let trial = Trial::start(site(&server).listener(r#"header_timeout = "2s""#));
    begin_handshake(trial.front, &quic_config(trusting_client()), false);
    let client = H3Client::connect(trial.front);
    let slow = Vec::from_iter((0..100).map(|_| client.raw(&GET[..4])));
    for (_send, mut response) in slow {
        let incomplete = ReadToEndError::Read(ReadError::Reset(VarInt::from_u32(0x10d)));
        assert_eq!(block_on(response.read_to_end(100)), Err(incomplete));
    }
    assert_eq!(close_code(&client.quic), NO_ERROR);
    wait_for_rejections(&trial.lb, "timeout", 1);
    trial.is_unharmed(16 * MIB);
}

#[test]
fn frames_of_any_size_are_not_buffered() {
    let server = HttpServer::start("a");
    let trial = Trial::start(site(&server).listener(r#"max_header_size = "1MiB""#));
    let client = H3Client::connect(trial.front);
    let frame = |kind: u8, length: u32| [&[kind][..], &(length | 1 << 31).to_be_bytes()].concat();
    let huge = |kind| [frame(kind, 24 << 20), vec![0; 24 << 20]].concat();
    assert!(
        client
            .raw_request(&huge(1))
            .unwrap()
            .contains("431 Request Header")
    );
    let many_fields = [frame(1, 29_002), vec![0, 0], vec![0xc2; 29_000]].concat();
    assert!(
        client
            .raw_request(&many_fields)
            .unwrap()
            .contains("431 Request Header")
    );
    let as_trailers = [GET, &many_fields].concat();
    assert!(
        client
            .raw_request(&as_trailers)
            .unwrap()
            .contains("400 Bad Request")
    );

    // A frame of an extension, still open, and then a great many empty ones.
    let (mut send, mut response) = client.raw(&huge(0x21)[..24 << 20]);
    trial.is_unharmed(16 * MIB);
    let rest = [&[0; 5], GET, &[0; 400_000]].concat();
    block_on(send.write_all(&rest)).unwrap();
    send.finish().unwrap();
    assert!(
        block_on(response.read_to_end(1000))
            .unwrap()
            .ends_with(b"\0\x01a")
    );
    trial.is_unharmed(16 * MIB);
}

#[test]
fn broken_framing_closes_only_that_connection() {
    let server = HttpServer::start("a");
    let trial = Trial::start(site(&server));
    let cut_short = [GET, &[0, 9, 1]].concat();
    for (is_control, bytes, code) in [
        (false, &[0, 1, 1][..], 0x105),
        (false, &cut_short, 0x106),
        (false, &[1, 3, 0, 0, 0x80], 0x200),
        (true, &[0, 4, 0xbf, 0xff, 0xff, 0xff], 0x107),
        (true, &[0, 4, 0, 7, 1, 0x40], 0x106),
        (true, &[0, 4, 0], 0x104),
    ] {
        let config = quic_config(trusting_client());
        let (_, quic) = connect_quic("127.0.0.1", trial.front, config).unwrap();
        let (mut send, _response) = match is_control {
            true => (block_on(quic.open_uni()).unwrap(), None),
            false => block_on(quic.open_bi())
                .map(|it| (it.0, Some(it.1)))
                .unwrap(),
        };
        block_on(send.write_all(bytes)).unwrap();
        drop(send);
        assert_eq!(close_code(&quic), code, "{bytes:?}");
    }
    trial.is_unharmed(16 * MIB);
}

#[test]
fn streams_that_are_opened_and_cancelled_leave_nothing_behind() {
    let server = HttpServer::start("a");
    let trial = Trial::start(site(&server).listener("max_streams = 16"));
    let client = H3Client::connect(trial.front);
    for round in 0..2000 {
        // The drop of the receiving half cancels the request.
        drop(client.raw(&GET[..GET.len() - round % 2]));
        let mut extension = block_on(client.quic.open_uni()).unwrap();
        block_on(extension.write_all(&[0x21, 0])).unwrap();
    }
    assert_eq!(client.get("/").status, 200);
    trial.is_unharmed(24 * MIB);
}

#[test]
fn responses_that_are_not_read_hold_little_and_time_out() {
    let server = scripted_http(|conn, request| match request.target.as_str() {
        "/" => conn.try_send(response_bytes(200, &[], b"")),
        _ => {
            conn.try_send("HTTP/1.1 200 OK\r\nContent-Length: 1000000000\r\n\r\n")?;
            io::copy(&mut io::repeat(0).take(1_000_000_000), conn.stream()).map(drop)
        }
    });
    let setup = site(&server).top(r#"log.access = "stdout""#);
    let (lb, front) = setup.listener(r#"idle_timeout = "1s""#).start();
    let (rss, client) = (lb.rss(), H3Client::connect(front));
    let _unread = [(); 8].map(|()| client.ask("/large"));
    assert_eq!(client.get("/").status, 200);
    assert_eq!(logged(&lb, "/large")["reason"], "idle_timeout");
    assert_eq!(H3Client::connect(front).get("/").status, 200);
    assert!(lb.peak_rss() < rss + 32 * MIB);
}

#[test]
fn stray_packets_draw_no_more_bytes_than_they_have() {
    let server = HttpServer::start("a");
    let trial = Trial::start(site(&server).top("workers = 2"));
    let (socket, mut random) = (
        UdpSocket::bind("127.0.0.1:0").unwrap(),
        fastrand::Rng::with_seed(3),
    );
    socket.set_nonblocking(true).unwrap();
    let (mut sent, mut received) = (0, 0);
    for round in 0..3000 {
        let mut packet = vec![0; [random.usize(..40), 1200][round % 2]];
        random.fill(&mut packet);
        if round % 4 == 1 {
            // The header of an Initial packet, with no token, that fills the datagram.
            packet[..18].copy_from_slice(b"\xc0\0\0\0\x01\x08whatever\0\0\x44\x9e");
        }
        sent += socket.send_to(&packet, trial.front).unwrap();
        received += socket.recv(&mut [0; 2048]).unwrap_or(0);
        if round % 100 == 0 {
            assert_eq!(trial.bystander.get("/").status, 200);
        }
    }
    assert!((1..sent / 4).contains(&received), "{received} for {sent}");
    trial.is_unharmed(16 * MIB);
}
