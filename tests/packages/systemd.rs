//! The unit: checked by systemd's own tools, and acted out without a running systemd.

use std::os::unix::{
    fs::{PermissionsExt, chown},
    net::UnixDatagram,
};

use regex::Regex;

use crate::{debian::Machine, *};

const UNIT: &str = "usr/lib/systemd/system/evenkeel.service";
const DROP_INS: &str = "usr/share/evenkeel/systemd";

/// The unit's command with its user and capabilities. Its calls are traced, to be held against
/// the unit's filters at the end.
pub struct Service<'a> {
    machine: &'a Machine,
    unit: String,
    notices: UnixDatagram,
    main: Option<u32>,
    tracer: Daemon,
}

/// The words of every assignment to `key`.
fn setting<'a>(unit: &'a str, key: &str) -> Vec<&'a str> {
    let values = unit
        .lines()
        .filter_map(|line| line.strip_prefix(key)?.strip_prefix('='));
    values.flat_map(str::split_whitespace).collect()
}

/// The words that run one of the unit's commands inside the root.
fn confined(unit: &str, key: &str) -> Vec<String> {
    let capabilities = |key| {
        let names = setting(unit, key).join(",").replace("CAP_", "+");
        format!("-all,{}", names.to_lowercase())
    };
    let line = format!(
        "/usr/bin/setpriv --reuid={} --regid={} --clear-groups --no-new-privs \
         --inh-caps={2} --ambient-caps={2} --bounding-set={3} {4}",
        setting(unit, "User")[0],
        setting(unit, "Group")[0],
        capabilities("AmbientCapabilities"),
        capabilities("CapabilityBoundingSet"),
        setting(unit, key).join(" "),
    );
    line.split_whitespace().map(Into::into).collect()
}

/// The system calls that a name in `SystemCallFilter` stands for.
fn calls(name: &str) -> BTreeSet<String> {
    if !name.starts_with('@') {
        return [name.into()].into();
    }
    let list = run(&["systemd-analyze", "syscall-filter", name])
        .success()
        .stdout;
    let members = list.lines().skip(1).map(str::trim);
    members
        .filter(|line| !line.starts_with('#'))
        .flat_map(calls)
        .collect()
}

impl<'a> Service<'a> {
    pub fn start(machine: &'a Machine, drop_in: Option<&str>) -> Self {
        let mut unit = read_text(machine.path(UNIT));
        unit.extend(drop_in.map(|name| read_text(machine.path(DROP_INS).join(name))));
        let state = machine
            .path("var/lib")
            .join(setting(&unit, "StateDirectory")[0]);
        let users = read_text(machine.path("etc/passwd"));
        let user = users.lines().find_map(|it| it.strip_prefix("evenkeel:x:"));
        fs::create_dir_all(&state).unwrap();
        chown(
            state,
            user.unwrap().split(':').next().unwrap().parse().ok(),
            None,
        )
        .unwrap();
        let socket = machine.path("run/notify");
        let notices = UnixDatagram::bind(&socket).unwrap();
        notices.set_read_timeout(Some(PATIENCE)).unwrap();
        fs::set_permissions(socket, fs::Permissions::from_mode(0o666)).unwrap();
        let (trace, root) = (machine.path("run/trace"), machine.path(""));
        let mut start =
            machine.command(&["strace", "-f", "-o", text(&trace), "chroot", text(&root)]);
        start
            .args(confined(&unit, "ExecStart"))
            .env("NOTIFY_SOCKET", "/run/notify");
        let tracer = Daemon::spawn(&mut start);
        let mut service = Self {
            machine,
            unit,
            notices,
            main: None,
            tracer,
        };
        service.main = Some(wait_for("the first call", || {
            read_text(&trace).split_once(' ')?.0.parse().ok()
        }));
        service.notice("READY=");
        service
    }

    /// Reads notifications up to the one that starts with `key`, and gives its value.
    fn notice(&self, key: &str) -> String {
        let mut buffer = [0; 4096];
        loop {
            let length = self.notices.recv(&mut buffer).expect(key);
            let notice = String::from_utf8_lossy(&buffer[..length]);
            if let Some(value) = notice.lines().find_map(|line| line.strip_prefix(key)) {
                return value.into();
            }
        }
    }

    pub fn reload(&self) -> Output {
        let words = confined(&self.unit, "ExecReload");
        let output = self
            .machine
            .run(&Vec::from_iter(words.iter().map(String::as_str)));
        self.notice("READY=");
        output
    }

    pub fn follow_successor(&mut self) -> u32 {
        *self.main.insert(self.notice("MAINPID=").parse().unwrap())
    }

    /// Stops it, and checks that the unit allows every call and address family that it used.
    pub fn stop(mut self) {
        send_signal(self.main.unwrap(), Signal::TERM);
        self.notice("STOPPING=");
        assert!(wait_for("every process ends", || self.tracer.status()).success());
        self.main = None;
        assert!(self.machine.path("var/lib/evenkeel/state.json").exists());

        let trace = read_text(self.machine.path("run/trace"));
        let (_, trace) = trace.split_once("execve(\"/usr/bin/evenkeel\"").unwrap();
        let found = |pattern: &str| {
            let pattern = Regex::new(pattern).unwrap();
            BTreeSet::from_iter(pattern.captures_iter(trace).map(|it| it[1].to_owned()))
        };
        let mut refused = found(r"(?m)^[0-9]+ +([a-z0-9_]+)\(");
        assert!(refused.contains("connect"), "{refused:?}");
        let [allow, deny] = setting(&self.unit, "SystemCallFilter")[..] else {
            panic!("expected one set allowed and one denied");
        };
        let allowed = &calls(allow) - &calls(deny.strip_prefix('~').unwrap());
        refused.retain(|call| !allowed.contains(call));
        let families = setting(&self.unit, "RestrictAddressFamilies");
        let used = found(r" socket\((AF_[A-Z0-9]+)").into_iter();
        refused.extend(used.filter(|family| !families.contains(&family.as_str())));
        refused.extend(found(r"(PROT_WRITE\|PROT_EXEC)"));
        assert!(refused.is_empty(), "the unit forbids {refused:?}");
    }
}

impl Drop for Service<'_> {
    fn drop(&mut self) {
        self.main.inspect(|&pid| send_signal(pid, Signal::KILL));
    }
}

#[test]
#[ignore = "run by make test-system"]
fn systemd_accepts_the_unit_and_its_drop_ins_and_finds_little_exposed() {
    let machine = Machine::with_package();
    put(
        machine.path("usr/lib/systemd/system/sysinit.target"),
        "[Unit]\nDefaultDependencies=no\n",
    );
    let root = format!("--root={}", text(&machine.path("")));
    let verify = || {
        let report = run(&[
            "systemd-analyze",
            &root,
            "--man=no",
            "verify",
            "evenkeel.service",
        ]);
        // An unknown key or a bad value is only a warning.
        assert_eq!(report.success().text(), "");
    };
    verify();
    // Out of 100, where a service with no restrictions has 96.
    let limit = "--threshold=20";
    run(&[
        "systemd-analyze",
        &root,
        "security",
        "--offline=yes",
        limit,
        "evenkeel.service",
    ])
    .success();
    let folder = machine.path("etc/systemd/system/evenkeel.service.d");
    for file in fs::read_dir(machine.path(DROP_INS)).unwrap().flatten() {
        put(folder.join(file.file_name()), read_text(file.path()));
    }
    verify();
}

#[test]
#[ignore = "run by make test-system"]
fn the_unit_keeps_trying_until_the_listeners_address_exists() {
    let machine = Machine::with_package();
    machine.edit("127.0.0.1:8080", "10.9.0.1:8080");
    let unit = read_text(machine.path(UNIT));
    let start = confined(&unit, "ExecStart");
    machine
        .run(&Vec::from_iter(start.iter().map(String::as_str)))
        .exits(1);
    assert_eq!(setting(&unit, "Restart"), ["on-failure"]);
    assert_eq!(setting(&unit, "RestartPreventExitStatus"), ["2"]);
    assert_eq!(setting(&unit, "StartLimitIntervalSec"), ["0"]);

    machine.network.ip("address add 10.9.0.1/32 dev lo");
    Service::start(&machine, None).stop();
}

/// The edit must be refused without the drop-in, and balance with it.
fn assert_needs(drop_in: &str, capability: &str, from: &str, to: &str) {
    let machine = Machine::with_package();
    machine.network.sysctl("net.ipv4.ip_forward", "1");
    machine.edit("\"http\"", "\"tcp\"");
    machine.edit("path = \"/\"", "type = \"tcp\"");
    machine.edit(from, to);
    let plain = confined(&read_text(machine.path(UNIT)), "ExecStart");
    let refusal = machine
        .run(&Vec::from_iter(plain.iter().map(String::as_str)))
        .exits(1);
    assert!(refusal.stderr.contains(capability), "{refusal:?}");

    let _servers = machine.servers();
    let service = Service::start(&machine, Some(drop_in));
    machine
        .network
        .enter(|| wait_until_shared(address("127.0.0.1:8080"), &["a", "b"]));
    service.stop();
}

#[test]
#[ignore = "run by make test-system"]
fn a_drop_in_allows_kernel_forwarding() {
    let kernel = "[listeners.web]\nforwarding = \"kernel\"";
    assert_needs(
        "kernel-forwarding.conf",
        "CAP_NET_ADMIN",
        "[listeners.web]",
        kernel,
    );
}

#[test]
#[ignore = "run by make test-system"]
fn a_drop_in_allows_raw_probes() {
    assert_needs(
        "raw-probes.conf",
        "CAP_NET_RAW",
        "type = \"tcp\"",
        "type = \"syn\"",
    );
}
