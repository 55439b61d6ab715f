//! HTTP/2 streams that share a connection: their number, their windows and their cancellation.

use std::{
    io,
    net::TcpStream,
    sync::{
        Arc, Mutex,
        atomic::{AtomicUsize, Ordering::SeqCst},
        mpsc,
    },
    thread,
};

use crate::{pairings::*, raw2::*, support::*};

const CANCEL: [u8; 4] = [0, 0, 0, 8];
const REFUSED_STREAM: [u8; 4] = [0, 0, 0, 7];

fn deaf_server(version: Version) -> TcpServer {
    match version {
        Http1 => scripted_http(|_, _| Gate::default().wait()),
        Http2 => h2_server(None, |_exchange| Gate::default().wait()),
    }
}

/// The frames that come before the reply to a PING. A GOAWAY fails the test.
fn frames_until_pong(client: &mut Raw2) -> Vec<Frame> {
    client.send(PING, 0, 0, &[0; 8]).unwrap();
    let frames = std::iter::repeat_with(|| client.read().unwrap());
    let frames = frames.inspect(|frame| assert_ne!(frame.kind, GOAWAY, "{frame:?}"));
    frames.take_while(|frame| frame.kind != PING).collect()
}

#[test]
fn max_streams_is_announced_and_enforced() {
    let server = deaf_server(Http2);
    for (line, limit) in [
        ("", 128),
        ("max_streams = 4", 4),
        ("max_streams = 200", 200_u32),
    ] {
        let (lb, front) = toward(Http2).listener(line).server(&server).start();
        let mut client = Raw2::client(front, 65_535).unwrap();
        let settings = client.wait_for(SETTINGS).unwrap().payload;
        let announced = setting(MAX_CONCURRENT_STREAMS, limit);
        assert!(settings.chunks(6).any(|it| it == announced), "{settings:?}");
        let requests =
            (0..limit + 3).flat_map(|n| request_frame(2 * n + 1, "GET", &[], END_STREAM));
        client.send_bytes(&Vec::from_iter(requests)).unwrap();
        for _ in 0..3 {
            assert_eq!(client.wait_for(RST_STREAM).unwrap().payload, REFUSED_STREAM);
        }
        lb.wait_for_server("back", &server, "active", limit);
    }
}

fn assert_cancellations_are_survived(line: &str, counts: &[u32]) {
    let server = echoing(Http2);
    let (lb, front) = toward(Http2).listener(line).server(&server).start();
    for &count in counts {
        let mut client = Raw2::client(front, 65_535).unwrap();
        let mut ids = (1..).step_by(2);
        // A user who scrolls or leaves a page does this again and again.
        for interleaved in [false, true, false] {
            let streams: Vec<u32> = ids.by_ref().take(count as usize).collect();
            let open = |&stream: &u32| request_frame(stream, "GET", &[], END_STREAM);
            let cancel = |&stream: &u32| frame(RST_STREAM, 0, stream, &CANCEL);
            let burst: Vec<_> = match interleaved {
                true => streams
                    .iter()
                    .flat_map(|it| [open(it), cancel(it)])
                    .collect(),
                false => streams
                    .iter()
                    .map(open)
                    .chain(streams.iter().map(cancel))
                    .collect(),
            };
            client.send_bytes(&burst.concat()).unwrap();
            frames_until_pong(&mut client);
            let next = ids.next().unwrap();
            client.send_bytes(&open(&next)).unwrap();
            let mut heads = std::iter::repeat_with(|| client.wait_for(HEADERS).unwrap());
            // HPACK for `:status` 200.
            assert_eq!(
                heads.find(|head| head.stream == next).unwrap().payload[0],
                0x88
            );
        }
    }
    lb.wait_for_server("back", &server, "active", 0);
    assert_no_server_is_blamed(&lb);
}

#[test]
fn requests_may_arrive_together_with_their_cancellations() {
    assert_cancellations_are_survived("", &[30, 128]);
}

#[test]
fn as_many_as_max_streams_may_be_cancelled_at_once() {
    assert_cancellations_are_survived("max_streams = 300", &[300]);
}

/// Announces `limit` late, refuses the streams past it, and responds to the others at `gate`.
/// Counts the streams that it took and those that it refused.
fn limited_server(limit: u32, gate: Gate, counts: Arc<[AtomicUsize; 2]>) -> TcpServer {
    TcpServer::start(move |stream: TcpStream| {
        thread::sleep(ms(50));
        let out = Arc::new(Mutex::new(Conn::new(stream.try_clone()?)));
        let mut peer = Raw2::server_with(stream, &[(MAX_CONCURRENT_STREAMS, limit)])?;
        let open = Arc::new(AtomicUsize::new(0));
        loop {
            let got = peer.read()?;
            let send = |bytes: Vec<u8>| out.lock().unwrap().try_send(bytes);
            match got.kind {
                PING if got.flags == 0 => send(frame(PING, END_STREAM, 0, &got.payload))?,
                HEADERS if open.load(SeqCst) == limit as usize => {
                    counts[1].fetch_add(1, SeqCst);
                    send(frame(RST_STREAM, 0, got.stream, &REFUSED_STREAM))?;
                }
                HEADERS => {
                    open.fetch_add(1, SeqCst);
                    counts[0].fetch_add(1, SeqCst);
                    let (gate, open, out) = (gate.clone(), open.clone(), out.clone());
                    thread::spawn(move || {
                        gate.wait()?;
                        open.fetch_sub(1, SeqCst);
                        let head = headers_frame(got.stream, &[(":status", "200")], END_STREAM);
                        out.lock().unwrap().try_send(head)
                    });
                }
                _ => {}
            }
        }
    })
}

#[test]
fn a_burst_on_a_cold_pool_keeps_to_the_servers_stream_limit() {
    for (limit, calls) in [(10, 40), (1, 8), (3, 100)] {
        let (gate, counts) = (Gate::default(), Arc::<[AtomicUsize; 2]>::default());
        let server = limited_server(limit, gate.clone(), counts.clone());
        let (lb, front) = toward(Http2).server(&server).start();
        let client = H2Client::connect(front);
        let begin = |_| client.begin("POST", "/", &[], true).unwrap();
        let streams: Vec<_> = (0..calls).map(begin).collect();
        eventually("every call is at the server", || {
            assert_eq!(counts[1].load(SeqCst), 0, "refused with a limit of {limit}");
            counts[0].load(SeqCst) == calls
        });
        (0..calls).for_each(|_| gate.open());
        for (_, response) in streams {
            assert_eq!(response.whole().unwrap().status, 200);
        }
        assert_no_server_is_blamed(&lb);
    }
}

/// Sends until the stream ends, adding to `sent`.
fn send_for_ever(mut sender: H2Sender, sent: &AtomicUsize) -> io::Result<()> {
    loop {
        sender.send(&[7; 16_384])?;
        sent.fetch_add(16_384, SeqCst);
    }
}

fn wait_until_stalled(sent: &AtomicUsize) {
    eventually("the senders stall", || {
        let before = sent.load(SeqCst);
        thread::sleep(ms(300));
        before > 0 && sent.load(SeqCst) == before
    });
}

#[test]
fn stalled_uploads_leave_the_connections_window_to_other_streams() {
    for (version, uploads) in [(Http1, 6), (Http2, 6), (Http2, 100)] {
        println!("{uploads} uploads to {version:?}");
        let (deaf, other) = (deaf_server(version), HttpServer::start("other"));
        let setup = toward(version).server(&deaf).other_pool("other", &other);
        let (lb, front) = setup
            .listener("routes = [{ path = '/echo', pool = 'other' }]")
            .start();
        let (client, sent, before) = (H2Client::connect(front), Arc::default(), lb.rss());
        let begin = |_| {
            let (sender, response) = client.begin("POST", "/", &[], false).unwrap();
            let sent = Arc::clone(&sent);
            thread::spawn(move || send_for_ever(sender, &sent));
            response
        };
        let _open: Vec<_> = (0..uploads).map(begin).collect();
        wait_until_stalled(&sent);
        let body = pattern(1_000_000);
        assert!(
            client
                .try_request("POST", "/echo", &[], &body)
                .unwrap()
                .body
                == body
        );
        let growth = lb.peak_rss() - before;
        assert!(growth < 64 << 20, "{growth} bytes more");
    }
}

#[test]
fn stalled_downloads_leave_a_servers_connection_to_other_clients() {
    let sent = Arc::new(AtomicUsize::new(0));
    let counted = sent.clone();
    let server = h2_server(None, move |mut exchange| {
        let mut sender = exchange.answer(200, &[], false)?;
        if exchange.request.target.ends_with("/whole") {
            return sender
                .send(&pattern(1_000_000))
                .and_then(|()| sender.end(&[]));
        }
        send_for_ever(sender, &counted)
    });
    let (lb, front) = toward(Http2).server(&server).start();
    let (mut stalled, before) = (Raw2::client(front, 0).unwrap(), lb.rss());
    let requests = (0..90).flat_map(|n| request_frame(2 * n + 1, "GET", &[], END_STREAM));
    stalled.send_bytes(&Vec::from_iter(requests)).unwrap();
    wait_until_stalled(&sent);
    assert!(get(front, "/whole").body == pattern(1_000_000));
    let growth = lb.peak_rss() - before;
    assert!(growth < 64 << 20, "{growth} bytes more");
}

#[test]
fn open_streams_outlast_a_blocked_server_and_new_ones_avoid_it() {
    let (gate, (tell, told)) = (Gate::default(), mpsc::channel());
    let (unblocked, connections) = (gate.clone(), AtomicUsize::new(0));
    let server = TcpServer::start(move |stream| {
        let mut peer = Raw2::server(stream)?;
        let ok = |stream, flags| headers_frame(stream, &[(":status", "200")], flags);
        if connections.fetch_add(1, SeqCst) == 0 {
            let begun = peer.wait_for(HEADERS)?.stream;
            peer.send_bytes(&ok(begun, 0))?;
            let waiting = peer.wait_for(HEADERS)?.stream;
            peer.wait_for(PING)?;
            tell.send(()).unwrap();
            unblocked.wait()?;
            peer.send(DATA, END_STREAM, begun, b"late")?;
            peer.send_bytes(&ok(waiting, END_STREAM))?;
        }
        loop {
            let stream = peer.wait_for(HEADERS)?.stream;
            peer.send_bytes(&ok(stream, END_STREAM))?;
        }
    });
    let (lb, front) = toward(Http2).server(&server).start();
    let client = H2Client::connect(front);
    let (_sender, begun) = client.begin("GET", "/", &[], true).unwrap();
    let (mut head, mut body) = begun.head().unwrap();
    let mut waiting = Conn::open(front);
    waiting.send(request_bytes("POST", "/", &[], b"pay"));
    told.recv_timeout(PATIENCE).unwrap();
    // A PING counts as missed after 3 s.
    thread::sleep(ms(4500));
    assert_eq!(request(front, "POST", "/", &[], b"").status, 200);
    gate.open();
    assert_eq!(waiting.read_response().unwrap().status, 200);
    body.read_into(&mut head.message).unwrap();
    assert_eq!(head.text(), "late");
    assert_no_server_is_blamed(&lb);
}
