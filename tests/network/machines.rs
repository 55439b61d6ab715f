//! Two balancers with the real BIRD and keepalived, from the files in `conf`.

use std::time::{Duration, Instant};

use crate::{site::*, support::*};

/// One balancer. Its fields stop in this order.
struct Node {
    /// What claims the address: announce.sh, or keepalived.
    claim: Daemon,
    evenkeel: Evenkeel,
}

trait Setup {
    fn claim(&self, site: &Site, node: usize) -> Daemon;
    /// The balancers that get new connections.
    fn serving(&self, site: &Site) -> Vec<usize>;
    /// Waits until both balancers could serve, and gives one that does.
    fn settled(&self, site: &Site, nodes: &[Node; 2]) -> usize;
}

struct Ecmp {
    _birds: Vec<Daemon>,
    /// For the two balancers, then the router.
    files: Vec<Installed>,
}

impl Ecmp {
    fn new(site: &Site) -> Self {
        let (mut birds, mut files) = (Vec::new(), Vec::new());
        for (netns, local, file) in [
            (&site.balancers[0], BALANCERS[0], "bird.conf"),
            (&site.balancers[1], BALANCERS[1], "bird.conf"),
            (&site.router, ROUTER, "router.conf"),
        ] {
            let node_conf = format!(
                "define SERVICE = {}/32; define LOCAL = {local}; define ROUTER = {ROUTER};\n\
                 define LOCAL_AS = 65001; define ROUTER_AS = 65000;\n\
                 define BALANCERS = 198.51.100.0/24;\n",
                site.service.ip()
            );
            let dir = Installed::new(&format!("ecmp/{file}"), &node_conf);
            birds.push(netns.start(&["bird", "-d", "-c", &dir.path(file), "-s", &dir.path("ctl")]));
            files.push(dir);
        }
        Self {
            _birds: birds,
            files,
        }
    }
}

impl Setup for Ecmp {
    fn claim(&self, site: &Site, node: usize) -> Daemon {
        let socket = format!("BIRD_SOCKET={}", self.files[node].path("ctl"));
        site.balancers[node].start(&["env", &socket, "sh", &conf("ecmp/announce.sh")])
    }

    fn serving(&self, site: &Site) -> Vec<usize> {
        let route = site.router.ip(&format!("route show {}", site.service.ip()));
        (0..2).filter(|&n| route.contains(BALANCERS[n])).collect()
    }

    fn settled(&self, site: &Site, _: &[Node; 2]) -> usize {
        eventually_eq("both routes", vec![0, 1], || self.serving(site));
        eventually_eq("both BFD sessions", 2, || {
            let shown = run(&[
                "birdc",
                "-s",
                &self.files[2].path("ctl"),
                "show bfd sessions",
            ]);
            shown.stdout.matches(" Up ").count()
        });
        0
    }
}

struct Vrrp([Installed; 2]);

impl Vrrp {
    fn new(site: &Site) -> Self {
        let node_conf = format!("$SERVICE={}\n$INTERFACE=eth0\n", site.service.ip());
        Self([(); 2].map(|()| Installed::new("vrrp/keepalived.conf", &node_conf)))
    }
}

impl Setup for Vrrp {
    fn claim(&self, site: &Site, node: usize) -> Daemon {
        let [file, pid, vrrp_pid] =
            ["keepalived.conf", "pid", "vrrp.pid"].map(|f| self.0[node].path(f));
        let program = [
            "keepalived",
            "--dont-fork",
            "--log-console",
            "--no-syslog",
            "--vrrp",
        ];
        site.balancers[node]
            .start(&[&program[..], &["-f", &file, "-p", &pid, "-r", &vrrp_pid]].concat())
    }

    fn serving(&self, site: &Site) -> Vec<usize> {
        let address = format!("{}/32", site.service.ip());
        let holds = |&n: &usize| {
            site.balancers[n]
                .ip("address show dev eth0 up")
                .contains(&address)
        };
        (0..2).filter(holds).collect()
    }

    fn settled(&self, site: &Site, nodes: &[Node; 2]) -> usize {
        wait_for("one master and one standby", || {
            let mut states = nodes.each_ref().map(|node| {
                let log = node.claim.stderr();
                let state = log.rsplit("Entering ").next().unwrap();
                state.split(' ').next().unwrap().to_owned()
            });
            states.sort();
            let serving = self.serving(site);
            (states == ["BACKUP", "MASTER"] && serving.len() == 1).then(|| serving[0])
        })
    }
}

fn exercise(label: &str, site: &Site, setup: &impl Setup, forwarding: &str) {
    let _pings = [0, 1].map(|node| site.handover(node));
    let start = |node| Node {
        evenkeel: site.evenkeel(node, forwarding),
        claim: setup.claim(site, node),
    };
    let mut nodes = [0, 1].map(start);
    let leaves = |node: usize| {
        eventually_eq("the other serves alone", vec![1 - node], || {
            setup.serving(site)
        });
    };
    let restart = |nodes: &mut [Node; 2], node: usize| {
        nodes[node].evenkeel = site.evenkeel(node, forwarding);
        setup.settled(site, nodes)
    };
    let report_gap = |what: &str, attempts: &[Attempt], since: Instant| {
        let last = attempts.iter().rposition(Attempt::suffered);
        let gap = last.map_or(Duration::ZERO, |n| {
            attempts[n].start.saturating_duration_since(since)
        });
        println!("{label}, {forwarding}: {what}: gap {gap:.2?}");
        assert!(
            gap < Duration::from_secs(3) && last != Some(attempts.len() - 1),
            "{what}"
        );
    };

    // A planned stop and the return lose nothing, and clients keep their servers.
    let mut node = setup.settled(site, &nodes);
    let homes = site.homes();
    assert!(homes.iter().any(|home| *home != homes[0]));
    let mut held = site.hold_connections();
    let attempts = site.under_load(|| {
        nodes[node].evenkeel.signal(Signal::TERM);
        nodes[node].evenkeel.wait_for_log("stopping");
        assert_eq!(setup.serving(site), [1 - node]);
        held.drain(..)
            .for_each(|mut stream| assert_echoes(&mut stream));
        assert_eq!(nodes[node].evenkeel.wait_for_exit(), Some(0));
        assert_eq!(site.homes(), homes);
        node = restart(&mut nodes, node);
    });
    let lost: Vec<_> = attempts.iter().filter(|a| a.error.is_some()).collect();
    println!(
        "{label}, {forwarding}: planned stop: lost {} of {}",
        lost.len(),
        attempts.len()
    );
    assert!(lost.is_empty(), "{lost:?}");
    assert_eq!(site.homes(), homes);

    // The kernel would go on forwarding, and a start under another path would make a second table.
    let mut since = Instant::now();
    if forwarding == "proxy" {
        let attempts = site.under_load(|| {
            since = Instant::now();
            nodes[node].evenkeel.signal(Signal::KILL);
            leaves(node);
        });
        report_gap("process killed", &attempts, since);
        node = restart(&mut nodes, node);
    }

    let mut held = site.hold_connections();
    let attempts = site.under_load(|| {
        since = Instant::now();
        site.balancers[node].ip("link set eth0 down");
        nodes[node].evenkeel.signal(Signal::KILL);
        leaves(node);
    });
    report_gap("machine lost", &attempts, since);
    assert_eq!(site.homes(), homes);
    // Its connections end, and do not hang.
    let reset = held.iter_mut().map(|stream| {
        std::io::Write::write_all(stream, b"?").unwrap();
        is_closed(stream)
    });
    assert!(reset.filter(|&reset| reset).count() > 0);
    nodes[1 - node].evenkeel.wait_until_ready();
}

#[test]
#[ignore = "run by make test-system"]
fn ecmp_with_proxies() {
    let site = Site::new("192.0.2.10");
    exercise("ECMP", &site, &Ecmp::new(&site), "proxy");
}

#[test]
#[ignore = "run by make test-system"]
fn ecmp_with_kernel_forwarding() {
    let site = Site::new("192.0.2.10");
    exercise("ECMP", &site, &Ecmp::new(&site), "kernel");
}

#[test]
#[ignore = "run by make test-system"]
fn vrrp_with_proxies() {
    let site = Site::new("198.51.100.10");
    exercise("VRRP", &site, &Vrrp::new(&site), "proxy");
}
