//! A running evenkeel: its files, log, commands, signals and process.

use std::{
    fs,
    net::SocketAddr,
    path::PathBuf,
    process::Command,
    sync::{Mutex, MutexGuard, PoisonError},
    thread,
};

use rustix::process::{Pid, Signal, WaitOptions, waitpid};
use tempfile::TempDir;

use super::{
    BINARY, Daemon, Launch, Output, descriptors_of, in_network_of, is_running,
    launch::{CONFIG, with_admin},
    memory_of, poll,
    process::processes_in,
    send_signal, wait_for,
};

/// A drop kills the process and its successors, and fails the test if one of them panicked.
pub struct Evenkeel {
    pub admin: SocketAddr,
    /// The first process and each known successor.
    pub(super) pids: Mutex<Vec<u32>>,
    pub(super) first: Mutex<Daemon>,
    pub(super) cwd: PathBuf,
    pub(super) dir: TempDir,
}

impl Evenkeel {
    /// Starts from this configuration and waits for `/readyz`. [`Launch`] offers more.
    #[track_caller]
    pub fn start(config: &str) -> Self {
        Launch::new(config).start()
    }

    /// The same, waiting only for `/healthz`.
    #[track_caller]
    pub fn start_alive(config: &str) -> Self {
        Launch::new(config).start_alive()
    }

    /// A path beside the configuration file.
    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    pub fn config_path(&self) -> PathBuf {
        self.path(CONFIG)
    }

    /// Writes a file beside the configuration, in one step.
    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        let draft = self.path(&format!("{name}.new"));
        fs::write(&draft, contents).unwrap();
        fs::rename(draft, self.path(name)).unwrap();
    }

    /// Replaces the configuration file, keeping the admin address.
    pub fn rewrite(&self, config: &str) {
        self.write(CONFIG, with_admin(config, self.admin));
    }

    /// Replaces the file and reloads, which must succeed.
    #[track_caller]
    pub fn reload(&self, config: &str) {
        self.try_reload(config).success();
    }

    pub fn try_reload(&self, config: &str) -> Output {
        self.rewrite(config);
        self.cli(&["reload"])
    }

    /// Runs `evenkeel upgrade`, which must succeed, and gives the successor's PID.
    #[track_caller]
    pub fn upgrade(&self) -> u32 {
        let text = self.cli(&["upgrade"]).success().text();
        let pid = text
            .split_once("upgraded: pid ")
            .and_then(|(_, rest)| rest.split_whitespace().next()?.parse().ok())
            .unwrap_or_else(|| panic!("no PID in {text:?}"));
        self.follow(pid);
        pid
    }

    /// Runs the same file again once the process has ended, and waits for nothing.
    pub fn spawn_again(&self) {
        let mut command = Command::new(BINARY);
        command.args(["run", "-c"]).arg(self.config_path());
        command.current_dir(&self.cwd).env_remove("NOTIFY_SOCKET");
        let mut first = self.first();
        assert!(!first.stderr().contains("panicked at"), "evenkeel panicked");
        *first = Daemon::spawn(&mut command);
        self.follow(first.pid());
    }

    /// Makes `pid` the process that signals and figures refer to.
    pub fn follow(&self, pid: u32) {
        self.pids.lock().unwrap().push(pid);
    }

    /// After `SIGUSR2`: waits for the old process to end, and follows the one that is left.
    #[track_caller]
    pub fn follow_successor(&self) -> u32 {
        assert_eq!(self.wait_for_exit(), Some(0));
        let pid = wait_for("a successor", || processes_in(&self.cwd).pop());
        self.follow(pid);
        pid
    }

    /// Runs `evenkeel ARGUMENTS -c FILE` to its end.
    #[track_caller]
    pub fn cli(&self, arguments: &[&str]) -> Output {
        self.spawn_cli(arguments).finish()
    }

    /// The same for a command that goes on, such as `drain --wait`.
    pub fn spawn_cli(&self, arguments: &[&str]) -> Daemon {
        let mut command = Command::new(BINARY);
        command.args(arguments).arg("-c").arg(self.config_path());
        in_network_of(self.pid(), || Daemon::spawn(&mut command))
    }

    /// Standard error so far, the successors' too.
    pub fn log(&self) -> String {
        self.first().stderr()
    }

    pub fn stdout(&self) -> String {
        self.first().stdout()
    }

    /// Gives the first line of the log that holds `text`.
    #[track_caller]
    pub fn wait_for_log(&self, text: &str) -> String {
        wait_for(&format!("{text:?} in the log"), || {
            let log = self.log();
            log.lines().find(|line| line.contains(text)).map(Into::into)
        })
    }

    pub fn pid(&self) -> u32 {
        *self.pids.lock().unwrap().last().unwrap()
    }

    pub fn signal(&self, signal: Signal) {
        send_signal(self.pid(), signal);
    }

    pub fn is_running(&self) -> bool {
        is_running(self.pid())
    }

    /// The exit code, or `None` if a signal ended the process.
    #[track_caller]
    pub fn wait_for_exit(&self) -> Option<i32> {
        self.wait_for_exit_of(self.pid())
    }

    /// The same for a process that an upgrade replaced.
    #[track_caller]
    pub fn wait_for_exit_of(&self, pid: u32) -> Option<i32> {
        wait_for("the process ends", || {
            let mut first = self.first();
            if pid == first.pid() {
                return first.status().map(|status| status.code());
            }
            let (_, status) = waitpid(Pid::from_raw(pid as i32), WaitOptions::NOHANG).ok()??;
            Some(status.exit_status())
        })
    }

    /// `SIGTERM`, which must end in exit code 0.
    #[track_caller]
    pub fn stop(&self) {
        self.signal(Signal::TERM);
        assert_eq!(self.wait_for_exit(), Some(0));
    }

    /// Resident memory in bytes.
    pub fn rss(&self) -> u64 {
        memory_of(self.pid(), "VmRSS")
    }

    /// The most that `rss` has been.
    pub fn peak_rss(&self) -> u64 {
        memory_of(self.pid(), "VmHWM")
    }

    pub fn descriptors(&self) -> usize {
        descriptors_of(self.pid())
    }

    fn first(&self) -> MutexGuard<'_, Daemon> {
        self.first.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Drop for Evenkeel {
    fn drop(&mut self) {
        self.first().kill();
        poll(|| {
            let left = processes_in(&self.cwd);
            left.iter().for_each(|&pid| send_signal(pid, Signal::KILL));
            left.is_empty().then_some(())
        });
        if !thread::panicking() {
            assert!(!self.log().contains("panicked at"), "evenkeel panicked");
        }
    }
}
