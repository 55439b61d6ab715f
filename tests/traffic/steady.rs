//! A peer that reads slowly but steadily is not idle, though the kernel's large send queue
//! leaves evenkeel nothing to write for longer than a timeout.

use std::{
    io::{self, Read, Write},
    net::{SocketAddr, TcpStream},
    thread,
    time::{Duration, Instant},
};

use socket2::{Domain, SockRef, Socket, Type};

use crate::{pairings::*, raw2::*, support::*};

const BYTES_PER_SECOND: f64 = 350_000.0;
/// Small enough that the reader's kernel holds less than a second of reading.
const RECEIVE_BUFFER: usize = 128 * 1024;
const WIDEST_WINDOW: u32 = i32::MAX as u32;
/// More than the kernel's buffers hold.
const LARGE: usize = 12 << 20;
/// More than two timeouts of reading, and less than a send queue.
const MODERATE: usize = 1_700_000;

/// Reads the first [`MODERATE`] bytes at [`BYTES_PER_SECOND`], and the rest as they come.
struct Slow {
    stream: TcpStream,
    began: Instant,
    count: usize,
}

impl Slow {
    fn new(stream: TcpStream) -> Self {
        SockRef::from(&stream)
            .set_recv_buffer_size(RECEIVE_BUFFER)
            .unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        Self {
            stream,
            began: Instant::now(),
            count: 0,
        }
    }

    fn connect(address: SocketAddr) -> Self {
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
        socket.set_recv_buffer_size(RECEIVE_BUFFER).unwrap();
        socket.connect(&address.into()).unwrap();
        Self::new(socket.into())
    }
}

impl Read for Slow {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let due = Duration::from_secs_f64(self.count.min(MODERATE) as f64 / BYTES_PER_SECOND);
        thread::sleep(due.saturating_sub(self.began.elapsed()));
        let size = buffer.len().min(16 * 1024);
        let count = self.stream.read(&mut buffer[..size])?;
        self.count += count;
        Ok(count)
    }
}

impl Write for Slow {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.stream.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

type Case<'a> = (&'a str, &'a (dyn Fn() -> io::Result<usize> + Sync), usize);

/// Runs the cases side by side, since each takes seconds, and compares their results.
#[track_caller]
fn assert_all(cases: &[Case]) {
    let wrong: Vec<_> = thread::scope(|scope| {
        let running = Vec::from_iter(cases.iter().map(|case| (case, scope.spawn(case.1))));
        let ended = running
            .into_iter()
            .map(|(case, thread)| (case, thread.join().unwrap()));
        let wrong = ended.filter(|(case, result)| result.as_ref().ok() != Some(&case.2));
        wrong.map(|(case, result)| (case.0, result)).collect()
    });
    assert!(wrong.is_empty(), "{wrong:?}");
}

fn download(stream: impl Read + Write, targets: &[&str]) -> io::Result<usize> {
    let mut conn = Conn::new(stream);
    let sizes = targets
        .iter()
        .map(|it| Ok(conn.try_request("GET", it, &[], b"")?.body.len()));
    sizes.sum()
}

/// The size of the body that comes next.
fn read_data(peer: &mut Raw2<Slow>) -> io::Result<(u32, usize)> {
    let mut size = 0;
    loop {
        let frame = peer.read()?;
        match frame.kind {
            DATA => size += frame.payload.len(),
            PING if frame.flags == 0 => peer.send(PING, END_STREAM, 0, &frame.payload)?,
            RST_STREAM => return Err(io::ErrorKind::ConnectionReset.into()),
            _ => {}
        }
        if (frame.kind, frame.flags) == (DATA, END_STREAM) {
            return Ok((frame.stream, size));
        }
    }
}

#[test]
fn a_client_that_reads_steadily_is_not_idle() {
    let server = scripted_http(|conn, request| {
        let body = vec![7; LARGE];
        match &*request.target {
            "/chunked" => {
                conn.try_send("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n")?;
                (0..LARGE >> 16).try_for_each(|_| {
                    conn.try_send([b"10000\r\n", &body[..1 << 16], b"\r\n"].concat())
                })?;
                conn.try_send("0\r\n\r\n")
            }
            "/tunnel" => {
                let granted = [("Connection", "Upgrade"), ("Upgrade", "websocket")];
                conn.try_send([response_bytes(101, &granted, b""), body].concat())
            }
            "/moderate" => conn.try_send(response_bytes(200, &[], &body[..MODERATE])),
            "/empty" => conn.try_send(response_bytes(200, &[], b"")),
            _ => conn.try_send(response_bytes(200, &[], &body)),
        }
    });
    let start = |protocol| {
        let setup = Setup::new(protocol).listener("idle_timeout = '2s'");
        setup.server(&server).start()
    };
    let [(_a, http), (_b, https), (_c, tcp)] = ["http", "https", "tcp"].map(start);
    let over_tls = || {
        let config = std::sync::Arc::new(trusting_client().config);
        let tls = rustls::ClientConnection::new(config, "localhost".try_into().unwrap()).unwrap();
        download(rustls::StreamOwned::new(tls, Slow::connect(https)), &["/"])
    };
    let over_http2 = || {
        let mut client = Raw2::client_over(Slow::connect(http), WIDEST_WINDOW)?;
        client.grant(0, WIDEST_WINDOW - 65_535)?;
        client.request("GET", &[], END_STREAM)?;
        Ok(read_data(&mut client)?.1)
    };
    let tunnel = || {
        let mut conn = Conn::new(Slow::connect(http));
        let offer = [("Connection", "Upgrade"), ("Upgrade", "websocket")];
        conn.try_request("GET", "/tunnel", &offer, b"")?;
        Ok(conn.read_bytes(LARGE)?.len())
    };
    let plain = |front, targets| download(Slow::connect(front), targets);
    assert_all(&[
        ("a length", &|| plain(http, &["/"]), LARGE),
        ("chunks", &|| plain(http, &["/chunked"]), LARGE),
        (
            "the next request",
            &|| plain(http, &["/moderate", "/empty"]),
            MODERATE,
        ),
        ("TLS", &over_tls, LARGE),
        ("HTTP/2", &over_http2, LARGE),
        ("a tunnel", &tunnel, LARGE),
        ("TCP", &|| plain(tcp, &["/"]), LARGE),
    ]);
}

fn read_uploads(stream: impl Read + Write) -> io::Result<()> {
    let mut conn = Conn::new(stream);
    conn.read_request()?;
    conn.try_send(response_bytes(200, &[("Connection", "close")], b""))
}

#[test]
fn a_server_that_reads_steadily_is_not_late() {
    let plain = TcpServer::start(|stream| read_uploads(Slow::new(stream)));
    let config = trusted_server(&["http/1.1"]);
    let secure = TcpServer::start(move |stream| {
        let tls = rustls::ServerConnection::new(config.clone()).unwrap();
        read_uploads(rustls::StreamOwned::new(tls, Slow::new(stream)))
    });
    let http2 = TcpServer::start(|stream| {
        let mut peer =
            Raw2::server_with(Slow::new(stream), &[(INITIAL_WINDOW_SIZE, WIDEST_WINDOW)])?;
        peer.grant(0, WIDEST_WINDOW - 65_535)?;
        let (stream, _) = read_data(&mut peer)?;
        peer.send_bytes(&headers_frame(stream, &[(":status", "200")], END_STREAM))?;
        peer.wait_for(GOAWAY).map(drop)
    });
    let [(_a, plain), (_b, secure), (_c, http2)] = [
        toward(Http1).server(&plain),
        toward(Http1).server(&secure).pool("tls.ca = 'ca.pem'"),
        toward(Http2).server(&http2),
    ]
    .map(|setup| setup.pool("response_timeout = '2s'").start());
    let upload = |version, front, headers: &[(&str, &str)], body: &[u8]| {
        let response = Client::open(version, front).try_request("POST", "/", headers, body)?;
        Ok(response.status.into())
    };
    let (large, framing) = (vec![7; LARGE], [("Transfer-Encoding", "chunked")]);
    let (body, chunks) = (&large[..MODERATE], chunked(&large[..MODERATE], 10_000));
    assert_all(&[
        ("a length", &|| upload(Http1, plain, &[], body), 200),
        ("a full queue", &|| upload(Http1, plain, &[], &large), 200),
        ("chunks", &|| upload(Http1, plain, &framing, &chunks), 200),
        ("from HTTP/2", &|| upload(Http2, plain, &[], body), 200),
        ("to TLS", &|| upload(Http1, secure, &[], body), 200),
        ("to HTTP/2", &|| upload(Http1, http2, &[], body), 200),
    ]);
}
