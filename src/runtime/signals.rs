//! Signals, of which a stop never waits behind other work.

use std::time::Duration;

use tokio::{
    sync::mpsc,
    time::{Instant, sleep_until},
};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Signal {
    Reload,
    ReopenLogs,
    Upgrade,
    Stop,
}

pub struct Signals {
    incoming: mpsc::Receiver<Signal>,
    /// Those that came during other work, each once; the next to act on is last.
    held: Vec<Signal>,
    /// When a stop that was put off is delivered again.
    stop_at: Option<Instant>,
}

impl Signals {
    pub fn new(incoming: mpsc::Receiver<Signal>) -> Self {
        Self {
            incoming,
            held: Vec::new(),
            stop_at: None,
        }
    }

    /// Delivers the stop that has just come again after `delay`, or ahead of a second one.
    pub fn put_off_stop(&mut self, delay: Duration) {
        self.stop_at = Some(Instant::now() + delay);
    }

    /// Cancel-safe.
    pub async fn next(&mut self) -> Signal {
        match self.held.pop() {
            Some(signal) => signal,
            None => self.receive().await,
        }
    }

    /// Gives `work` up at a stop, which is then the next signal.
    pub async fn unless_stopped<T>(
        &mut self,
        work: impl Future<Output = T>,
    ) -> Result<T, Vec<String>> {
        let stop = async {
            while !self.held.contains(&Signal::Stop) {
                match self.receive().await {
                    Signal::Stop => self.held.push(Signal::Stop),
                    other if !self.held.contains(&other) => self.held.insert(0, other),
                    _ => {}
                }
            }
        };
        tokio::select! {
            biased;
            () = stop => Err(vec!["the process was told to stop".into()]),
            output = work => Ok(output),
        }
    }

    async fn receive(&mut self) -> Signal {
        let stop_at = self.stop_at;
        tokio::select! {
            Some(signal) = self.incoming.recv() => {
                if signal == Signal::Stop && self.stop_at.take().is_some() {
                    self.held.push(Signal::Stop);
                }
                signal
            }
            () = sleep_until(stop_at.unwrap_or_else(Instant::now)), if stop_at.is_some() => {
                self.stop_at = None;
                Signal::Stop
            }
            else => std::future::pending().await,
        }
    }
}
