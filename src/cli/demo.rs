//! `evenkeel demo`: three built-in servers, one of which fails in turns, and a light client.

use std::{
    collections::BTreeMap,
    convert::Infallible,
    io::{self, BufRead, BufReader, Write},
    net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream},
    path::Path,
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use bytes::Bytes;
use http::{Response, StatusCode};
use http_body_util::Full;
use hyper::{server::conn::http1, service::service_fn};
use hyper_util::rt::TokioIo;

use super::{
    command::{block_on, print},
    failure::Failure,
    run::serve,
};
use crate::{config, runtime::Source};

const NAMES: [&str; 3] = ["amber", "birch", "cedar"];
const FAILING: &str = "cedar";
/// Seconds that it works, and then fails.
const UP: u64 = 10;
const DOWN: u64 = 8;

pub fn run(listen: SocketAddr, admin: SocketAddr) -> Result<(), Failure> {
    let mut servers = String::new();
    for name in NAMES {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
        servers += &format!(
            "{{ name = \"{name}\", address = \"{}\" }},",
            listener.local_addr()?
        );
        thread::Builder::new()
            .name(name.into())
            .spawn(move || block_on(answer(name, listener)))?;
    }
    let text = format!(
        r#"
        admin.address = "{admin}"
        drain_timeout = "2s"
        listeners.web = {{ protocol = "http", address = "{listen}", pool = "web", debug_headers = true }}
        [pools.web]
        servers = [{servers}]
        retry_status = 503
        check = {{ path = "/healthz", initial = "first_probe", interval = "1s", healthy_threshold = 2, unhealthy_threshold = 2 }}
        breaker = {{ consecutive_failures = 3, open_duration = "10s" }}
        "#
    );
    let config = Arc::new(config::parse(&text, Path::new("demo.toml"))?);
    let started = || {
        let _ = print(format_args!(
            "\nThree servers are behind http://{listen}/. {FAILING} works for {UP}s, then fails for {DOWN}s.\n\n  \
             Open   http://{admin}/\n  \
             Try    curl -i http://{listen}/\n         \
             curl -s http://{admin}/metrics | grep server_health\n         \
             evenkeel status --watch\n         \
             evenkeel drain web amber\n\n\
             Ctrl-C stops it.\n\n"
        ));
        thread::spawn(move || browse(listen, admin));
    };
    serve(|| Ok((Source::Demo(config.clone()), config)), started)
}

async fn answer(name: &'static str, listener: TcpListener) -> io::Result<()> {
    listener.set_nonblocking(true)?;
    let (listener, began) = (tokio::net::TcpListener::from_std(listener)?, Instant::now());
    let service = service_fn(move |_| async move {
        let failing = name == FAILING && began.elapsed().as_secs() % (UP + DOWN) >= UP;
        let text = if failing {
            format!("{name} is failing\n")
        } else {
            format!("Hello from {name}\n")
        };
        let mut response = Response::new(Full::new(Bytes::from(text)));
        if failing {
            *response.status_mut() = StatusCode::SERVICE_UNAVAILABLE;
        }
        Ok::<_, Infallible>(response)
    });
    loop {
        match listener.accept().await {
            Ok((stream, _)) => drop(tokio::spawn(
                http1::Builder::new().serve_connection(TokioIo::new(stream), service),
            )),
            Err(_) => tokio::time::sleep(Duration::from_millis(100)).await,
        }
    }
}

/// Sends six requests a second, and says which server responded and what the metrics hold.
fn browse(listen: SocketAddr, admin: SocketAddr) {
    while !get(admin, "/readyz")
        .first()
        .is_some_and(|status| status.contains(" 200 "))
    {
        thread::sleep(Duration::from_millis(200));
    }
    loop {
        let mut answers = BTreeMap::from(NAMES.map(|name| (name, 0)));
        for _ in 0..12 {
            let body = get(listen, "/").pop().unwrap_or_default();
            let name = NAMES
                .into_iter()
                .find(|name| body.strip_prefix("Hello from ") == Some(name));
            *answers.entry(name.unwrap_or("failed")).or_default() += 1;
            thread::sleep(Duration::from_secs(1) / 6);
        }
        let answers: Vec<_> = answers
            .iter()
            .map(|(name, count)| format!("{name} {count:2}"))
            .collect();
        let is_its_state = |line: &String| {
            line.starts_with("evenkeel_server_health{")
                && line.contains(FAILING)
                && line.ends_with(" 1")
        };
        let metric = get(admin, "/metrics")
            .into_iter()
            .find(is_its_state)
            .unwrap_or_default();
        let _ = print(format_args!(
            "answers: {}    {metric}\n",
            answers.join("  ")
        ));
    }
}

/// A response's lines, or as many as came.
fn get(address: SocketAddr, path: &str) -> Vec<String> {
    let ask = || {
        let mut stream = TcpStream::connect(address)?;
        stream.set_read_timeout(Some(Duration::from_secs(2)))?;
        stream.write_all(format!("GET {path} HTTP/1.0\r\nHost: localhost\r\n\r\n").as_bytes())?;
        io::Result::Ok(
            BufReader::new(stream)
                .lines()
                .map_while(Result::ok)
                .collect(),
        )
    };
    ask().unwrap_or_default()
}
