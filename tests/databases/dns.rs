//! The `dns` check against dnsmasq.

use super::*;

#[test]
#[ignore = "run by make test-system"]
fn dnsmasq_must_give_the_record_over_the_pools_transport() {
    let at = free_address();
    let fixed = "dnsmasq --keep-in-foreground --log-facility=- --pid-file= --no-resolv --no-hosts \
        --conf-file=/dev/null --bind-interfaces --listen-address=127.0.0.1 --local=/test/ \
        --host-record=app.test,127.0.0.7 --cname=alias.test,app.test";
    let mut words = Vec::from_iter(fixed.split_whitespace().map(String::from));
    words.push(format!("--port={}", at.port()));
    // Too long for one datagram.
    words.push(format!(
        "--txt-record=big.test,{0},{0},{0}",
        "x".repeat(250)
    ));
    let mut server = Daemon::start(&Vec::from_iter(words.iter().map(String::as_str)));
    wait_for_port(at);

    for protocol in ["udp", "tcp"] {
        for (keys, code, reason) in [
            ("name = 'app.test'", 0, "NOERROR with A record"),
            ("name = 'Alias.test.'", 0, "NOERROR with A record"),
            (
                "name = 'big.test', record = 'txt'",
                0,
                "NOERROR with TXT record",
            ),
            (
                "name = 'app.test', record = 'AAAA'",
                1,
                "no AAAA record for app.test.",
            ),
            ("name = 'gone.test'", 1, "NXDOMAIN for gone.test. A"),
            ("name = 'elsewhere.example'", 1, "REFUSED for"),
        ] {
            let config = format!(
                "listeners.dns = {{ protocol = '{protocol}', address = '{}', pool = 'p' }}
                pools.p = {{ servers = '{at}', check = {{ type = 'dns', timeout = '20s', {keys} }} }}",
                free_address()
            );
            probe(Launch::new(&config), code, reason);
        }
    }
    let (keys, before) = (["type = 'dns'\nname = 'app.test'"], server.stderr());
    probe_often(at, &keys, "pass", 200);
    assert_eq!(server.stderr(), before);
    fails_while_frozen(&mut server, at, &keys, "no DNS response over TCP in 300ms");
}
