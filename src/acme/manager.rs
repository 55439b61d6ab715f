//! The ACME thread, and the control thread's end of it. A slow disk or authority holds up only it.

use std::{io, pin::pin, sync::Arc, thread, time::Duration};

use tokio::{
    sync::{mpsc, oneshot},
    time::timeout,
};
use tracing::error;

use super::{keeper::Keeper, plan::Plan, report::Report};

/// How often the schedule is held against the time of day, which may jump.
const TICK: Duration = Duration::from_millis(500);
/// How long the control thread waits for the storage.
const PATIENCE: Duration = Duration::from_secs(10);

enum Command {
    /// It also pauses, until the listeners have their new configuration.
    Apply(Option<Box<Plan>>),
    Pause,
    Resume,
}

/// Dropping the sender says that the command is done.
type Message = (Command, oneshot::Sender<()>);

/// It has no thread until a configuration asks for certificates.
pub struct Manager {
    commands: Option<mpsc::Sender<Message>>,
    is_paused: bool,
    report: Arc<Report>,
}

impl Manager {
    pub fn new(report: Arc<Report>) -> Self {
        Self {
            commands: None,
            is_paused: false,
            report,
        }
    }

    /// Returns once the stored certificates and challenges are served. New orders wait for `resume`.
    pub async fn apply(&mut self, plan: Option<Plan>) {
        if plan.is_some() && self.commands.is_none() {
            let failed = |error| error!(%error, "cannot start ACME; a reload tries again");
            self.commands = start(self.report.clone()).map_err(failed).ok();
        }
        self.pause_with(Command::Apply(plan.map(Box::new))).await;
    }

    /// Before an upgrade. An order under way is left in the storage, where the successor finds it.
    /// Both processes respond to its challenge, and the successor goes on after `stop`.
    pub async fn pause(&mut self) {
        self.pause_with(Command::Pause).await;
    }

    pub fn resume(&mut self) {
        if let (Some(commands), true) = (&self.commands, self.is_paused) {
            let message = (Command::Resume, oneshot::channel().0);
            self.is_paused = commands.try_send(message).is_err();
        }
    }

    /// The certificates are still served.
    pub fn stop(&mut self) {
        self.commands = None;
    }

    pub fn is_alive(&self) -> bool {
        self.commands.as_ref().is_none_or(|it| !it.is_closed())
    }

    async fn pause_with(&mut self, command: Command) {
        let Some(commands) = &self.commands else {
            return;
        };
        self.is_paused = true;
        let (done, is_done) = oneshot::channel();
        let obeyed = async {
            let _ = commands.send((command, done)).await;
            let _ = is_done.await;
        };
        if timeout(PATIENCE, obeyed).await.is_err() {
            error!("acme.storage does not respond; going on without waiting for it");
        }
    }
}

fn start(report: Arc<Report>) -> io::Result<mpsc::Sender<Message>> {
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    let runtime = runtime.enable_all().build()?;
    let (sender, commands) = mpsc::channel(16);
    thread::Builder::new().name("acme".into()).spawn(move || {
        runtime.block_on(run(Keeper::new(report), commands));
        runtime.shutdown_background();
    })?;
    Ok(sender)
}

async fn run(mut keeper: Keeper, mut commands: mpsc::Receiver<Message>) -> Option<()> {
    let mut is_paused = true;
    loop {
        let (command, _done) = match is_paused {
            true => commands.recv().await?,
            false => work(&mut keeper, &mut commands).await?,
        };
        keeper.interrupt();
        is_paused = !matches!(command, Command::Resume);
        match command {
            Command::Apply(plan) => keeper.apply(plan.map(|plan| *plan)),
            Command::Pause => keeper.hold_lock(),
            Command::Resume => {}
        }
    }
}

/// Does jobs until a command comes that cannot wait for the end of one.
async fn work(keeper: &mut Keeper, commands: &mut mpsc::Receiver<Message>) -> Option<Message> {
    loop {
        let (current, mut postponed) = (keeper.plan.clone(), None);
        let worked = {
            let mut job = pin!(keeper.work());
            loop {
                tokio::select! {
                    biased;
                    worked = &mut job => break worked,
                    message = commands.recv() => match message? {
                        (Command::Apply(Some(plan)), _)
                            if current.as_ref().is_some_and(|it| it.asks_the_same(&plan)) =>
                        {
                            postponed = Some(*plan);
                        }
                        (Command::Resume, _) => {}
                        message => return Some(message),
                    },
                }
            }
        };
        if postponed.is_some() {
            keeper.apply(postponed);
        } else if !worked && let Ok(message) = timeout(TICK, commands.recv()).await {
            return message;
        }
    }
}
