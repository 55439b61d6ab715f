//! What a panic ends. The log is the trigger: any event about a server named `doomed` panics, on the
//! thread and in the task that logs it.

use std::{
    fmt::Debug,
    net::{Ipv4Addr, SocketAddr, TcpListener},
    path::Path,
    sync::{
        Arc, Once,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use tokio::{io::AsyncReadExt, net::TcpStream, sync::mpsc, time::timeout};
use tracing::{Event, Subscriber, field::Field};
use tracing_subscriber::{
    Layer,
    filter::filter_fn,
    layer::{Context, SubscriberExt},
};

use super::{Runtime, Signal, Source};
use crate::{
    config,
    proxy::{AssignedSocket, Layout},
};

static WORKER_PANICS: AtomicUsize = AtomicUsize::new(0);

struct PanicTrigger;

impl<S: Subscriber> Layer<S> for PanicTrigger {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let thread = std::thread::current();
        let thread = thread.name().unwrap_or_default();
        event.record(&mut |field: &Field, value: &dyn Debug| {
            if field.name() == "server" && format!("{value:?}") == "doomed" {
                WORKER_PANICS.fetch_add(thread.starts_with("worker").into(), Relaxed);
                assert!(thread != "checker" && !thread.starts_with("worker"));
            }
        });
    }
}

/// A loopback address that no other process of these tests has.
fn address(port: u16) -> SocketAddr {
    (Ipv4Addr::from_bits(0x7f40_0000 + std::process::id()), port).into()
}

/// A pool whose one server refuses connections.
fn doomed_pool(name: &str, check: &str) -> String {
    let server = format!("{{ name = 'doomed', address = '{}' }}", address(9870));
    format!("pools.{name} = {{ servers = [{server}], check = {{ {check} }} }}\n")
}

async fn start(text: &str) -> (Runtime, mpsc::Sender<Signal>) {
    static ARMED: Once = Once::new();
    ARMED.call_once(|| {
        let ours = filter_fn(|callsite| callsite.target().starts_with("evenkeel"));
        let subscriber = tracing_subscriber::registry().with(PanicTrigger).with(ours);
        tracing::subscriber::set_global_default(subscriber).unwrap();
    });
    let text = format!("workers = 1\ndrain_timeout = '1h'\nadmin.address = 'none'\n{text}");
    let config = Arc::new(config::parse(&text, Path::new("panics.toml")).unwrap());
    let (sender, signals) = mpsc::channel(1);
    let started = Runtime::start(Source::Flags(config.clone()), config, None, signals).await;
    (started.unwrap().0, sender)
}

/// An error here is the process's last message, and exit code 1.
async fn ending(runtime: Runtime) -> Result<(), String> {
    let ended = timeout(Duration::from_secs(30), runtime.run(|| true));
    ended.await.expect("it goes on")
}

#[tokio::test]
async fn a_panic_in_a_connection_ends_only_that_connection() {
    let (bad, good) = (address(9871), address(9872));
    let server = TcpListener::bind(address(0)).unwrap();
    let (runtime, stop) = start(&format!(
        "listeners.bad = {{ protocol = 'tcp', address = '{bad}', pool = 'bad' }}
         listeners.good = {{ protocol = 'tcp', address = '{good}', pool = 'good' }}
         pools.good = {{ servers = '{}', check.type = 'none' }}
         {}",
        server.local_addr().unwrap(),
        doomed_pool("bad", "type = 'none'"),
    ))
    .await;
    server.set_nonblocking(true).unwrap();
    let server = tokio::net::TcpListener::from_std(server).unwrap();
    let clients = async {
        let mut bystander = TcpStream::connect(good).await.unwrap();
        let (served, _) = server.accept().await.unwrap();
        for count in 1..=3 {
            let mut victim = TcpStream::connect(bad).await.unwrap();
            assert_eq!(victim.read(&mut [0]).await.unwrap_or(0), 0);
            assert_eq!(WORKER_PANICS.load(Relaxed), count);
        }
        served.writable().await.unwrap();
        served.try_write(b"!").unwrap();
        assert_eq!(bystander.read_u8().await.unwrap(), b'!');
        stop.send(Signal::Stop).await.unwrap();
    };
    // A stop waits for every connection, so this also shows that the connections that panicked were closed.
    assert_eq!(tokio::join!(ending(runtime), clients).0, Ok(()));
}

#[tokio::test]
async fn a_worker_that_dies_ends_the_process() {
    let (runtime, _) = start(&doomed_pool("idle", "type = 'none'")).await;
    let layout = Layout {
        frontends: Vec::new(),
        pools: Vec::new(),
        drain_timeout: Duration::ZERO,
    };
    let for_no_listener = AssignedSocket {
        sessions: Vec::new(),
        quic: None,
        socket: Arc::new(TcpListener::bind(address(0)).unwrap().into()),
        address: address(0),
        frontend: 0,
    };
    let posts = vec![vec![for_no_listener]];
    runtime.workers.apply(layout, posts).await;
    assert_eq!(ending(runtime).await, Err("a worker died".into()));
}

#[tokio::test]
async fn a_checker_that_dies_ends_the_process() {
    // The scheduler logs the end of a detecting period, unless a probe happens to end just then
    // and only that probe panics. With many pools, that cannot be so for all.
    let check = "type = 'tcp', interval = '200ms', healthy_threshold = 2";
    let pools = (0..32).map(|nth| doomed_pool(&format!("p{nth}"), check));
    let (runtime, _) = start(&pools.collect::<String>()).await;
    let error = ending(runtime).await.unwrap_err();
    assert_eq!(error, "the checker died");
}
