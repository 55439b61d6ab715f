//! Which new pools take over a former one's state.

use super::*;

const THREE: &str = "servers = ['127.0.0.1:80', '127.0.0.2:80', '127.0.0.3:80']";

fn drain(rig: &Fixture, pool: &str, host: u8) {
    let edit = Edit {
        drained: Some(true),
        ..Edit::default()
    };
    let server = format!("{}:80", ip(host));
    rig.pools.edit(pool, &server, edit, rig.now).unwrap();
}

#[test]
fn a_renamed_pool_keeps_its_state_in_a_reload_and_in_an_upgrade() {
    let keys = format!("{THREE}\nbreaker.consecutive_failures = 1");
    for change in [Fixture::reload, Fixture::upgrade] {
        let mut rig = Fixture::new();
        rig.reload(&[("old", &keys)]);
        rig.add("old", 4);
        rig.down.insert(1);
        rig.wait(2);
        drain(&rig, "old", 2);
        let lease = rig.leases("old").find(|it| host(it.server()) == 3);
        lease.unwrap().failed(rig.now);
        change(&mut rig, &[("new", &keys)]);
        assert_eq!(rig.reached("new"), [4].into());
    }
}

#[test]
fn its_connections_go_on_and_its_former_self_serves_until_the_workers_know() {
    let mut rig = Fixture::new();
    rig.reload(&[("old", THREE)]);
    rig.wait(2);
    let mut late_requests = rig.leases("old");
    let open = late_requests.next().unwrap();
    rig.reload(&[("new", THREE)]);
    assert_eq!(open.server().cut_at(), None);
    assert_eq!(late_requests.count(), 23);
    let status = rig.pool("new").server_status(&open.server().name, rig.now);
    assert_eq!(status.unwrap().active, 1);
}

#[test]
fn pools_of_the_same_servers_are_told_apart_by_their_listeners() {
    let mut rig = Fixture::new();
    rig.reload(&[("a", THREE), ("b", THREE)]);
    rig.wait(2);
    drain(&rig, "a", 1);
    rig.reload(&[("z", THREE), ("y", THREE)]);
    assert_eq!(rig.reached("z"), [2, 3].into());
    assert_eq!(rig.reached("y"), [1, 2, 3].into());
}

#[test]
fn a_rename_may_come_with_any_other_edit() {
    let rechecked = format!("{THREE}\ncheck.path = '/other'");
    let grown = "servers = ['127.0.0.1:80', '127.0.0.2:80', '127.0.0.7:80', '127.0.0.8:80', '127.0.0.9:80']";
    for change in [Fixture::reload, Fixture::upgrade] {
        for (keys, reached) in [
            (&*rechecked, &[2, 3][..]),
            (grown, &[2]),
            ("servers = ['127.0.0.9:80']", &[2, 3]),
            ("servers = ['web.test:80']", &[2, 3]),
        ] {
            let mut rig = Fixture::new();
            rig.reload(&[("old", THREE)]);
            rig.wait(2);
            drain(&rig, "old", 1);
            change(&mut rig, &[("new", keys)]);
            assert!(rig.reached("new").iter().eq(reached), "{keys}");
        }
    }
}

#[test]
fn a_pool_of_mostly_other_servers_behind_another_listener_is_a_new_one() {
    let others = "servers = ['127.0.0.1:80', '127.0.0.8:80', '127.0.0.9:80']";
    let (mut rig, kept) = (Fixture::new(), ("kept", "servers = ['127.0.0.7:80']"));
    rig.reload(&[("old", THREE), kept]);
    rig.add("old", 4);
    rig.wait(2);
    rig.reload(&[kept, ("new", others)]);
    assert_eq!(rig.reached("new"), [1].into());
}

#[test]
fn pools_that_swap_their_servers_know_their_health() {
    let (mut rig, other) = (Fixture::new(), "servers = ['web.test:80']");
    rig.reload(&[("a", THREE), ("b", other)]);
    rig.resolve(&[8, 9].into());
    rig.down.extend([1, 9]);
    rig.wait(2);
    rig.reload(&[("a", other), ("b", THREE)]);
    assert_eq!(
        [rig.reached("a"), rig.reached("b")],
        [[8].into(), [2, 3].into()]
    );
}
