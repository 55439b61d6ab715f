//! Either process dies or hangs at each step of a handover. strace picks the moment.

use crate::{
    streams::{End, Streams},
    *,
};

/// Few enough for one batch.
const STREAMS: usize = 40;

/// Does `action` to the process's worker as it enters a system call, such as `close:when=5`.
fn inject(pid: u32, call: &str, action: &str) -> Daemon {
    let threads = fs::read_dir(format!("/proc/{pid}/task")).unwrap().flatten();
    let mut workers = threads.filter(|it| read_text(it.path().join("comm")) == "worker-0\n");
    let worker = workers.next().unwrap().file_name().into_string().unwrap();
    let trace = format!("trace={}", call.split(':').next().unwrap());
    let inject = format!("inject={call}:{action}");
    let strace = Daemon::start(&["strace", "-p", &worker, "-e", &trace, "-e", &inject]);
    strace.wait_for_output("attached");
    strace
}

struct Trial {
    lb: Evenkeel,
    old: u32,
    streams: Streams,
    strace: Daemon,
}

impl Trial {
    fn start() -> (Evenkeel, u32, Streams) {
        let mut streams = Streams::new();
        let (lb, front) = patient("tcp").server(streams.server).start();
        streams.open(front, STREAMS);
        let old = lb.pid();
        (lb, old, streams)
    }

    fn against_the_old(call: &str, action: &str) -> Self {
        let (lb, old, streams) = Self::start();
        let strace = inject(old, call, action);
        // The old process may not live to report success.
        lb.signal(Signal::USR2);
        Self {
            lb,
            old,
            streams,
            strace,
        }
    }

    fn against_the_new(call: &str, action: &str) -> Self {
        let (lb, old, streams) = Self::start();
        let mut holding = inject(old, "socketpair", "delay_enter=60s");
        let strace = inject(lb.upgrade(), call, action);
        holding.kill();
        Self {
            lb,
            old,
            streams,
            strace,
        }
    }

    /// A stream ends with the process that has it, and is never changed or left hanging.
    fn assert_unharmed(self, step: &str, must_survive: bool) {
        self.streams.wait_for_progress();
        let ends = self.streams.finish();
        let is_sound = |&end| end == End::Whole || end == End::Cut && !must_survive;
        assert!(ends.iter().all(is_sound), "{step}: {ends:?}");
    }
}

#[test]
#[ignore = "run by make test-system"]
fn killing_the_old_process_at_any_step_corrupts_no_stream() {
    // It makes four links, closes its copy of each one's far end, and uses one of them.
    for (step, call, must_survive) in [
        ("before it calls", "socketpair", false),
        ("as it calls", "sendmsg:when=2", false),
        ("with the streams stopped", "memfd_create", false),
        ("as it sends the batch", "sendmsg:when=5", false),
        ("before it reads the verdicts", "close:when=5", false),
        ("as it lets go", "close:when=20", true),
    ] {
        let trial = Trial::against_the_old(call, "signal=KILL");
        assert_eq!(trial.lb.wait_for_exit_of(trial.old), None, "{step}");
        trial.assert_unharmed(step, must_survive);
    }
}

#[test]
#[ignore = "run by make test-system"]
fn killing_the_new_process_at_any_step_corrupts_no_stream() {
    for (step, call, must_survive) in [
        ("as it greets", "sendto", true),
        ("with the batch on its way", "recvmsg", true),
        ("with the sockets in hand", "lseek", true),
        ("as it takes them up", "epoll_ctl:when=20", true),
        ("as it sends the verdicts", "sendto:when=5", false),
        ("after the verdicts", "close:when=2", false),
        ("as it forwards", "recvmsg:when=20", false),
    ] {
        let trial = Trial::against_the_new(call, "signal=KILL");
        eventually(step, || !trial.lb.is_running());
        trial.assert_unharmed(step, must_survive);
    }
}

#[test]
#[ignore = "run by make test-system"]
fn a_batch_that_the_new_process_sits_on_is_taken_back_and_sent_again() {
    let trial = Trial::against_the_new("lseek:when=1", "delay_enter=3s");
    assert_eq!(trial.lb.wait_for_exit_of(trial.old), Some(0));
    assert!(trial.strace.stderr().matches("lseek(").count() > 1);
    trial.assert_unharmed("after the second try", true);
}
