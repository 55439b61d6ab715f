//! Who writes `state_file` and when, and files and disks that are not as they should be.

use std::{
    fs::{self, File},
    os::unix::fs::PermissionsExt,
    time::{Duration, SystemTime},
};

use rustix::process::{Pid, Resource, Rlimit, getrlimit, prlimit};

use crate::{established, name_behind, support::*, wait_until_refused};

pub const STATE: &str = "state.json";
pub const STATE_FILE: &str = "state_file = 'state.json'";
const IN_SYNC: &str = "evenkeel_state_file_in_sync";

pub fn saved(lb: &Evenkeel) -> String {
    read_text(lb.path(STATE))
}

/// Makes the last sign of life an hour old.
pub fn age(lb: &Evenkeel) {
    let file = File::open(lb.path(STATE)).unwrap();
    let long_ago = SystemTime::now() - Duration::from_secs(3600);
    file.set_modified(long_ago).unwrap();
}

pub fn crash(lb: &Evenkeel) {
    lb.signal(Signal::KILL);
    lb.wait_for_exit();
}

/// The pool has one server, named `a`.
fn site() -> (TcpServer, Setup) {
    let a = TcpServer::named("a");
    let servers = format!("servers = [{{ name = 'a', address = '{a}' }}]");
    let setup = Setup::new("tcp").top(STATE_FILE).pool(&servers);
    (a, setup.top("drain_timeout = '5m'"))
}

/// Gives the command's warnings.
#[track_caller]
fn set_weight(lb: &Evenkeel, weight: u32) -> String {
    let output = lb.cli(&["weight", "back", "a", &weight.to_string()]);
    output.success().stderr
}

fn has_weight(lb: &Evenkeel, weight: u32) -> bool {
    saved(lb).contains(&format!("\"set_weight\":{weight},"))
}

#[test]
fn a_quiet_process_shows_that_it_is_alive_without_writing() {
    let (_a, setup) = site();
    let (lb, _) = setup.start();
    set_weight(&lb, 3);
    let (before, file) = (saved(&lb), || fs::metadata(lb.path(STATE)).unwrap());
    assert_eq!(file().permissions().mode() & 0o777, 0o600);
    for _ in 0..2 {
        age(&lb);
        let is_recent = || file().modified().unwrap().elapsed().unwrap_or_default() < ms(60_000);
        eventually("a sign of life", is_recent);
    }
    assert_eq!(saved(&lb), before);
    fs::remove_file(lb.path(STATE)).unwrap();
    eventually("the file is back", || has_weight(&lb, 3));
}

#[test]
fn a_damaged_file_is_kept_aside_and_the_start_is_cold() {
    let (_a, setup) = site();
    for (bytes, cause) in [
        (&b"{\"version\":1,\"pools\":{"[..], "cut short"),
        (b"\0\xff\0", "not the JSON"),
        (b"{\"version\":99}", "version 99"),
    ] {
        let lb = setup.launch().file(STATE, bytes).start();
        assert!(lb.wait_for_log("state file is damaged").contains(cause));
        assert_eq!(name_behind(setup.front), "a");
        assert_eq!(set_weight(&lb, 3), "");
        assert!(has_weight(&lb, 3));
        assert_eq!(fs::read(lb.path("state.json.damaged")).unwrap(), bytes);
    }
}

#[test]
fn a_disk_that_takes_no_more_warns_and_stops_nothing() {
    let (_a, setup) = site();
    let (lb, front) = setup.start();
    set_weight(&lb, 3);
    let limit = |bytes| {
        let limit = Rlimit {
            current: bytes,
            ..getrlimit(Resource::Fsize)
        };
        prlimit(Pid::from_raw(lb.pid() as i32), Resource::Fsize, limit).unwrap();
    };
    limit(Some(100));
    assert!(set_weight(&lb, 4).contains("File too large"));
    assert_eq!(lb.metric(IN_SYNC, &[]), 0.0);
    assert!(lb.cli(&["status"]).success().text().contains("state file"));
    assert_eq!(name_behind(front), "a");
    assert!(has_weight(&lb, 3));
    limit(getrlimit(Resource::Fsize).current);
    lb.wait_for_metric(IN_SYNC, &[], 1.0);
    assert!(has_weight(&lb, 4));
}

#[test]
fn a_path_that_cannot_be_a_state_file_is_left_alone() {
    let (_a, setup) = site();
    let launch = setup.launch();
    fs::create_dir(launch.path(STATE)).unwrap();
    let lb = launch.start();
    assert!(
        lb.wait_for_log("cannot save")
            .contains("not a regular file")
    );
    assert!(lb.path(STATE).is_dir());

    lb.write("later", "in the way");
    lb.reload(&setup.top("state_file = 'later/state'").text());
    assert!(set_weight(&lb, 3).contains("File exists"));
    fs::remove_file(lb.path("later")).unwrap();
    eventually("a write", || lb.path("later/state").exists());

    let itself = lb.try_reload(&setup.top("state_file = 'evenkeel.toml'").text());
    assert!(itself.exits(2).stderr.contains("this file itself"));
}

#[test]
fn after_an_upgrade_only_the_new_process_writes_and_after_a_failed_one_the_old() {
    let (_a, setup) = site();
    let (lb, front) = setup.start();
    lb.rewrite("broken");
    lb.cli(&["upgrade"]).exits(1);
    lb.rewrite(&setup.text());
    assert_eq!(set_weight(&lb, 2), "");
    assert!(has_weight(&lb, 2));

    let (old, open) = (lb.pid(), established(front, Some("a")));
    lb.upgrade();
    assert_eq!(set_weight(&lb, 3), "");
    drop(open);
    lb.wait_for_exit_of(old);
    assert!(has_weight(&lb, 3));
    assert!(!lb.log().contains("cannot save"));
}

#[test]
fn a_second_instance_neither_reads_nor_writes_the_file_of_a_running_one() {
    let (_a, setup) = site();
    let (first, _) = setup.start();
    set_weight(&first, 3);
    let shared = format!("state_file = '{}'", first.path(STATE).display());
    let (second, _) = setup.at(free_address()).top(&shared).start();
    assert_eq!(second.server("back", "a")["weight"], 10);
    assert!(set_weight(&second, 4).contains("another evenkeel is using it"));
    assert!(has_weight(&first, 3));
    first.stop();
    second.cli(&["reload"]).success();
    assert!(has_weight(&first, 4));
}

#[test]
fn a_start_takes_the_file_from_a_process_that_is_still_draining() {
    let (_a, setup) = site();
    let (first, front) = setup.start();
    set_weight(&first, 3);
    let open = established(front, Some("a"));
    first.signal(Signal::TERM);
    wait_until_refused(front);
    let shared = format!("state_file = '{}'", first.path(STATE).display());
    let (second, _) = setup.top(&shared).start();
    assert_eq!(second.server("back", "a")["weight"], 3);
    assert_eq!(set_weight(&second, 4), "");
    drop(open);
    first.wait_for_exit();
    assert!(has_weight(&first, 4));
}
