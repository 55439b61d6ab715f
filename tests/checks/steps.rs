//! The `steps` of `tcp` and `tls` checks.

use std::io::Write;

use super::*;

fn steps(server: &TcpServer, timing: &str, steps: &str) -> Launch {
    one(
        "tcp",
        server,
        &[timing, &format!("check.steps = [{steps}]")],
    )
}

#[test]
fn each_expect_reads_on_from_the_last_match() {
    let echo = TcpServer::echo();
    let conversation = "{ send = 'one two' }, { expect = 'one' }, { expect_regex = '^ t.o' },
        { send_hex = 'ff00', expect_regex = '^\\xff' }, { expect_hex = '00' }";
    passes(steps(&echo, PATIENT, conversation), "every step matches");
    assert_eq!(echo.accepted(), 1);
    let twice = "{ send = 'one two', expect = 'one' }, { expect = 'one' }";
    fails(
        steps(&echo, HASTY, twice),
        r#"step 2: got " two", wanted "one""#,
    );
    let silent = "{ send = 'a', expect = 'a' }, { expect_regex = 'b+' }";
    fails(
        steps(&echo, HASTY, silent),
        r#"step 2: nothing in 300ms, wanted a match of "b+""#,
    );
}

#[test]
fn a_close_or_a_flood_fails_the_step_at_once() {
    let closing = TcpServer::start(|mut stream| stream.write_all(b"hi"));
    fails(
        steps(&closing, PATIENT, "{ expect = 'hi' }, { expect = 'x' }"),
        "step 2: closed",
    );
    let flooding = TcpServer::start(|mut stream| stream.write_all(&[b'a'; 1 << 20]));
    fails(
        steps(&flooding, PATIENT, "{ expect_regex = 'b' }"),
        "step 1: 64 KiB came without",
    );
}

#[test]
fn a_tls_check_takes_its_steps_after_the_handshake() {
    let tls = Cert::self_signed(&["app.test"]).server_config(&[], None);
    let server = TcpServer::start(move |stream| echo(tls_accept(&tls, stream)?));
    let keys = "check.type = 'tls'\ncheck.steps = [{ send = 'a', expect_regex = '^a' }]";
    passes(one("tcp", &server, &[PATIENT, keys]), "every step matches");
}
