use std::path::Path;

use fastrand::Rng;

use crate::{
    config::{self, Route},
    http::{Name, http1::Parser, target},
    route::{Incoming, Router},
};

/// `routes` are inline tables, with commas between them.
pub fn parsed(routes: &str) -> Vec<Route> {
    let text = format!(
        "pools.p.servers = []\n[listeners.l]\nprotocol = 'http'\naddress = '127.0.0.1:80'\n\
         routes = [{routes}]"
    );
    let config = config::parse(&text, Path::new("lb.toml")).unwrap_or_else(|it| panic!("{it}"));
    config.listeners["l"].routes.clone()
}

pub fn router(routes: &str) -> Router {
    Router::new(&parsed(routes))
}

impl Router {
    pub(super) fn by_path(&self, host: Option<&str>, path: &str) -> Option<usize> {
        let connection = Incoming::connection([127, 0, 0, 1].into(), host);
        self.find(&Incoming { path, ..connection })
    }

    /// `head` is a method, a target and any header lines, with `|` before each line.
    pub(super) fn by_request(&self, client: &str, head: &str) -> Option<usize> {
        let (line, headers) = head.split_at(head.find('|').unwrap_or(head.len()));
        let bytes = format!("{line} HTTP/1.1{}\r\n\r\n", headers.replace('|', "\r\n"));
        let parsed = Parser::default().request(bytes.as_bytes(), 1 << 20);
        let (request, _) = parsed.ok().flatten().expect(head);
        let host = request.fields.get(Name::Host);
        self.find(&Incoming {
            client: client.parse().unwrap(),
            host: host.map(|host| str::from_utf8(host).unwrap()),
            path: &target::text(target::split(request.target()).0),
            request: Some(&request),
        })
    }

    #[track_caller]
    pub(super) fn assert_finds(&self, wanted: Option<usize>, heads: &[&str]) {
        for head in heads {
            assert_eq!(self.by_request("127.0.0.1", head), wanted, "{head}");
        }
    }
}

pub fn text(random: &mut Rng, pieces: &[&str], most: usize) -> String {
    let count = random.usize(..=most);
    (0..count)
        .map(|_| pieces[random.usize(..pieces.len())])
        .collect()
}
