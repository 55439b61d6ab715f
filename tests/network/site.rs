//! A client behind a router, whose other network holds two balancers and the servers.

use std::{
    fs,
    io::{self, Read, Write},
    net::{SocketAddr, TcpStream},
    path::Path,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

use tempfile::TempDir;

use crate::{lab::at, support::*};

pub const ROUTER: &str = "198.51.100.1";
pub const BALANCERS: [&str; 2] = ["198.51.100.11", "198.51.100.12"];
const SERVERS: &str = "198.51.100.20";

pub struct Site {
    _mocks: Vec<TcpServer>,
    pub client: Netns,
    pub router: Netns,
    pub balancers: [Netns; 2],
    _servers: Netns,
    pub service: SocketAddr,
}

impl Site {
    pub fn new(service: &str) -> Self {
        let [client, router, first, second, servers] = [(); 5].map(|()| Netns::create());
        router.link("wan", "203.0.113.1/24", &client, "203.0.113.2/24");
        for n in 3..23 {
            client.ip(&format!("address add 203.0.113.{n}/24 dev wan"));
        }
        client.ip("route add default via 203.0.113.1");
        router.sysctl("net.ipv4.ip_forward", "1");
        router.sysctl("net.ipv4.fib_multipath_hash_policy", "1");
        router.ip("link add lan address 02:00:00:00:00:01 up type bridge");
        router.ip(&format!("address add {ROUTER}/24 dev lan"));
        let hosts = [
            (&first, BALANCERS[0]),
            (&second, BALANCERS[1]),
            (&servers, SERVERS),
        ];
        for (n, (host, address)) in hosts.into_iter().enumerate() {
            let there = &host.name;
            router.ip(&format!(
                "link add port{n} type veth peer name eth0 netns {there}"
            ));
            router.ip(&format!("link set port{n} master lan up"));
            host.ip(&format!("address add {address}/24 dev eth0"));
            host.ip("link set eth0 up");
            host.ip(&format!("route add default via {ROUTER}"));
        }
        for balancer in [&first, &second] {
            balancer
                .run(&["sysctl", "-p", &conf("ecmp/sysctl.conf")])
                .success();
            balancer.sysctl("net.ipv4.ip_forward", "1");
            balancer.ip(&format!("address add {service}/32 dev lo"));
        }
        let mock = |n| TcpServer::named_at(&format!("s{n}"), at(&format!("{SERVERS}:900{n}")));
        Self {
            _mocks: servers.enter(|| (1..=3).map(mock).collect()),
            client,
            router,
            balancers: [first, second],
            _servers: servers,
            service: at(&format!("{service}:80")),
        }
    }

    /// The two list their servers in different orders.
    pub fn evenkeel(&self, node: usize, forwarding: &str) -> Evenkeel {
        let servers = [[1, 2, 3], [3, 1, 2]][node].map(|n| format!("{SERVERS}:900{n}"));
        let example: toml::Table = read_text(conf("ecmp/evenkeel.toml")).parse().unwrap();
        let stop_delay = &example["stop_delay"];
        let file = format!(
            r#"
            stop_delay = {stop_delay}
            admin.address = "127.0.0.1:9190"
            listeners.web = {{ protocol = "tcp", address = "{}", pool = "p", forwarding = "{forwarding}" }}
            pools.p = {{ servers = {servers:?}, strategy = "hash", check.initial = "healthy" }}
            "#,
            self.service
        );
        Launch::new(&file)
            .wrapper(&self.balancers[node].wrapper())
            .start()
    }

    /// What evenkeel-handover.service does.
    pub fn handover(&self, node: usize) -> Daemon {
        let (netns, peer) = (&self.balancers[node], BALANCERS[1 - node]);
        let defines = [
            format!("service={}", self.service.ip()),
            format!("peer={peer}"),
        ];
        let file = conf("ecmp/handover.nft");
        netns
            .run(&["nft", "-D", &defines[0], "-D", &defines[1], "-f", &file])
            .success();
        netns.start(&["ping", "-q", "-n", "-i", "0.5", peer])
    }

    /// The server that each of twenty clients gets.
    pub fn homes(&self) -> Vec<String> {
        let home = |n| read_name(&mut connect_from(&format!("203.0.113.{n}"), self.service));
        self.client
            .enter(|| (3..23).map(|n| home(n).unwrap()).collect())
    }

    /// Enough open connections that ECMP gives some to each balancer.
    pub fn hold_connections(&self) -> Vec<TcpStream> {
        let open = |_| crate::lab::open(self.service).unwrap().0;
        self.client.enter(|| (0..30).map(open).collect())
    }

    /// Starts a connection every 20 ms while `work` runs, whether or not earlier ones have ended.
    pub fn under_load(&self, work: impl FnOnce()) -> Vec<Attempt> {
        let (done, service) = (&AtomicBool::new(false), self.service);
        let load = || {
            let mut threads = Vec::new();
            while !done.load(Relaxed) && threads.len() < 3000 {
                threads.push(thread::spawn(move || Attempt::run(service)));
                thread::sleep(ms(20));
            }
            threads.into_iter().map(|t| t.join().unwrap()).collect()
        };
        thread::scope(|scope| {
            let load = scope.spawn(|| self.client.enter(load));
            thread::sleep(ms(300));
            work();
            thread::sleep(ms(500));
            done.store(true, Relaxed);
            load.join().unwrap()
        })
    }
}

#[derive(Debug)]
pub struct Attempt {
    pub start: Instant,
    pub connecting: Duration,
    pub error: Option<io::Error>,
}

impl Attempt {
    /// It lasts long enough that several are open whenever the address moves.
    fn run(service: SocketAddr) -> Self {
        let (start, patience) = (Instant::now(), Duration::from_secs(4));
        let stream = TcpStream::connect_timeout(&service, patience);
        let connecting = start.elapsed();
        let talk = |mut stream: TcpStream| {
            stream.set_read_timeout(Some(patience))?;
            read_name(&mut stream)?;
            thread::sleep(ms(100));
            stream.write_all(b"ping")?;
            stream.read_exact(&mut [0; 4])
        };
        Self {
            start,
            connecting,
            error: stream.and_then(talk).err(),
        }
    }

    /// A SYN that had to be sent again counts as part of a gap.
    pub fn suffered(&self) -> bool {
        self.error.is_some() || self.connecting >= Duration::from_secs(1)
    }
}

pub fn conf(name: &str) -> String {
    format!("{}/conf/{name}", env!("CARGO_MANIFEST_DIR"))
}

/// A folder with one of the files in `conf`, unchanged, beside its node.conf.
pub struct Installed(TempDir);

impl Installed {
    pub fn new(file: &str, node_conf: &str) -> Self {
        let dir = temp_dir();
        let name = Path::new(file).file_name().unwrap();
        fs::copy(conf(file), dir.path().join(name)).unwrap();
        fs::write(dir.path().join("node.conf"), node_conf).unwrap();
        Self(dir)
    }

    pub fn path(&self, name: &str) -> String {
        self.0.path().join(name).to_str().unwrap().into()
    }
}
