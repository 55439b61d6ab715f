//! The forwarding threads.

use std::{
    io,
    os::{fd::OwnedFd, unix::net::UnixStream},
    sync::Arc,
    thread,
    time::Duration,
};

use tokio::sync::{mpsc, oneshot};

use crate::proxy::{self, AssignedSocket, Exit, InheritedFlow, Layout, WorkerCommand};

/// Tasks that run before the kernel is asked for more events. tokio's 61 splits a busy batch.
const TASKS_PER_POLL: u32 = 255;

pub struct Workers {
    commands: Vec<mpsc::Sender<WorkerCommand>>,
    ended: mpsc::Receiver<bool>,
    running: usize,
    /// Batches of connections that old processes have offered.
    batches: usize,
    /// The default number, as it was at start.
    cores: Option<usize>,
}

/// Reports a thread's end, and whether that was a panic.
struct ExitNotifier(mpsc::Sender<bool>);

impl Drop for ExitNotifier {
    fn drop(&mut self) {
        let _ = self.0.try_send(thread::panicking());
    }
}

fn cores() -> Option<usize> {
    thread::available_parallelism().ok().map(usize::from)
}

impl Workers {
    pub fn start(count: usize) -> io::Result<Self> {
        let (farewells, ended) = mpsc::channel(count);
        let mut commands = Vec::new();
        for index in 0..count {
            let (sender, receiver) = mpsc::channel(4);
            let (built, outcome) = std::sync::mpsc::sync_channel(1);
            let farewell = ExitNotifier(farewells.clone());
            thread::Builder::new()
                .name(format!("worker-{index}"))
                .spawn(move || {
                    let _farewell = farewell;
                    let runtime = tokio::runtime::Builder::new_current_thread()
                        .enable_all()
                        .event_interval(TASKS_PER_POLL)
                        .build_local(Default::default());
                    match runtime {
                        Ok(runtime) => {
                            let _ = built.send(Ok(()));
                            runtime.block_on(proxy::work(index, receiver));
                        }
                        Err(error) => drop(built.send(Err(error))),
                    }
                })?;
            outcome.recv().map_err(io::Error::other)??;
            commands.push(sender);
        }
        Ok(Self {
            commands,
            ended,
            running: count,
            batches: 0,
            cores: cores(),
        })
    }

    pub fn count(&self) -> usize {
        self.commands.len()
    }

    /// Whether `wanted` differs only because the process was given other cores while it ran.
    pub fn is_new_default(&self, wanted: usize) -> bool {
        self.cores == Some(self.count()) && cores() == Some(wanted)
    }

    /// Returns once every worker follows `layout`, each with its own sockets.
    pub async fn apply(&self, layout: Layout, posts: Vec<Vec<AssignedSocket>>) {
        let layout = Arc::new(layout);
        let mut answers = Vec::new();
        for (worker, posts) in self.commands.iter().zip(posts) {
            let (done, answer) = oneshot::channel();
            let _ = worker
                .send(WorkerCommand::Apply(layout.clone(), posts, done))
                .await;
            answers.push(answer);
        }
        for answer in answers {
            let _ = answer.await;
        }
    }

    pub async fn inheritable_flows(&self) -> Vec<InheritedFlow> {
        let mut inheritable_flows = Vec::new();
        for worker in &self.commands {
            let (answer, answered) = oneshot::channel();
            let _ = worker.send(WorkerCommand::ListFlows(answer)).await;
            inheritable_flows.extend(answered.await.unwrap_or_default());
        }
        inheritable_flows
    }

    pub async fn send_connections(&self, rendezvous: &Arc<UnixStream>) {
        for worker in &self.commands {
            let _ = (worker.send(WorkerCommand::SendConnections(rendezvous.clone()))).await;
        }
    }

    /// The workers take turns, however many the old process has.
    pub async fn receive_connections(&mut self, link: OwnedFd) {
        self.batches += 1;
        let worker = &self.commands[self.batches % self.count()];
        let _ = worker.send(WorkerCommand::ReceiveConnections(link)).await;
    }

    pub async fn leave(&self, how: Exit, patience: Duration) {
        for worker in &self.commands {
            let _ = worker.send(WorkerCommand::Leave(how, patience)).await;
        }
    }

    /// Waits for a thread to end, and says whether it panicked.
    pub async fn one_ended(&mut self) -> bool {
        let panicked = self.ended.recv().await.unwrap_or(false);
        self.running = self.running.saturating_sub(1);
        panicked
    }

    pub fn have_ended(&self) -> bool {
        self.running == 0
    }
}
