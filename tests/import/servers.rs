//! Mock servers that say who they are, and whose health a test switches.

use std::{
    io::{self, Read, Write},
    net::TcpStream,
    sync::{
        Arc, LazyLock,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
};

use rustls::ServerConfig;

use crate::support::*;

pub struct Mock {
    pub tcp: TcpServer,
    is_well: Arc<AtomicBool>,
}

type Script = fn(TcpStream, &str, &AtomicBool) -> io::Result<()>;

impl Mock {
    pub fn start<const N: usize>(script: Script) -> [Self; N] {
        std::array::from_fn(|at| {
            let (name, is_well) = (
                ["one", "two", "three", "four"][at],
                Arc::new(AtomicBool::new(true)),
            );
            let shared = is_well.clone();
            let tcp = TcpServer::start(move |stream| script(stream, name, &shared));
            Self { tcp, is_well }
        })
    }

    pub fn set_well(&self, is_well: bool) {
        self.is_well.store(is_well, SeqCst);
    }
}

pub fn http(stream: TcpStream, name: &str, is_well: &AtomicBool) -> io::Result<()> {
    serve(Conn::new(stream), name, is_well)
}

pub fn https(stream: TcpStream, name: &str, is_well: &AtomicBool) -> io::Result<()> {
    static TLS: LazyLock<Arc<ServerConfig>> = LazyLock::new(|| {
        TEST_CA
            .server(&["localhost", "*.example.test", "*.apps.example.test"])
            .server_config(&[], None)
    });
    serve(Conn::new(tls_accept(&TLS, stream)?), name, is_well)
}

/// The body is the target, and the request's headers that start with `X-Test`.
fn serve(mut conn: Conn<impl Read + Write>, name: &str, is_well: &AtomicBool) -> io::Result<()> {
    loop {
        let request = conn.read_request()?;
        let passes = match request.target.split('?').next().unwrap() {
            "/health" | "/primary" => is_well.load(SeqCst),
            "/replica" => !is_well.load(SeqCst),
            _ => true,
        };
        let body = match &*request.method {
            "HEAD" => String::new(),
            _ => format!("{} {:?}", request.target, test_headers(&request)),
        };
        let headers = [("X-Server", name), ("X-Test-Powered-By", "mock-1")];
        conn.try_send(response_bytes(
            if passes { 200 } else { 503 },
            &headers,
            body.as_bytes(),
        ))?;
        if request.closes() || request.version == "HTTP/1.0" {
            return Ok(());
        }
    }
}

pub fn test_headers(message: &Message) -> Vec<String> {
    let lines = message
        .headers
        .iter()
        .map(|(name, value)| format!("{}: {value}", name.to_lowercase()));
    let mut lines = Vec::from_iter(lines.filter(|line| line.starts_with("x-test")));
    lines.sort();
    lines
}

/// A primary while it is well.
pub fn redis(stream: TcpStream, name: &str, is_well: &AtomicBool) -> io::Result<()> {
    let mut conn = Conn::new(stream);
    loop {
        let role = if is_well.load(SeqCst) {
            "master"
        } else {
            "slave"
        };
        let reply = match conn.read_line()?.trim() {
            "AUTH swordfish" | "QUIT" => "+OK".into(),
            "PING" => "+PONG".into(),
            "info replication" => format!("role:{role}"),
            "NAME" => name.into(),
            _ => continue,
        };
        conn.try_send(reply + "\r\n")?;
    }
}

/// It needs a PROXY header, and refuses to greet while it is not well.
pub fn smtp(stream: TcpStream, name: &str, is_well: &AtomicBool) -> io::Result<()> {
    let mut conn = Conn::new(stream);
    if !conn.read_line()?.starts_with("PROXY ") {
        return Ok(());
    }
    conn.try_send(format!("220 {name}\r\n"))?;
    conn.read_line()?;
    conn.try_send(if is_well.load(SeqCst) {
        "250-mail\r\n250 OK\r\n"
    } else {
        "421 busy\r\n"
    })?;
    conn.read_line()?;
    conn.try_send("221 bye\r\n")
}
