//! A scripted TCP server, and helpers for either end of a connection.

use std::{
    collections::HashMap,
    fmt,
    io::{self, ErrorKind, Read, Write},
    net::{Shutdown, SocketAddr, TcpListener, TcpStream},
    sync::{
        Arc, Mutex,
        atomic::{AtomicUsize, Ordering},
    },
    thread::{self, JoinHandle},
    time::Duration,
};

use socket2::{Domain, SockRef, Socket, Type};

use super::{PATIENCE, eventually, free_address};

/// A connection whose reads and writes give up after [`PATIENCE`].
#[track_caller]
pub fn connect(address: SocketAddr) -> TcpStream {
    try_connect(address).unwrap()
}

pub fn try_connect(address: SocketAddr) -> io::Result<TcpStream> {
    TcpStream::connect_timeout(&address, PATIENCE).and_then(patient)
}

/// The same from another local address, such as `127.0.0.2`.
pub fn try_connect_from(source: &str, address: SocketAddr) -> io::Result<TcpStream> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    socket.bind(&SocketAddr::new(source.parse().unwrap(), 0).into())?;
    socket.connect_timeout(&address.into(), PATIENCE)?;
    patient(socket.into())
}

#[track_caller]
pub fn connect_from(source: &str, address: SocketAddr) -> TcpStream {
    try_connect_from(source, address).unwrap()
}

fn patient(stream: TcpStream) -> io::Result<TcpStream> {
    stream.set_nodelay(true)?;
    stream.set_read_timeout(Some(PATIENCE))?;
    stream.set_write_timeout(Some(PATIENCE))?;
    Ok(stream)
}

#[track_caller]
pub fn wait_for_port(address: SocketAddr) {
    eventually(&format!("{address} listens"), || {
        try_connect(address).is_ok()
    });
}

/// Closes with RST.
pub fn reset(stream: TcpStream) {
    let linger = SockRef::from(&stream).set_linger(Some(Duration::ZERO));
    linger.unwrap();
}

/// Waits for the peer's next move: true if that is a close or a reset.
pub fn is_closed(stream: &mut impl Read) -> bool {
    match stream.read(&mut [0]) {
        Ok(count) => count == 0,
        Err(error) => !is_timeout(&error),
    }
}

pub fn is_timeout(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::TimedOut)
}

/// Asserts that a few bytes come back unchanged.
#[track_caller]
pub fn assert_echoes(stream: &mut (impl Read + Write)) {
    let mut answer = [0; 4];
    stream.write_all(b"ping").unwrap();
    stream.read_exact(&mut answer).unwrap();
    assert_eq!(&answer, b"ping");
}

/// Reads the first line of a [`TcpServer::named`], and not a byte more.
pub fn read_name(stream: &mut impl Read) -> io::Result<String> {
    let (mut name, mut byte) = (String::new(), [0]);
    loop {
        stream.read_exact(&mut byte)?;
        match byte[0] {
            b'\n' => return Ok(name),
            byte => name.push(byte.into()),
        }
    }
}

/// Sends back what it reads, until the end of the stream.
pub fn echo(mut stream: impl Read + Write) -> io::Result<()> {
    let mut buffer = [0; 16 * 1024];
    loop {
        match stream.read(&mut buffer)? {
            0 => return Ok(()),
            count => stream.write_all(&buffer[..count])?,
        }
    }
}

type Script = dyn Fn(TcpStream) -> io::Result<()> + Send + Sync;

/// Runs a script on a thread for each connection, which closes when the script returns.
/// The script's error is dropped: assert in the test's own thread.
pub struct TcpServer {
    pub address: SocketAddr,
    shared: Arc<Shared>,
    running: Mutex<Option<(Arc<TcpListener>, JoinHandle<()>)>>,
}

struct Shared {
    script: Box<Script>,
    accepted: AtomicUsize,
    open: Mutex<HashMap<usize, TcpStream>>,
}

impl TcpServer {
    pub fn start(script: impl Fn(TcpStream) -> io::Result<()> + Send + Sync + 'static) -> Self {
        Self::start_at(free_address(), script)
    }

    pub fn start_at(
        address: SocketAddr,
        script: impl Fn(TcpStream) -> io::Result<()> + Send + Sync + 'static,
    ) -> Self {
        let server = Self {
            address,
            shared: Arc::new(Shared {
                script: Box::new(script),
                accepted: AtomicUsize::new(0),
                open: Mutex::default(),
            }),
            running: Mutex::new(None),
        };
        server.restart();
        server
    }

    pub fn echo() -> Self {
        Self::start(echo)
    }

    /// Sends its name and a newline, then echoes.
    pub fn named(name: &str) -> Self {
        Self::named_at(name, free_address())
    }

    pub fn named_at(name: &str, address: SocketAddr) -> Self {
        let line = format!("{name}\n");
        Self::start_at(address, move |mut stream| {
            stream.write_all(line.as_bytes())?;
            echo(stream)
        })
    }

    /// Runs the script on connections that were accepted elsewhere.
    pub fn handler(&self) -> impl Fn(TcpStream) + Send + use<> {
        let shared = self.shared.clone();
        move |stream| shared.clone().serve(stream)
    }

    /// Connections accepted so far, probes included.
    pub fn accepted(&self) -> usize {
        self.shared.accepted.load(Ordering::SeqCst)
    }

    /// Connections whose script is still running.
    pub fn open(&self) -> usize {
        self.shared.open.lock().unwrap().len()
    }

    /// Refuses new connections; the open ones go on.
    pub fn stop_listening(&self) {
        if let Some((listener, acceptor)) = self.running.lock().unwrap().take() {
            // Unlike a close, this wakes `accept` and holds though a forked child has a copy.
            SockRef::from(&*listener).shutdown(Shutdown::Both).unwrap();
            acceptor.join().unwrap();
        }
    }

    /// Refuses new connections and closes the open ones.
    pub fn stop(&self) {
        self.stop_listening();
        for stream in self.shared.open.lock().unwrap().values() {
            let _ = stream.shutdown(Shutdown::Both);
        }
    }

    /// Listens again on the same port, in the calling thread's network namespace.
    pub fn restart(&self) {
        self.stop_listening();
        let listener = Arc::new(TcpListener::bind(self.address).unwrap());
        SockRef::from(&*listener).listen(4096).unwrap();
        let (socket, shared) = (listener.clone(), self.shared.clone());
        let acceptor = thread::spawn(move || {
            loop {
                match socket.accept() {
                    Ok((stream, _)) => shared.clone().serve(stream),
                    Err(error) if error.kind() == ErrorKind::InvalidInput => return,
                    Err(_) => thread::yield_now(),
                }
            }
        });
        *self.running.lock().unwrap() = Some((listener, acceptor));
    }
}

impl Shared {
    fn serve(self: Arc<Self>, stream: TcpStream) {
        let _ = stream.set_nodelay(true);
        let copy = stream.try_clone().unwrap();
        let id = self.accepted.fetch_add(1, Ordering::SeqCst);
        self.open.lock().unwrap().insert(id, copy);
        thread::spawn(move || {
            let _ = (self.script)(stream);
            self.open.lock().unwrap().remove(&id);
        });
    }
}

impl fmt::Display for TcpServer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.address.fmt(f)
    }
}

impl Drop for TcpServer {
    fn drop(&mut self) {
        self.stop();
    }
}
