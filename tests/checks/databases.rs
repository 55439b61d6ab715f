//! Database and DNS checks against servers that misbehave, and their passwords.

use std::io::{Read, Write};

use super::*;

const POSTGRES: &str = "check.type = 'postgres'\ncheck.user = 'a'";
const MYSQL: &str = "check.type = 'mysql'\ncheck.user = 'a'";
const REDIS: &str = "check.type = 'redis'";
const DNS: &str = "check.type = 'dns'\ncheck.name = 'app.test'";

const POSTGRES_SESSION: &[u8] =
    b"R\0\0\0\x08\0\0\0\0Z\0\0\0\x05ID\0\0\0\x0b\0\x01\0\0\0\x011Z\0\0\0\x05I";
const REDIS_SESSION: &[u8] = b"$13\r\nrole:master\r\n\r\n+PONG\r\n";

/// A greeting, a login that succeeds, and a result of one cell.
fn mysql_session() -> Vec<u8> {
    let greeting = [
        &b"\x0a9\0\0\0\0\x0012345678\0\xff\xf7"[..],
        &[0; 16],
        b"123456789012\0mysql_native_password\0",
    ]
    .concat();
    let end = b"\xfe\0\0\0\0";
    let packets: [(u8, &[u8]); 7] = [
        (0, &greeting),
        (2, &[0; 7]),
        (1, &[1]),
        (2, b"column"),
        (3, end),
        (4, b"\x011"),
        (5, end),
    ];
    let frame =
        |(number, payload): (u8, &[u8])| [&[payload.len() as u8, 0, 0, number], payload].concat();
    packets.map(frame).concat()
}

/// Sends `bytes`, then `filler` up to 16 MB, and then closes.
fn sending(bytes: &[u8], filler: &[u8]) -> TcpServer {
    let (bytes, filler) = (bytes.to_vec(), filler.repeat(16_000 / filler.len().max(1)));
    TcpServer::start(move |mut stream| {
        stream.write_all(&bytes)?;
        (0..1000).try_for_each(|_| stream.write_all(&filler))?;
        stream.shutdown(std::net::Shutdown::Write)?;
        stream.read_to_end(&mut Vec::new()).map(drop)
    })
}

#[test]
fn an_endless_or_huge_reply_fails_the_probe() {
    let mysql = mysql_session();
    for (keys, start, filler) in [
        (POSTGRES, &b"R\xff\xff\xff\xff"[..], &b""[..]),
        (
            POSTGRES,
            b"",
            b"S\0\0\0\x28aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa\0b\0",
        ),
        (MYSQL, b"\xff\xff\xff\0", b""),
        (
            MYSQL,
            &mysql[..mysql.len() - 9],
            b"\x10\0\0\0aaaaaaaaaaaaaaaa",
        ),
        (REDIS, b"$99999999999\r\n", b""),
    ] {
        fails(
            one("tcp", &sending(start, filler), &[PATIENT, keys]),
            "longer than 1 MiB",
        );
    }
    fails(
        one("tcp", &sending(b"+", b"a"), &[PATIENT, REDIS]),
        "not Redis's",
    );
}

#[test]
fn another_protocol_is_named_as_such() {
    let server = sending(b"HTTP/1.1 400 Bad Request\r\n\r\n", b"");
    for (keys, reason) in [
        (POSTGRES, "not PostgreSQL's"),
        (MYSQL, "not MySQL's: \"HTTP\""),
        (REDIS, "not Redis's: \"HTTP/1.1"),
    ] {
        fails(one("tcp", &server, &[PATIENT, keys]), reason);
    }
}

#[test]
fn a_damaged_session_always_ends_in_a_verdict() {
    let mut random = fastrand::Rng::with_seed(14);
    for (keys, session) in [
        (POSTGRES, POSTGRES_SESSION.into()),
        (MYSQL, mysql_session()),
        (REDIS, REDIS_SESSION.into()),
    ] {
        passes(
            one("tcp", &sending(&session, b""), &[PATIENT, keys]),
            " pass ",
        );
        let damaged = Vec::from_iter((0..150).map(|_| {
            let mut bytes = session.clone();
            for _ in 0..random.usize(1..4) {
                let values = [0, 1, 0xfb, 0xfe, 0xff, random.u8(..)];
                bytes[random.usize(..session.len())] = values[random.usize(..values.len())];
            }
            bytes
        }));
        let next = std::sync::Mutex::new(damaged.into_iter());
        let server = TcpServer::start(move |mut stream| {
            let bytes = next.lock().unwrap().next().unwrap();
            stream.write_all(&bytes)?;
            stream.shutdown(std::net::Shutdown::Write)?;
            stream.read_to_end(&mut Vec::new()).map(drop)
        });
        let entries: String = (0..150)
            .map(|n| format!("{{ name = 's{n}', address = '{server}' }},"))
            .collect();
        let config = config("tcp", free_address(), &[], &[PATIENT, keys].join("\n"));
        let output = Launch::new(&config.replace("[]", &format!("[{entries}]")))
            .cli(&["probe"])
            .exits(1);
        assert_eq!(output.stdout.lines().count(), 151);
        assert!(
            !output.text().contains("panic") && !output.text().contains(" in 20s"),
            "{output:?}"
        );
    }
}

#[test]
fn a_password_that_cannot_be_read_stops_the_load() {
    for (key, reason) in [
        ("check.password_file = 'missing'", "missing"),
        ("check.password_file = 'empty'", "1 to 4096 bytes"),
        ("check.password_env = 'EVENKEEL_NOT_SET'", "is not set"),
    ] {
        let launch = one("tcp", &free_address(), &[REDIS, key]).file("empty", "\n");
        let text = launch.cli(&["validate"]).exits(2).text();
        assert!(
            text.contains("pools.p.check.password_") && text.contains(reason),
            "{text}"
        );
    }
}

#[test]
fn a_dns_reply_must_be_a_response_to_the_query() {
    fails(
        one("udp", &UdpServer::echo(), &[HASTY, DNS]),
        "not a response to the query",
    );
    fails(one("udp", &UdpServer::named("?"), &[HASTY, DNS]), "not DNS");
    fails(
        one("udp", &free_address(), &[PATIENT, DNS]),
        "port unreachable",
    );
    let refusing = UdpServer::start(|socket, query, peer| {
        socket.send_to(b"noise", peer)?;
        socket.send_to(&[&query[..2], &[0x81, 0x05], &[0; 8]].concat(), peer)
    });
    fails(
        one("udp", &refusing, &[PATIENT, DNS]),
        "REFUSED for app.test. A",
    );
}

fn postgres_error(fields: &[u8]) -> Vec<u8> {
    [
        b"E",
        &(fields.len() as u32 + 5).to_be_bytes()[..],
        fields,
        b"\0",
    ]
    .concat()
}

#[test]
fn a_password_that_the_server_repeats_is_hidden() {
    let password = "hunter\"2\\ wörd";
    // The longer ones put the password where a quotation or a message is cut.
    for padding in [0, 40, 221, 233] {
        let text = format!("{}{password} is wrong", "x".repeat(padding));
        let length = (text.len() as u32 + 3).to_le_bytes();
        let mysql = [&length[..], &[0xff, 1, 0], text.as_bytes()].concat();
        for (keys, reply, is_shown) in [
            (
                POSTGRES,
                postgres_error(format!("M{text}\0").as_bytes()),
                true,
            ),
            (MYSQL, mysql, padding < 233),
            (REDIS, format!("-{text}\r\n").into(), true),
            (REDIS, format!("?{text}\r\n").into(), padding <= 40),
        ] {
            let server = sending(&reply, b"");
            let launch = one(
                "tcp",
                &server,
                &[PATIENT, keys, "check.password_file = 'pw'"],
            );
            let output = launch.file("pw", password).cli(&["probe"]).exits(1).text();
            assert!(
                !output.contains("hunt") && !output.contains("rd is"),
                "{output}"
            );
            assert_eq!(output.contains("[hidden]"), is_shown, "{output}");
        }
    }
}

#[test]
fn mysql_probes_get_past_connections_that_stay_silent() {
    let accepted = std::sync::atomic::AtomicUsize::new(0);
    let server = TcpServer::start(move |mut stream| {
        if accepted.fetch_add(1, std::sync::atomic::Ordering::Relaxed) >= 2 {
            stream.write_all(&mysql_session())?;
        }
        stream.read_to_end(&mut Vec::new()).map(drop)
    });
    let lb = one("tcp", &server, &[MYSQL, HASTY, "check.interval = '10ms'"]).start_alive();
    eventually("a probe passes", || results(&lb, &server, "pass") > 0.0);
    assert!(results(&lb, &server, "fail") >= 2.0);
}

#[test]
fn an_error_with_no_text_still_gives_a_reason() {
    for (keys, reply) in [
        (POSTGRES, postgres_error(b"")),
        (POSTGRES, postgres_error(b"S\0M\0")),
        (REDIS, b"-\r\n-\r\n".into()),
    ] {
        fails(
            one("tcp", &sending(&reply, b""), &[PATIENT, keys]),
            "an error with no text",
        );
    }
}
