//! Which nameserver is believed, and how /etc/hosts and /etc/resolv.conf are read.

use std::{fs, net::SocketAddr, thread};

use hickory_resolver::proto::{
    op::{Message, ResponseCode},
    rr::{RData, Record, RecordType, rdata::A},
};

use crate::support::*;

/// How a nameserver treats `web.corp.test`. Any other name does not exist.
#[derive(Clone, Copy, Debug)]
enum Behaviour {
    /// Gives this many addresses, from 127.0.0.2 up, after this many milliseconds. Without EDNS
    /// it gives three at most, and does not say that there are more.
    Knows(u8, u64),
    /// Gives one address, and this code to any query with EDNS.
    RejectsEdns(ResponseCode),
    Says(ResponseCode, u64),
    Silent,
}

use Behaviour::*;
use ResponseCode::{FormErr, NXDomain, NoError, NotImp, Refused, ServFail};

fn nameserver(address: SocketAddr, behaviour: Behaviour) -> UdpServer {
    UdpServer::start_at(address, move |socket, query, peer| {
        let mut message = Message::from_vec(query).unwrap().into_response();
        let (question, edns) = (message.queries[0].clone(), message.edns.take().is_some());
        let (code, count, delay) = match behaviour {
            Silent => return Ok(0),
            Says(code, delay) => (code, 0, delay),
            RejectsEdns(code) if edns => (code, 0, 0),
            _ if question.name().to_lowercase().to_ascii() != "web.corp.test." => (NXDomain, 0, 0),
            RejectsEdns(_) => (NoError, 1, 0),
            Knows(count, delay) => (NoError, if edns { count } else { count.min(3) }, delay),
        };
        message.metadata.response_code = code;
        for host in (2..2 + count).filter(|_| question.query_type() == RecordType::A) {
            let data = RData::A(A::new(127, 0, 0, host));
            message.add_answer(Record::from_rdata(question.name().clone(), 60, data));
        }
        let socket = socket.try_clone()?;
        thread::spawn(move || {
            thread::sleep(ms(delay));
            socket.send_to(&message.to_vec().unwrap(), peer)
        });
        Ok(0)
    })
}

fn config(name: &str) -> String {
    format!(
        "listeners.web = {{ protocol = 'tcp', address = '{}', pool = 'web' }}
        pools.web = {{ servers = ['{name}:80'], check.type = 'none' }}\n",
        free_address()
    )
}

/// The addresses that the first look-up gave, or why it gave none.
fn first_result(lb: &Evenkeel) -> Result<Vec<String>, String> {
    wait_for("a look-up ends", || {
        let pool = lb.pool("web");
        let log = lb.log();
        if let Some(line) = log.lines().find(|line| line.contains("does not resolve")) {
            return Some(Err(line.into()));
        }
        let servers = pool["servers"].as_array().unwrap().iter();
        let ips = servers.filter_map(|server| server["address"].as_str()?.strip_suffix(":80"));
        let mut ips = Vec::from_iter(ips.map(String::from));
        ips.sort();
        (!ips.is_empty()).then_some(Ok(ips))
    })
}

fn ask(behaviours: &[Behaviour]) -> Result<Vec<String>, String> {
    let servers = Vec::from_iter(behaviours.iter().map(|&it| nameserver(free_address(), it)));
    let addresses = Vec::from_iter(servers.iter().map(UdpServer::to_string));
    let text = format!(
        "dns.nameservers = {addresses:?}\n{}",
        config("web.corp.test")
    );
    first_result(&Evenkeel::start_alive(&text))
}

#[test]
fn a_negative_response_waits_for_the_earlier_nameservers() {
    for behaviours in [
        &[Knows(1, 700), Says(NXDomain, 0)][..],
        &[Knows(1, 700), Says(NoError, 0)],
        &[Says(ServFail, 0), Knows(1, 700), Says(NXDomain, 0)],
        &[Knows(1, 900), Says(Refused, 0), Says(NXDomain, 0)],
    ] {
        assert_eq!(
            ask(behaviours),
            Ok(vec!["127.0.0.2".into()]),
            "{behaviours:?}"
        );
    }
}

#[test]
fn a_negative_response_counts_once_the_earlier_nameservers_have_failed() {
    for behaviours in [
        &[Says(NXDomain, 0), Silent][..],
        &[Says(ServFail, 0), Says(NXDomain, 0)],
        &[Says(Refused, 700), Says(NXDomain, 0), Knows(1, 0)],
        &[Silent, Says(NXDomain, 0)],
    ] {
        let why = ask(behaviours).unwrap_err();
        assert!(
            why.contains("the name has no address"),
            "{behaviours:?}: {why}"
        );
    }
}

#[test]
fn a_nameserver_that_rejects_edns_is_asked_without() {
    for code in [FormErr, NotImp] {
        assert_eq!(
            ask(&[RejectsEdns(code)]),
            Ok(vec!["127.0.0.2".into()]),
            "{code}"
        );
    }
}

/// Runs its arguments with the folder `$0` in place of /etc.
const WITH_ETC: &str = r#"mount --bind "$0" /etc && exec "$@""#;

/// Asserts that evenkeel and `getent` both find `count` addresses for `name`, in a network whose
/// only nameserver is at `ip`. A file that is `None` does not exist.
#[track_caller]
fn assert_resolves(name: &str, count: u8, ip: &str, hosts: Option<&[u8]>, resolv: Option<&[u8]>) {
    let shown = [hosts, resolv].map(|file| file.map(|bytes| bytes.escape_ascii().to_string()));
    let (netns, etc) = (Netns::create(), temp_dir());
    let order = Some(&b"hosts: files dns\n"[..]);
    let multi = Some(&b"multi on\n"[..]);
    for (file, bytes) in [
        ("hosts", hosts),
        ("resolv.conf", resolv),
        ("nsswitch.conf", order),
        ("host.conf", multi),
    ] {
        if let Some(bytes) = bytes {
            fs::write(etc.path().join(file), bytes).unwrap();
        }
    }
    let wrapper = [
        "unshare",
        "--mount",
        "sh",
        "-c",
        WITH_ETC,
        etc.path().to_str().unwrap(),
    ];
    let wanted = Vec::from_iter((2..2 + count).map(|host| format!("127.0.0.{host}")));
    netns.enter(|| {
        let _nameserver = nameserver(SocketAddr::new(ip.parse().unwrap(), 53), Knows(count, 0));
        let listed = run(&[&wrapper[..], &["getent", "hosts", name]].concat()).stdout;
        let listed = Vec::from_iter(listed.lines().filter_map(|it| it.split(' ').next()));
        // `getent` uses EDNS only when it is told to.
        assert_eq!(
            listed,
            wanted[..wanted.len().min(3)],
            "getent with {shown:?}"
        );
        let lb = Launch::new(&config(name)).wrapper(&wrapper).start_alive();
        assert_eq!(first_result(&lb), Ok(wanted), "{shown:?}");
    });
}

#[test]
#[ignore = "needs root, for a network and an /etc of its own"]
fn queries_use_edns_whatever_resolv_conf_says() {
    assert_resolves(
        "web.corp.test",
        6,
        "127.0.0.53",
        None,
        Some(b"nameserver 127.0.0.53\n"),
    );
}

#[test]
#[ignore = "needs root, for a network and an /etc of its own"]
fn the_hosts_file_is_read_as_getent_reads_it() {
    for (name, count, hosts) in [
        ("db.test", 1, &b"# caf\xe9\n127.0.0.2 db.test\n"[..]),
        ("db.test", 1, b"127.0.0.2 db.test # caf\xe9"),
        ("db.test", 1, b"127.0.0.2 caf\xe9 db.test\n"),
        (
            "db.test",
            2,
            b"127.0.0.2 db.test\n\xff\xfe\0\n127.0.0.3 other db.test\n",
        ),
        (
            "db.test",
            1,
            b"\xef\xbb\xbf# saved on Windows\r\n\t127.0.0.2\tDB.Test\r\n",
        ),
        (
            "db.test",
            1,
            b"nonsense db.test\n127.0.0.9\nfe80::1%lo0 other\n127.0.0.2 db.test#a\n",
        ),
        ("my_db", 1, b"127.0.0.2 a..b My_DB\n"),
    ] {
        assert_resolves(name, count, "127.0.0.1", Some(hosts), None);
    }
}

#[test]
#[ignore = "needs root, for a network and an /etc of its own"]
fn with_no_nameserver_in_resolv_conf_this_host_is_asked() {
    for (name, resolv) in [
        ("web.corp.test", None),
        ("web.corp.test", Some(&b""[..])),
        ("web.corp.test", Some(b"# nameserver 127.0.0.53")),
        ("web.corp.test", Some(b"nameserver dns.test\nnameserver\n")),
        ("web", Some(b"search corp.test")),
        ("web", Some(b"domain corp.test\noptions ndots:2\n")),
    ] {
        assert_resolves(name, 1, "127.0.0.1", None, resolv);
    }
}

#[test]
#[ignore = "needs root, for a network and an /etc of its own"]
fn a_flaw_in_resolv_conf_spoils_nothing_else() {
    for resolv in [
        &b"# caf\xe9\nnameserver 127.0.0.53 # caf\xe9\nsearch corp.test\n"[..],
        b"nameserver 127.0.0.53\nsearch corp.test caf\xe9.test\n",
        b"nameserver 127.0.0.53\nsearch corp.test a..b\n",
        b"nameserver 127.0.0.53\nsearch other.test corp.test. .\n",
        b"nameserver nonsense\nnameserver 127.0.0.53\nunknown\nsearch corp.test\n",
        b"nameserver 127.0.0.53\nsearch corp.test\noptions timeout:0 unknown\n",
    ] {
        assert_resolves("web", 1, "127.0.0.53", None, Some(resolv));
    }
}
