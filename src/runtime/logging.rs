//! The event log on standard error, whose level and format a reload can change.

use std::{
    io::{self, Write},
    sync::{
        Arc, OnceLock,
        atomic::{AtomicBool, AtomicU8, Ordering::Relaxed},
    },
};

use tracing::{Level, Metadata, level_filters::LevelFilter, subscriber::Interest};
use tracing_subscriber::{
    Layer,
    filter::DynFilterFn,
    fmt,
    layer::{Context, Filter, SubscriberExt},
};

use crate::{
    config::{Log, LogFormat, Warnings},
    sink::{Sink, Trouble},
};

/// In the order of [`crate::config::LogLevel`].
const LEVELS: [Level; 5] = [
    Level::ERROR,
    Level::WARN,
    Level::INFO,
    Level::DEBUG,
    Level::TRACE,
];

static SINK: OnceLock<Arc<Sink>> = OnceLock::new();
static LEVEL: AtomicU8 = AtomicU8::new(0);
static JSON: AtomicBool = AtomicBool::new(false);

/// The formatter writes each event whole.
struct ToSink;

impl Write for ToSink {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        SINK.get().inspect(|sink| sink.push(line));
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Writes the whole report, unless the log is JSON or takes no warnings.
pub fn show(warnings: &Warnings) -> bool {
    let is_shown = !warnings.is_empty() && !JSON.load(Relaxed) && tracing::enabled!(Level::WARN);
    if is_shown {
        let _ = ToSink.write_all(format!("{warnings}\n\n").as_bytes());
    }
    is_shown
}

pub fn start(log: &Log) -> io::Result<()> {
    let _ = SINK.set(Sink::start(
        "log",
        Box::new(io::stderr()),
        Arc::default(),
        |trouble| {
            if let Trouble::Dropped(lines) = trouble {
                tracing::warn!(lines, "this log lost lines, as its reader did not keep up");
            }
        },
    )?);
    configure(log);
    let text = fmt::layer()
        .with_target(false)
        .with_writer(|| ToSink)
        .with_filter(filter(false));
    let json = fmt::layer()
        .json()
        .flatten_event(true)
        .with_target(false)
        .with_writer(|| ToSink);
    let json = json.with_filter(filter(true));
    let subscriber = tracing_subscriber::registry().with(text).with(json);
    tracing::subscriber::set_global_default(subscriber).map_err(io::Error::other)
}

fn filter<S>(json: bool) -> impl Filter<S> {
    let wanted = move |event: &Metadata<'_>, _: &Context<'_, S>| {
        JSON.load(Relaxed) == json && *event.level() <= LEVELS[usize::from(LEVEL.load(Relaxed))]
    };
    // The crates' own events are shut off where they stand, so that they cost nothing.
    let ours = |event: &Metadata<'_>| match event.target().starts_with(env!("CARGO_CRATE_NAME")) {
        true => Interest::sometimes(),
        false => Interest::never(),
    };
    DynFilterFn::new(wanted)
        .with_callsite_filter(ours)
        .with_max_level_hint(LevelFilter::DEBUG)
}

pub(super) fn configure(log: &Log) {
    LEVEL.store(log.level as u8, Relaxed);
    JSON.store(log.format == LogFormat::Json, Relaxed);
}

/// Writes out what is waiting, before the process ends or prints by itself.
pub fn flush() {
    SINK.get().inspect(|sink| sink.flush());
}
