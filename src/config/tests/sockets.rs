//! Servers on Unix sockets.

use super::*;

#[test]
fn a_sockets_address_prints_as_it_reads() {
    let longest = format!("unix:/{}", "a".repeat(106));
    for (text, printed) in [
        ("unix:/run/a b@c:1%d", "unix:/run/a b@c:1%d"),
        ("unix:///run/a", "unix:/run/a"),
        (&longest, &longest),
    ] {
        let address: ServerAddress = text.parse().unwrap();
        assert!(matches!(address, ServerAddress::Unix(_)));
        assert_eq!(address.to_string(), printed);
    }
    let host = ServerAddress::Name("unix".into(), Some(80));
    assert_eq!("unix:80".parse(), Ok(host));
}

#[test]
fn what_cannot_work_with_a_socket_is_refused_with_its_cause() {
    let refuses = |text: String, cause: &str| {
        let error = read(&text).expect_err(&text).to_string();
        assert!(error.contains(cause), "{error}");
    };
    for (address, cause) in [
        ("unix:app.sock", "must be absolute"),
        ("unix:", "must be absolute"),
        ("unix:@app", "abstract socket"),
        ("unix:/run/", "a folder"),
        ("unix:/a\\u0000b", "control characters"),
        (&format!("unix:/{}", "a".repeat(107)), "this one has 108"),
        ("/run/a", "write \"unix:/run/a\""),
        ("unix@/run/a", "starts with `unix:`"),
    ] {
        refuses(file("tcp", "", &format!("servers = \"{address}\"")), cause);
    }
    for (protocol, listener, pool, cause) in [
        ("udp", "", "", "cannot work for UDP"),
        ("tcp", "forwarding = 'kernel'", "", "kernel forwarding"),
        ("tcp", "", "check.type = 'syn'", "a syn check cannot"),
        ("tcp", "", "check.type = 'ping'", "a ping check cannot"),
        ("tcp", "", "check.port = 1", "does not apply"),
        ("tcp", "", "check.source = '::1'", "does not apply"),
    ] {
        let pool = format!("servers = 'unix:/a'\n{pool}");
        refuses(file(protocol, listener, &pool), cause);
    }
    let own_port = "servers = { address = 'unix:/a', check_port = 1 }";
    refuses(file("tcp", "", own_port), "has no ports");
    sound(&file(
        "tcp",
        "",
        "servers = ['unix:/a', 'a:1']\ncheck.port = 2",
    ));
}
