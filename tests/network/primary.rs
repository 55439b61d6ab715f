//! One primary, with the kernel forwarding.

use std::io::ErrorKind::ConnectionRefused;

use crate::{lab::*, role_server::*, support::*};

#[test]
#[ignore = "run by make test-system"]
fn a_takeover_moves_the_rules_and_resets_the_former_primarys_flows() {
    let lab = Lab::new();
    let _servers = [lab.tcp("a", "10.2.0.2:90"), lab.tcp("b", "10.2.0.3:90")];
    let [a, b] = [("10.2.0.2:91", PRIMARY), ("10.2.0.3:91", REPLICA)].map(|(address, role)| {
        lab.servers
            .enter(|| RoleServer::start_at(at(address), role))
    });
    let entry = |it: &RoleServer| {
        format!(
            "{{ address = '{}:90', check_port = 91 }}",
            it.server.address.ip()
        )
    };
    let pool = format!("servers = [{}, {}]\n{PRIMARY_CHECK}", entry(&a), entry(&b));
    let lb = lab.start(&config("tcp", "", &pool));
    assert_eq!(lab.shares(4), "a=4");
    let (mut open, _) = lab.open(FRONT);
    lb.upgrade();
    assert_echoes(&mut open);

    a.set(DOWN);
    b.set(PRIMARY);
    assert_reset(&mut open);
    eventually_eq("the new primary", "b=4".into(), || lab.shares(4));
    a.set(PRIMARY);
    b.set(REPLICA);
    eventually_eq("nobody", Err(ConnectionRefused), || lab.name(FRONT));
    a.set(REPLICA);
    eventually("it is seen as a replica", || {
        !lb.server("p", "10.2.0.2:90")["reason"]
            .to_string()
            .contains("stale")
    });
    a.set(PRIMARY);
    eventually_eq("the first again", "a=4".into(), || lab.shares(4));
}
