//! The manual's recipes, against mock servers that follow each protocol's specification.

use std::io::{Read, Write};

use super::*;

/// The file under this heading, with one server in place of its own.
fn recipe(heading: &str, server: &TcpServer) -> Launch {
    let manual = include_str!("../../docs/check-recipes.md");
    let (_, section) = manual.split_once(&format!("## {heading}\n")).unwrap();
    let file = section
        .split("```")
        .nth(1)
        .unwrap()
        .strip_prefix("toml")
        .unwrap();
    let line = |line: &str| match line.split(' ').next() {
        Some("servers") => format!("servers = '{server}'\n"),
        Some("port") => format!("port = {}\n", server.address.port()),
        Some("timeout") => "timeout = '1s'\n".into(),
        _ => format!("{line}\n"),
    };
    Launch::new(&file.lines().map(line).collect::<String>())
}

/// For each pair, reads exactly the first and sends the second.
fn following(script: &[(&'static [u8], &'static [u8])]) -> TcpServer {
    let script = script.to_vec();
    TcpServer::start(move |mut stream| {
        for (request, reply) in &script {
            let mut got = vec![0; request.len()];
            stream.read_exact(&mut got)?;
            if got != *request {
                break;
            }
            stream.write_all(reply)?;
        }
        Ok(())
    })
}

#[test]
fn smtp() {
    let hello: (&[u8], &[u8]) = (b"EHLO lb.example.test\r\n", b"250-mail\r\n250 SIZE\r\n");
    let good = following(&[
        (b"", b"220-mail\r\n220 ready\r\n"),
        hello,
        (b"QUIT\r\n", b"221 bye\r\n"),
    ]);
    passes(recipe("SMTP", &good), "every step");
    fails(
        recipe("SMTP", &following(&[(b"", b"421 over 220 clients\r\n")])),
        "step 1: got \"421",
    );
}

#[test]
fn ldap() {
    let bind = b"\x30\x0c\x02\x01\x01\x60\x07\x02\x01\x03\x04\0\x80\0";
    let short = b"\x30\x0c\x02\x01\x01\x61\x07\x0a\x01\0\x04\0\x04\0";
    let long = b"\x30\x84\0\0\0\x10\x02\x01\x01\x61\x84\0\0\0\x07\x0a\x01\0\x04\0\x04\0";
    for success in [&short[..], long] {
        let unbind = b"\x30\x05\x02\x01\x02\x42\0";
        passes(
            recipe("LDAP", &following(&[(bind, success), (unbind, b"")])),
            "every step",
        );
    }
    let unavailable = b"\x30\x0c\x02\x01\x01\x61\x07\x0a\x01\x34\x04\0\x04\0";
    fails(recipe("LDAP", &following(&[(bind, unavailable)])), "step 1");
}

#[test]
fn mqtt() {
    let connect = b"\x10\x0c\0\x04MQTT\x04\x02\0\x3c\0\0";
    passes(
        recipe(
            "MQTT",
            &following(&[(connect, b"\x20\x02\0\0"), (b"\xe0\0", b"")]),
        ),
        "every step",
    );
    fails(
        recipe("MQTT", &following(&[(connect, b"\x20\x02\0\x03")])),
        "step 1",
    );
}

#[test]
fn patroni() {
    let api = |role: &'static str| {
        TcpServer::start(move |stream| {
            let mut conn = Conn::new(stream);
            let status = if conn.read_request()?.target == role {
                200
            } else {
                503
            };
            conn.try_send(response_bytes(status, &[], b"{}"))
        })
    };
    passes(recipe("Patroni", &api("/primary")), "status 200");
    fails(recipe("Patroni", &api("/replica")), "status 503");
}
