//! `evenkeel run`.

use std::{io, net::SocketAddr, sync::Arc};

use clap::Args;
use tokio::{
    signal::unix::{SignalKind, signal},
    sync::mpsc,
};

use super::{command::block_on, failure::Failure, file::File};
use crate::{
    admin::Admin,
    config::{self, Config},
    runtime::{Predecessor, Runtime, Signal, Source, StartError, logging},
};

#[derive(Args)]
pub struct Options {
    #[command(flatten)]
    file: File,
    /// With no file: where to listen, as tcp://, udp:// or http:// and an address
    #[arg(
        long,
        value_name = "URL",
        requires = "server",
        conflicts_with = "config"
    )]
    listen: Vec<String>,
    /// With no file: a server as HOST:PORT; repeat it for each
    #[arg(
        long,
        value_name = "ADDRESS",
        requires = "listen",
        conflicts_with = "config"
    )]
    server: Vec<String>,
    /// With no file: where the status page and metrics are, or "none" [default: 127.0.0.1:9190]
    #[arg(
        long,
        value_name = "ADDRESS",
        requires = "listen",
        conflicts_with = "config"
    )]
    admin: Option<String>,
}

impl Options {
    fn load(self) -> Result<(Source, Arc<Config>), Failure> {
        if self.listen.is_empty() {
            let (path, config) = self.file.load()?;
            return Ok((Source::File(path), Arc::new(config)));
        }
        let mut config = config::from_flags(&self.listen, &self.server)?;
        if let Some(admin) = self.admin {
            let wrong =
                |_| Failure::usage(format!("--admin {admin:?} is neither IP:PORT nor \"none\""));
            let address =
                (!admin.eq_ignore_ascii_case("none")).then(|| admin.parse::<SocketAddr>());
            config.admin.address = address.transpose().map_err(wrong)?;
        }
        let config = Arc::new(config);
        Ok((Source::Flags(config.clone()), config))
    }
}

pub fn run(options: Options) -> Result<(), Failure> {
    serve(|| options.load(), || {})
}

/// Runs a balancer to its end, calling `started` once it is listening.
pub fn serve(
    load: impl FnOnce() -> Result<(Source, Arc<Config>), Failure>,
    started: impl FnOnce(),
) -> Result<(), Failure> {
    let result = block_on(async {
        let predecessor = Predecessor::find();
        let outcome = start(load, predecessor.as_ref()).await;
        if let Some(predecessor) = predecessor {
            predecessor.answer(
                outcome
                    .as_ref()
                    .err()
                    .map_or(&[], |failure| &failure.messages),
            );
        }
        let (runtime, admin) = outcome?;
        started();
        let result = runtime.run(|| admin.is_alive()).await;
        admin.finish();
        result.map_err(Failure::at_run_time)
    });
    logging::flush();
    result?
}

async fn start(
    load: impl FnOnce() -> Result<(Source, Arc<Config>), Failure>,
    predecessor: Option<&Predecessor>,
) -> Result<(Runtime, Admin), Failure> {
    let (sender, signals) = mpsc::channel(8);
    forward(SignalKind::hangup(), Signal::Reload, &sender)?;
    forward(SignalKind::user_defined1(), Signal::ReopenLogs, &sender)?;
    forward(SignalKind::user_defined2(), Signal::Upgrade, &sender)?;
    // A log at its size limit is a failed write, not the end of the process.
    drop(signal(SignalKind::from_raw(libc::SIGXFSZ))?);

    let inheritance = predecessor.map(Predecessor::inherit).transpose();
    let inheritance = inheritance.map_err(|error| {
        Failure::at_run_time(format!("cannot take over from the old process: {error}"))
    })?;
    let (source, config) = load()?;
    // Only now: reading the file may hang, and until here there is nothing to drain.
    forward(SignalKind::terminate(), Signal::Stop, &sender)?;
    forward(SignalKind::interrupt(), Signal::Stop, &sender)?;
    logging::start(&config.log)?;
    let (runtime, handle) = Runtime::start(source, config, inheritance, signals)
        .await
        .map_err(|error| match error {
            StartError::Config(errors) => Failure::new(2, errors),
            StartError::Host(errors) => Failure::new(1, errors),
        })?;
    Ok((runtime, Admin::start(handle)?))
}

fn forward(kind: SignalKind, meaning: Signal, to: &mpsc::Sender<Signal>) -> io::Result<()> {
    let (mut stream, to) = (signal(kind)?, to.clone());
    tokio::spawn(async move {
        while stream.recv().await.is_some() && to.send(meaning).await.is_ok() {}
    });
    Ok(())
}
