//! `compress`.

use std::io::{Read, Write};

use crate::{pairings::*, support::*};

const GZIP: (&str, &str) = ("accept-encoding", "gzip");
const HTML: (&str, &str) = ("content-type", "text/html");
const CODINGS: [&str; 2] = ["gzip", "zstd"];
const CHUNKED: &str =
    "HTTP/1.1 200 OK\r\nContent-Type: text/plain\r\nTransfer-Encoding: chunked\r\n\r\n";

fn text(length: usize) -> Vec<u8> {
    let letters = pattern(length).into_iter();
    letters.map(|byte| b'a' + byte % 4).collect()
}

/// What `bytes` hold so far, and whether they are a whole stream.
fn decode(coding: &str, bytes: &[u8]) -> (Vec<u8>, bool) {
    let mut plain = Vec::new();
    let result = match coding {
        "gzip" => flate2::read::GzDecoder::new(bytes).read_to_end(&mut plain),
        _ => zstd::Decoder::new(bytes).unwrap().read_to_end(&mut plain),
    };
    (plain, result.is_ok())
}

#[track_caller]
fn assert_compressed(response: &Response, coding: &str, plain: &[u8]) {
    assert_eq!(response.header("content-encoding"), Some(coding));
    assert_eq!(response.header("content-length"), None);
    let (decoded, is_whole) = decode(coding, &response.body);
    assert!(
        is_whole && decoded == plain,
        "{coding}: {} bytes",
        decoded.len()
    );
}

fn compressing(version: Version, server: &TcpServer) -> Setup {
    toward(version).listener("compress = true").server(server)
}

/// Responds to `/N` with that many bytes of text.
fn pages(version: Version) -> TcpServer {
    responding(version, |request| {
        let length = request.target.rsplit('/').next().unwrap().parse();
        (vec![HTML], text(length.unwrap_or(5000)))
    })
}

fn begin(front: std::net::SocketAddr, coding: &str) -> (Conn, Response) {
    let mut conn = Conn::open(front);
    conn.send(request_bytes(
        "GET",
        "/",
        &[("accept-encoding", coding)],
        b"",
    ));
    let head = conn.read_response_head().unwrap();
    (conn, head)
}

#[test]
fn every_pairing_of_versions_gets_either_coding() {
    for server_version in VERSIONS {
        let server = pages(server_version);
        let (lb, front) = compressing(server_version, &server).start();
        for mut client in VERSIONS.map(|version| Client::open(version, front)) {
            for (coding, length) in CODINGS.iter().flat_map(|it| [(it, 1024), (it, 700_000)]) {
                let response = client.get(&format!("/{length}"), &[("accept-encoding", coding)]);
                assert_compressed(&response, coding, &text(length));
                assert!(response.body.len() < length / 2);
                assert_eq!(response.all("vary"), ["Accept-Encoding"]);
            }
            assert_eq!(client.get("/2000", &[]).body, text(2000));
        }
        assert_eq!(server.accepted(), 1);
        lb.wait_for_metric(
            "evenkeel_compression_responses_total",
            &[("encoding", "zstd")],
            4.0,
        );
        let labels = [("direction", "in")];
        lb.wait_for_metric("evenkeel_compression_bytes_total", &labels, 4.0 * 701_024.0);

        let mut old = Conn::open(front);
        old.send("GET /2000 HTTP/1.0\r\nHost: a\r\nAccept-Encoding: gzip\r\n\r\n");
        assert_compressed(&old.read_response().unwrap(), "gzip", &text(2000));
        assert_no_server_is_blamed(&lb);
    }
}

#[test]
fn a_small_body_is_not_compressed_even_without_a_length() {
    let server = scripted_http(|conn, request| {
        let body = text(request.target[2..].parse().unwrap());
        conn.try_send(match &request.target[..2] {
            "/c" => [CHUNKED.as_bytes(), &chunked(&body, 100)].concat(),
            _ => response_bytes(200, &[HTML], &body),
        })
    });
    let (_lb, front) = compressing(Http1, &server).start();
    for mut client in VERSIONS.map(|version| Client::open(version, front)) {
        for framing in ["c", "l"] {
            let mut get = |length| client.get(&format!("/{framing}{length}"), &[GZIP]);
            assert!(
                [0, 1023]
                    .iter()
                    .all(|&length| get(length).body == text(length))
            );
            for length in [1024, 1500] {
                assert_compressed(&get(length), "gzip", &text(length));
            }
        }
    }
    assert_eq!(server.accepted(), 1);
}

#[test]
fn our_own_pages_are_compressed_too() {
    let setup = Setup::new("http")
        .listener("compress = true")
        .listener("error_pages.503 = 'a.html'");
    let setup = setup.listener("routes = [{ path = '/page', respond.file = 'a.html' }]");
    let _lb = setup.launch().file("a.html", text(200_000)).start_alive();
    for mut client in VERSIONS.map(|version| Client::open(version, setup.front)) {
        for (path, status) in [("/page", 200), ("/", 503)] {
            let head = client.try_request("HEAD", path, &[GZIP], b"").unwrap();
            assert_eq!(
                (head.status, head.header("content-encoding")),
                (status, Some("gzip"))
            );
            assert_compressed(&client.get(path, &[GZIP]), "gzip", &text(200_000));
        }
    }
}

#[test]
fn a_route_overrides_its_listener_and_edits_do_not_hide_the_clients_offer() {
    let server = responding(Http1, |request| {
        assert_eq!(
            request.header("accept-encoding").is_none(),
            request.target == "/on"
        );
        (vec![HTML], text(2000))
    });
    let routes = "routes = [{ path = '/off', pool = 'back', compress = false }, \
        { path = '/on', pool = 'back', compress = true, request_headers.remove = 'Accept-Encoding' }, \
        { path = '/fixed', pool = 'back', response_headers.set.Cache-Control = 'no-transform' }]";
    let setup = Setup::new("http").server(&server).listener(routes);
    let setup = setup.top("log.access = 'access.log'");
    let (lb, front) = setup.start();
    let compressed = || {
        let get = |path| request(front, "GET", path, &[GZIP], b"");
        ["/on", "/off", "/", "/fixed"].map(|path| get(path).header("content-encoding").is_some())
    };
    assert_eq!(compressed(), [true, false, false, false]);
    lb.reload(&setup.listener("compress = true").text());
    assert_eq!(compressed(), [true, false, true, false]);
    eventually_eq("compressed responses in the log", 3, || {
        let log = read_text(lb.path("access.log"));
        log.matches(r#""encoding":"gzip""#).count()
    });
}

#[test]
fn an_http2_client_that_reads_nothing_holds_the_server_back() {
    let server = scripted_http(|conn, _| {
        let piece = chunked(&pattern(1 << 20), 1 << 20);
        conn.try_send(CHUNKED)?;
        conn.stream().set_write_timeout(Some(ms(300)))?;
        (0..200).try_for_each(|_| conn.stream().write_all(&piece[..piece.len() - 5]))
    });
    let (lb, front) = compressing(Http1, &server).start();
    let client = H2Client::connect(front);
    let (_sender, answer) = client.begin("GET", "/", &[GZIP], true).unwrap();
    let _unread = answer.head().unwrap();
    eventually("the server gives up", || server.open() == 0);
    assert!(lb.metric("evenkeel_compression_bytes_total", &[("direction", "in")]) < 1e6);
}

#[test]
fn head_conditional_and_range_requests_agree_with_get() {
    let server = scripted_http(|conn, request| {
        let fields = [
            ("etag", "\"a\""),
            HTML,
            ("accept-ranges", "bytes"),
            ("content-md5", "x"),
        ];
        let mut bytes = if request.header("if-none-match").is_some() {
            response_bytes(304, &fields[..1], b"")
        } else if request.header("range").is_some() {
            response_bytes(206, &fields, &text(1500))
        } else {
            response_bytes(200, &fields, &text(2000))
        };
        if request.method == "HEAD" {
            bytes.truncate(bytes.len() - 2000);
        }
        conn.try_send(bytes)
    });
    let (_lb, front) = compressing(Http1, &server).start();
    let names = [
        "etag",
        "vary",
        "content-encoding",
        "content-length",
        "accept-ranges",
        "content-md5",
    ];
    for mut client in VERSIONS.map(|version| Client::open(version, front)) {
        let mut fields = |method, headers: &[_]| {
            let response = client.try_request(method, "/", headers, b"").unwrap();
            let values = names.map(|name| response.header(name).unwrap_or("-"));
            format!("{} {}", response.status, values.join(" "))
        };
        for method in ["HEAD", "GET"] {
            assert_eq!(
                fields(method, &[GZIP]),
                r#"200 W/"a" Accept-Encoding gzip - - -"#
            );
            assert_eq!(
                fields(method, &[]),
                r#"200 "a" Accept-Encoding - 2000 bytes x"#
            );
        }
        for (header, wanted) in [
            (
                ("if-none-match", r#"W/"a""#),
                r#"304 W/"a" Accept-Encoding - - - -"#,
            ),
            (("if-none-match", r#""a""#), r#"304 "a" - - - - -"#),
            (
                ("range", "bytes=0-1499"),
                r#"206 "a" Accept-Encoding - 1500 bytes x"#,
            ),
        ] {
            assert_eq!(fields("GET", &[GZIP, header]), wanted);
        }
    }
}

#[test]
fn what_came_before_a_pause_reaches_the_client_and_a_cut_body_never_looks_whole() {
    let gate = Gate::default();
    let waiting = gate.clone();
    let server = scripted_http(move |conn, _| {
        conn.try_send(format!("{CHUNKED}5\r\nfirst\r\n"))?;
        waiting.wait()?;
        conn.try_send("6\r\nsecond\r\n")?;
        waiting.wait().and(hang_up())
    });
    let (_lb, front) = compressing(Http1, &server).start();
    for coding in CODINGS {
        let ((mut conn, _), mut bytes) = (begin(front, coding), Vec::new());
        for wanted in ["first", "firstsecond"] {
            while decode(coding, &bytes).0 != wanted.as_bytes() {
                bytes.extend(conn.read_chunk().unwrap().unwrap());
            }
            gate.open();
        }
        assert!(conn.read_chunk().is_err() && !decode(coding, &bytes).1);
    }
}

#[test]
fn trailers_follow_the_compressed_body_even_an_empty_one() {
    let server = h2_server(None, |mut exchange| {
        let is_empty = exchange.request.target.ends_with("/0");
        let mut sender = exchange.answer(200, &[HTML, ("trailer", "x-sum")], false)?;
        sender.send(&text(if is_empty { 0 } else { 3000 }))?;
        sender.end(&[("x-sum", "1"), ("content-digest", "stale")][..2 - usize::from(is_empty)])
    });
    let (_lb, front) = compressing(Http2, &server).start();
    for mut client in VERSIONS.map(|version| Client::open(version, front)) {
        for (coding, length) in CODINGS.iter().flat_map(|it| [(it, 0), (it, 3000)]) {
            let headers = [("accept-encoding", *coding), ("te", "trailers")];
            let response = client.get(&format!("/{length}"), &headers);
            // An empty body is compressed only if it comes later than its headers.
            if length > 0 || response.header("content-encoding").is_some() {
                assert_compressed(&response, coding, &text(length));
            }
            let trailers = format!("{:?}", response.trailers).to_lowercase();
            assert_eq!(trailers, r#"[("x-sum", "1")]"#);
        }
    }
}

#[test]
fn past_the_bound_on_encoders_responses_go_uncompressed() {
    let server = scripted_http(|conn, _| conn.try_send(CHUNKED));
    let (lb, front) = compressing(Http1, &server).start();
    let is_compressed = |(_, head): &(Conn, Response)| head.header("content-encoding").is_some();
    let mut open = Vec::from_iter((0..128).map(|_| begin(front, "zstd")));
    assert!(open.iter().all(is_compressed));
    assert!(!is_compressed(&begin(front, "gzip")));
    lb.wait_for_metric("evenkeel_compression_skipped_total", &[], 1.0);
    reset(open.pop().unwrap().0.reader.into_inner());
    eventually("an encoder is free", || {
        is_compressed(&begin(front, "gzip"))
    });
}

/// Counts bytes and not time: the body's work is all there is for the worker to wait behind.
#[test]
fn other_requests_are_served_while_a_large_body_is_compressed() {
    let server = scripted_http(|conn, request| {
        let piece = chunked(&text(1 << 20), 1 << 20);
        if request.target != "/" {
            return conn.try_send(response_bytes(200, &[], b"small"));
        }
        conn.try_send(CHUNKED)?;
        (0..1000).try_for_each(|_| conn.stream().write_all(&piece[..piece.len() - 5]))
    });
    let setup =
        compressing(Http1, &server).listener("routes = [{ path = '/a', redirect.to = '/' }]");
    let (lb, front) = setup.start();
    let (mut large, _) = begin(front, "gzip");
    let mut small = Conn::open(front);
    let compressed = || lb.metric("evenkeel_compression_bytes_total", &[("direction", "in")]);
    let socket = large.stream().try_clone().unwrap();
    let reader = std::thread::spawn(move || std::io::copy(&mut large.reader, &mut std::io::sink()));
    eventually("the body is under way", || compressed() > 1e6);
    let ten_requests = |_| {
        let before = compressed();
        (0..10).for_each(|_| assert_eq!(small.get("/a").status, 308));
        (compressed() - before) as u64
    };
    let mut waits = Vec::from_iter((0..9).map(ten_requests));
    waits.sort_unstable();
    assert!(waits[4] < 20 << 20, "{waits:?}");
    socket.shutdown(std::net::Shutdown::Both).unwrap();
    let _ = reader.join().unwrap();
}

#[test]
#[ignore = "run by make test-system"]
fn the_recipe_works_and_curl_opens_either_coding() {
    let recipe = Recipe::read("compression.md", "Compress responses");
    let _server = TcpServer::start_at(recipe.address(9001), |stream| {
        let mut conn = Conn::new(stream);
        loop {
            conn.read_request()?;
            conn.try_send(response_bytes(200, &[HTML], &text(300_000)))?;
        }
    });
    let lb = recipe.launch().start();
    recipe.run_console(&lb);
    let url = format!("http://{}/", recipe.address(8080));
    for coding in CODINGS {
        for version in ["--http1.0", "--http1.1", "--http2-prior-knowledge"] {
            let mut curl = command(&["curl", "-q", "-sS", "--noproxy", "*", "--compressed"]);
            curl.args([version, "-H", &format!("Accept-Encoding: {coding}"), &url]);
            assert!(run_command(&mut curl).success().stdout.as_bytes() == text(300_000));
        }
        let labels = [("encoding", coding)];
        assert!(lb.metric("evenkeel_compression_responses_total", &labels) >= 3.0);
    }
}
