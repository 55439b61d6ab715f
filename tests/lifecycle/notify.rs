//! What systemd is told.

use std::os::unix::net::UnixDatagram;

use crate::support::*;

struct Systemd {
    socket: UnixDatagram,
    /// Assignments received and not yet looked at.
    unread: Vec<String>,
}

impl Systemd {
    fn start(setup: &Setup) -> (Self, Evenkeel) {
        let launch = setup.launch();
        let path = launch.path("notify");
        let socket = UnixDatagram::bind(&path).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        let lb = launch.env("NOTIFY_SOCKET", path.to_str().unwrap()).start();
        let unread = Vec::new();
        (Self { socket, unread }, lb)
    }

    /// Reads up to `wanted`, and gives the assignments that came before it.
    #[track_caller]
    fn expect(&mut self, wanted: &str) -> Vec<String> {
        let mut buffer = [0; 4096];
        loop {
            if let Some(index) = self.unread.iter().position(|line| line == wanted) {
                self.unread.remove(index);
                return self.unread.drain(..index).collect();
            }
            let Ok(length) = self.socket.recv(&mut buffer) else {
                panic!("no {wanted} after {:?}", self.unread);
            };
            let text = String::from_utf8_lossy(&buffer[..length]);
            self.unread.extend(text.lines().map(Into::into));
        }
    }
}

#[test]
fn start_reload_and_stop_are_announced() {
    let setup = Setup::new("tcp").server(free_address());
    let (mut systemd, lb) = Systemd::start(&setup);
    systemd.expect("READY=1");
    // A reload that fails must end in READY too, or systemd waits for it.
    for config in [setup.text(), setup.pool("retrys = 1").text()] {
        lb.rewrite(&config);
        lb.signal(Signal::HUP);
        systemd.expect("RELOADING=1");
        let between = systemd.expect("READY=1");
        let timed = between
            .iter()
            .any(|line| line.starts_with("MONOTONIC_USEC="));
        assert!(timed, "{between:?}");
    }
    lb.stop();
    systemd.expect("STOPPING=1");
}

#[test]
fn a_stop_asks_for_as_long_as_it_may_take() {
    let setup = Setup::new("tcp").server(free_address());
    let setup = setup.top("stop_delay = '2h'").top("drain_timeout = '50s'");
    let (mut systemd, lb) = Systemd::start(&setup);
    lb.signal(Signal::TERM);
    systemd.expect("STOPPING=1");
    systemd.expect("EXTEND_TIMEOUT_USEC=7260000000");
}

#[test]
fn an_upgrade_names_the_new_process_and_is_not_a_stop() {
    let (mut systemd, lb) = Systemd::start(&Setup::new("tcp").server(free_address()));
    systemd.expect("READY=1");
    let old = lb.pid();
    let mut told = systemd.expect(&format!("MAINPID={}", lb.upgrade()));
    lb.wait_for_exit_of(old);
    let marker = UnixDatagram::unbound().unwrap();
    marker
        .send_to(b"OLD_ONE_LEFT=1", lb.path("notify"))
        .unwrap();
    told.extend(systemd.expect("OLD_ONE_LEFT=1"));
    assert!(!told.contains(&"STOPPING=1".into()), "{told:?}");
    lb.stop();
    systemd.expect("STOPPING=1");
}
