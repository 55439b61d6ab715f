//! HAProxy on a file, and evenkeel on its import, in front of the same servers.

use std::{
    collections::BTreeSet,
    io::{self, Read, Write},
    net::SocketAddr,
};

use crate::{
    import, launch,
    servers::{Mock, test_headers},
    support::*,
};

/// In a file, `127.0.0.1:8001` and up are its own addresses, and ports 9001 and up the servers'.
pub struct Pair {
    /// HAProxy's addresses, and evenkeel's.
    fronts: [[SocketAddr; 3]; 2],
    files: String,
    _haproxy: Daemon,
    _evenkeel: Evenkeel,
}

#[derive(Clone, Debug)]
pub struct Ask {
    pub front: usize,
    pub source: &'static str,
    /// The name to ask for over TLS.
    pub sni: Option<&'static str>,
    pub method: &'static str,
    pub host: &'static str,
    pub target: String,
    pub headers: Vec<(&'static str, &'static str)>,
}

/// What a client sees, but for the text of an error page.
#[derive(Debug, Default, PartialEq)]
pub struct Seen {
    /// A server's name, another status than 200, or "closed".
    pub who: String,
    pub location: Option<String>,
    pub body: String,
    pub headers: Vec<String>,
}

impl Ask {
    pub fn at(front: usize) -> Self {
        Self {
            front,
            source: "127.0.0.1",
            sni: None,
            method: "GET",
            host: "example.test",
            target: "/".into(),
            headers: Vec::new(),
        }
    }

    pub fn response(&self, address: SocketAddr) -> io::Result<Response> {
        let stream = try_connect_from(self.source, address)?;
        match self.sni {
            Some(name) => self.exchange(trusting_client().handshake(stream, name)?),
            None => self.exchange(stream),
        }
    }

    fn exchange(&self, stream: impl Read + Write) -> io::Result<Response> {
        let headers = [&[("Host", self.host)], &self.headers[..]].concat();
        Conn::new(stream).try_request(self.method, &self.target, &headers, b"")
    }

    fn seen(&self, address: SocketAddr) -> Seen {
        let Ok(response) = self.response(address) else {
            return Seen {
                who: "closed".into(),
                ..Seen::default()
            };
        };
        let is_served = response.header("x-server").is_some();
        let has_own_body =
            response.status == 200 && response.header("content-type") == Some("text/plain");
        Seen {
            who: response
                .header("x-server")
                .map_or(response.status.to_string(), String::from),
            location: response.header("location").map(String::from),
            body: if is_served || has_own_body {
                response.text()
            } else {
                String::new()
            },
            headers: if is_served {
                test_headers(&response)
            } else {
                Vec::new()
            },
        }
    }
}

impl Pair {
    #[track_caller]
    pub fn start(text: &str, servers: &[Mock]) -> Self {
        let fronts = [(); 2].map(|()| [(); 3].map(|()| free_address()));
        let [theirs, ours] = fronts.map(|fronts| {
            let ports = regex::Regex::new(r"\b([89])00([1-4])\b").unwrap();
            let fill = |found: &regex::Captures| {
                let at = found[2].parse::<usize>().unwrap() - 1;
                (if &found[1] == "8" {
                    fronts[at]
                } else {
                    servers[at].tcp.address
                })
                .port()
                .to_string()
            };
            ports.replace_all(text, fill).into_owned()
        });
        let imported = import(ours);
        let files = format!("{text}\n{}", imported.stdout);
        assert_eq!(imported.code, Some(0), "{files}\n{}", imported.stderr);
        let launch =
            launch(&format!("workers = 1\n{}", imported.stdout)).file("haproxy.cfg", theirs);
        let checked = launch.cli(&["validate", "--strict"]);
        assert_eq!(checked.code, Some(0), "{files}\n{}", checked.stderr);
        let mut haproxy = Daemon::spawn(
            command(&["haproxy", "-db", "-f", "haproxy.cfg"]).current_dir(launch.path("")),
        );
        eventually("HAProxy listens", || {
            assert!(haproxy.status().is_none(), "{text}\n{}", haproxy.stderr());
            try_connect(fronts[0][0]).is_ok()
        });
        Self {
            fronts,
            files,
            _haproxy: haproxy,
            _evenkeel: launch.start_alive(),
        }
    }

    pub fn addresses(&self, front: usize) -> [SocketAddr; 2] {
        self.fronts.map(|fronts| fronts[front - 1])
    }

    /// What both give.
    #[track_caller]
    pub fn same(&self, ask: &Ask) -> Seen {
        let [theirs, ours] = self.addresses(ask.front).map(|address| ask.seen(address));
        assert_eq!(
            ours, theirs,
            "evenkeel, then HAProxy, for {ask:?}\n{}",
            self.files
        );
        ours
    }

    /// Asks both for every mix of the hosts, targets and sources, and returns all who responded.
    #[track_caller]
    pub fn same_for(&self, ask: &Ask, hosts: &[&'static str], targets: &[&str]) -> String {
        let mut all = BTreeSet::new();
        for source in ["127.0.0.1", "127.0.1.1"] {
            for (&host, &target) in hosts
                .iter()
                .flat_map(|host| targets.iter().map(move |target| (host, target)))
            {
                all.insert(
                    self.same(&Ask {
                        source,
                        host,
                        target: target.into(),
                        ..ask.clone()
                    })
                    .who,
                );
            }
        }
        Vec::from_iter(all).join(" ")
    }

    /// Waits until, at both, just these respond to a run of requests.
    #[track_caller]
    pub fn settles(&self, ask: &Ask, wanted: &str) {
        self.settles_by(ask.front, wanted, |address| ask.seen(address).who);
    }

    #[track_caller]
    pub fn settles_by(&self, front: usize, wanted: &str, who: impl Fn(SocketAddr) -> String) {
        for (address, name) in self
            .addresses(front)
            .into_iter()
            .zip(["HAProxy", "evenkeel"])
        {
            eventually_eq(name, wanted.to_owned(), || {
                Vec::from_iter(BTreeSet::from_iter((0..6).map(|_| who(address)))).join(" ")
            });
        }
    }
}
