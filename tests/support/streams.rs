//! Many busy connections to an echo server, each of which checks every byte that comes back.

#![allow(dead_code)]

use std::{
    net::SocketAddr,
    sync::{
        Arc, LazyLock,
        atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    },
};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpSocket, TcpStream},
    runtime::{Builder, Runtime},
    task::JoinHandle,
    time::{sleep, timeout},
};

use crate::support::{PATIENCE, eventually, free_address, ms, pattern};

/// Each stream sends these over and over, from a place of its own. The length is a prime.
static BYTES: LazyLock<Vec<u8>> = LazyLock::new(|| pattern(4_000_037));
/// These streams send faster than they read, which fills the proxy's pipes and buffers.
const BULK: [usize; 5] = [0, 30, 130, 200, 1000];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum End {
    /// All that it sent came back.
    Whole,
    /// It was closed or reset early, and what had come back was right.
    Cut,
    Corrupt,
    Stuck,
}

pub struct Streams {
    pub server: SocketAddr,
    runtime: Runtime,
    stop: Arc<AtomicBool>,
    all: Vec<(Arc<AtomicUsize>, JoinHandle<End>)>,
}

impl Streams {
    /// Starts the server alone.
    pub fn new() -> Self {
        let maximum = getrlimit(Resource::Nofile).maximum;
        let current = maximum;
        setrlimit(Resource::Nofile, Rlimit { current, maximum }).unwrap();
        let mut builder = Builder::new_multi_thread();
        let runtime = builder.worker_threads(1).enable_all().build().unwrap();
        let server = free_address();
        let listener = runtime.block_on(async {
            let socket = TcpSocket::new_v4()?;
            socket.bind(server)?;
            socket.listen(4096)
        });
        let listener = listener.unwrap();
        runtime.spawn(async move {
            while let Ok((mut stream, _)) = listener.accept().await {
                tokio::spawn(async move {
                    let (mut from, mut to) = stream.split();
                    tokio::io::copy(&mut from, &mut to).await
                });
            }
        });
        Self {
            server,
            runtime,
            stop: Arc::default(),
            all: Vec::new(),
        }
    }

    pub fn open(&mut self, front: SocketAddr, count: usize) {
        // All connect first, or each would wait behind the traffic of those before it.
        let connect = |_| self.runtime.block_on(TcpStream::connect(front)).unwrap();
        let streams = Vec::from_iter((0..count).map(connect));
        for (number, stream) in streams.into_iter().enumerate() {
            let received = Arc::<AtomicUsize>::default();
            let task = run(stream, number, received.clone(), self.stop.clone());
            self.all.push((received, self.runtime.spawn(task)));
        }
        self.wait_for_progress();
    }

    /// Until more has come back on each stream that has not ended.
    #[track_caller]
    pub fn wait_for_progress(&self) {
        let before = Vec::from_iter(self.all.iter().map(|it| it.0.load(Relaxed)));
        eventually("every stream moves on", || {
            let mut all = self.all.iter().zip(&before);
            all.all(|((now, task), &before)| now.load(Relaxed) > before || task.is_finished())
        });
    }

    /// Stops sending, and reads each stream to its end.
    pub fn finish(self) -> Vec<End> {
        self.stop.store(true, Relaxed);
        let end = |(_, task): (_, JoinHandle<End>)| self.runtime.block_on(task).unwrap();
        self.all.into_iter().map(end).collect()
    }

    #[track_caller]
    pub fn assert_whole(self) {
        let mut ends = self.finish();
        ends.retain(|&end| end != End::Whole);
        assert_eq!(ends, []);
    }
}

async fn run(
    mut stream: TcpStream,
    number: usize,
    received: Arc<AtomicUsize>,
    stop: Arc<AtomicBool>,
) -> End {
    let (mut from, mut to) = stream.split();
    let mut random = fastrand::Rng::with_seed(number as u64);
    let (first, is_bulk) = (random.usize(..BYTES.len()), BULK.contains(&number));
    let at = |offset: usize| &BYTES[(first + offset) % BYTES.len()..];
    let send = async {
        let mut sent = 0;
        while !stop.load(Relaxed) {
            let (most, rest) = match is_bulk {
                true => (256 * 1024, 0),
                false => (random.usize(1..2000), random.u64(..700)),
            };
            let bytes = &at(sent)[..most.min(at(sent).len())];
            let written = timeout(PATIENCE, to.write(bytes)).await;
            sent += written.ok()?.ok()?;
            sleep(ms(rest)).await;
        }
        to.shutdown().await.ok().map(|()| sent)
    };
    let check = async {
        let mut buffer = vec![0; if is_bulk { 128 * 1024 } else { 2048 }];
        loop {
            let wanted = at(received.load(Relaxed));
            let room = buffer.len().min(wanted.len());
            match timeout(PATIENCE, from.read(&mut buffer[..room])).await {
                Err(_) => return Err(End::Stuck),
                Ok(Ok(0)) if stop.load(Relaxed) => return Ok(()),
                Ok(Ok(0) | Err(_)) => return Err(End::Cut),
                Ok(Ok(count)) if buffer[..count] != wanted[..count] => return Err(End::Corrupt),
                Ok(Ok(count)) => received.fetch_add(count, Relaxed),
            };
            if is_bulk && !stop.load(Relaxed) {
                sleep(ms(20)).await;
            }
        }
    };
    match tokio::try_join!(async { Ok(send.await) }, check) {
        Ok((Some(sent), ())) if sent == received.load(Relaxed) => End::Whole,
        Ok(_) => End::Cut,
        Err(end) => end,
    }
}
