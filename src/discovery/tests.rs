//! The tasks, against a small nameserver on loopback.

use std::{sync::Mutex, time::Duration};

use hickory_resolver::proto::{
    op::{Message, ResponseCode},
    rr::{Name, RData, Record, rdata::SRV},
};
use tokio::{net::UdpSocket, time::timeout};

use super::*;

const PATIENCE: Duration = Duration::from_secs(20);

#[derive(Default)]
struct Zone {
    records: Vec<(&'static str, RData)>,
    error: Option<ResponseCode>,
    queries: usize,
}

fn ip(text: &str) -> RData {
    text.parse::<IpAddr>().unwrap().into()
}

async fn nameserver(records: Vec<(&'static str, RData)>) -> (Dns, Arc<Mutex<Zone>>) {
    let socket = UdpSocket::bind("127.0.0.1:0").await.unwrap();
    let dns = Dns {
        nameservers: vec![socket.local_addr().unwrap()],
        refresh: Some(Duration::from_millis(10)),
        hold: Duration::ZERO,
    };
    let zone = Arc::new(Mutex::new(Zone::default()));
    zone.lock().unwrap().records = records;
    let shared = zone.clone();
    tokio::spawn(async move {
        let mut buffer = [0; 1500];
        while let Ok((length, peer)) = socket.recv_from(&mut buffer).await {
            let answer = shared.lock().unwrap().answer(&buffer[..length]);
            socket.send_to(&answer, peer).await.unwrap();
        }
    });
    (dns, zone)
}

impl Zone {
    fn answer(&mut self, request: &[u8]) -> Vec<u8> {
        self.queries += 1;
        let mut message = Message::from_vec(request).unwrap().into_response();
        let (name, kind) = (
            message.queries[0].name().clone(),
            message.queries[0].query_type(),
        );
        for (owner, data) in &self.records {
            if let Some(code) = self.error {
                message.metadata.response_code = code;
            } else if name.to_ascii() == format!("{owner}.") && data.record_type() == kind {
                message.add_answer(Record::from_rdata(name.clone(), 3600, data.clone()));
            }
        }
        message.to_vec().unwrap()
    }
}

fn name(text: &str) -> ServerAddress {
    ServerAddress::Name(text.into(), Some(80))
}

fn ips(discovery: &Discovery, name: &ServerAddress) -> Vec<String> {
    let answer = discovery.answer(name).unwrap_or_default();
    answer.iter().map(|it| it.ip.to_string()).collect()
}

async fn until(discovery: &Discovery, condition: impl Fn() -> bool) {
    while !condition() {
        timeout(PATIENCE, discovery.changed()).await.unwrap();
    }
}

async fn watching(dns: &Dns, names: &[&ServerAddress]) -> Discovery {
    let mut discovery = Discovery::new(Saved::default());
    discovery.watch(dns, names.iter().copied().cloned().collect());
    assert!(names.iter().all(|name| discovery.answer(name).is_none()));
    timeout(PATIENCE, discovery.settled()).await.unwrap();
    discovery
}

#[tokio::test]
async fn a_name_is_followed_through_changes_and_failures() {
    let (dns, zone) = nameserver(vec![("b.test", ip("::1"))]).await;
    let a = name("a.test");
    let discovery = watching(&dns, &[&a]).await;
    assert_eq!(discovery.answer(&a).unwrap().len(), 0);
    assert_eq!(discovery.problem(&a).unwrap(), "the name has no address");

    zone.lock().unwrap().records = vec![("a.test", ip("::1")), ("a.test", ip("127.0.0.2"))];
    until(&discovery, || ips(&discovery, &a) == ["127.0.0.2", "::1"]).await;
    assert_eq!(discovery.problem(&a), None);

    zone.lock().unwrap().records[1].1 = ip("127.0.0.3");
    until(&discovery, || ips(&discovery, &a) == ["127.0.0.3", "::1"]).await;

    zone.lock().unwrap().error = Some(ResponseCode::ServFail);
    until(&discovery, || discovery.problem(&a).is_some()).await;
    assert_eq!(
        discovery.problem(&a).unwrap(),
        "the nameserver answered: Server Failure"
    );
    assert_eq!(ips(&discovery, &a), ["127.0.0.3", "::1"]);
}

#[tokio::test]
async fn srv_records_give_ports_weights_and_priorities() {
    let srv = |port, target| RData::SRV(SRV::new(2, 30, port, Name::from_ascii(target).unwrap()));
    let (dns, _) = nameserver(vec![
        ("_web._tcp.test", srv(8080, "A.test.")),
        ("_web._tcp.test", srv(8081, "missing.test.")),
        ("_off._tcp.test", srv(1, ".")),
        ("a.test", ip("127.0.0.2")),
    ])
    .await;
    let [web, off] = ["_web._tcp.test", "_off._tcp.test"].map(|it| ServerAddress::Srv(it.into()));
    let discovery = watching(&dns, &[&web, &off]).await;
    let wanted = Endpoint {
        ip: [127, 0, 0, 2].into(),
        port: Some(8080),
        host: "a.test".into(),
        weight: Some(30),
        priority: Some(2),
    };
    assert_eq!(*discovery.answer(&web).unwrap(), [wanted]);
    assert_eq!(
        discovery.problem(&off).unwrap(),
        "the name has no SRV record"
    );
}

#[tokio::test]
async fn a_reload_keeps_answers_and_schedules_unless_the_nameserver_changes() {
    let (mut dns, zone) = nameserver(vec![("a.test", ip("127.0.0.2"))]).await;
    dns.refresh = None;
    let (a, b, local) = (name("a.test"), name("b.localhost"), name("localhost"));
    let mut discovery = watching(&dns, &[&a, &b]).await;
    let asked = zone.lock().unwrap().queries;
    discovery.watch(&dns, [a.clone(), local.clone()].into());
    timeout(PATIENCE, discovery.settled()).await.unwrap();
    assert!(ips(&discovery, &local).contains(&"127.0.0.1".into()));
    assert_eq!(discovery.answer(&b), None);

    let (other, _) = nameserver(vec![("a.test", ip("127.0.0.3"))]).await;
    discovery.watch(&other, [a.clone()].into());
    assert_eq!(ips(&discovery, &a), ["127.0.0.2"]);
    until(&discovery, || ips(&discovery, &a) == ["127.0.0.3"]).await;
    assert_eq!(zone.lock().unwrap().queries, asked);
}

#[tokio::test]
async fn a_later_nameserver_stands_in_for_one_that_fails() {
    let silent = UdpSocket::bind("127.0.0.1:0").await.unwrap();
    let (mut dns, first) = nameserver(vec![("a.test", ip("127.0.0.2"))]).await;
    let (spare, _) = nameserver(vec![("a.test", ip("127.0.0.3"))]).await;
    dns.nameservers.push(silent.local_addr().unwrap());
    dns.nameservers.extend(spare.nameservers);
    first.lock().unwrap().error = Some(ResponseCode::Refused);
    let a = name("a.test");
    let discovery = watching(&dns, &[&a]).await;
    assert_eq!(ips(&discovery, &a), ["127.0.0.3"]);

    first.lock().unwrap().error = None;
    until(&discovery, || ips(&discovery, &a) == ["127.0.0.2"]).await;
}

#[tokio::test(start_paused = true)]
async fn a_silent_nameserver_ends_the_look_up() {
    let silent = UdpSocket::bind("127.0.0.1:0").await.unwrap();
    let dns = Dns {
        nameservers: vec![silent.local_addr().unwrap()],
        refresh: None,
        hold: Duration::ZERO,
    };
    let a = name("a.test");
    let discovery = watching(&dns, &[&a]).await;
    assert_eq!(
        discovery.problem(&a).unwrap(),
        "no answer from the nameserver"
    );
}

/// Every later release must read this text.
#[test]
fn saved_state_keeps_its_form() {
    let text = serde_json::json!({ "names": [[
        { "name": "_web._tcp.test", "port": null, "srv": true },
        {
            "srv": {
                "records": [{ "priority": 1, "target": "a.test", "port": 80, "weight": 5 }],
                "gone_since": { "secs": 7, "nanos": 0 },
            },
            "hosts": { "a.test": [
                { "records": ["127.0.0.2"], "gone_since": null },
                { "records": ["::1"], "gone_since": null },
            ] },
        },
    ]] });
    let discovery = Discovery::new(serde_json::from_value(text.clone()).unwrap());
    let web = ServerAddress::Srv("_web._tcp.test".into());
    assert_eq!(ips(&discovery, &web), ["127.0.0.2", "::1"]);
    assert_eq!(serde_json::to_value(discovery.save()).unwrap(), text);
}

#[test]
fn search_domains_are_tried_in_order() {
    let tried = |name: &str| {
        let search = ["x.test.", "y.test."].map(|it| Name::from_ascii(it).unwrap());
        let names = system::candidates(&Name::from_ascii(name).unwrap(), &search, 1);
        Vec::from_iter(names.iter().map(Name::to_ascii))
    };
    assert_eq!(tried("a"), ["a.x.test.", "a.y.test.", "a."]);
    assert_eq!(tried("a.b"), ["a.b.", "a.b.x.test.", "a.b.y.test."]);
    assert_eq!(tried("a."), ["a."]);
}

#[tokio::test]
async fn a_name_has_responded_only_once_a_look_up_has_not_failed() {
    let (dns, zone) = nameserver(vec![("other.test", ip("::1"))]).await;
    for name in [name("a.test"), ServerAddress::Srv("_a._tcp.test".into())] {
        zone.lock().unwrap().error = Some(ResponseCode::ServFail);
        let discovery = watching(&dns, &[&name]).await;
        assert!(discovery.version(&name).is_none());
        assert!(Discovery::new(discovery.save()).version(&name).is_none());
        zone.lock().unwrap().error = Some(ResponseCode::NXDomain);
        until(&discovery, || discovery.version(&name).is_some()).await;
    }
}

#[tokio::test]
async fn an_absent_address_is_handed_over_and_expires_between_look_ups() {
    let (mut dns, zone) = nameserver(vec![("a.test", ip("127.0.0.2"))]).await;
    dns.hold = Duration::from_secs(3600);
    let a = name("a.test");
    let discovery = watching(&dns, &[&a]).await;
    zone.lock().unwrap().records[0].1 = ip("127.0.0.3");
    until(&discovery, || ips(&discovery, &a) == ["127.0.0.3"]).await;

    let saved = serde_json::to_string(&discovery.save()).unwrap();
    let mut discovery = Discovery::new(serde_json::from_str(&saved).unwrap());
    assert_eq!(discovery.absent(&a)[0].ip.to_string(), "127.0.0.2");
    (dns.hold, dns.refresh) = (Duration::from_millis(300), None);
    discovery.watch(&dns, [a.clone()].into());
    until(&discovery, || discovery.absent(&a).is_empty()).await;
}

#[test]
fn the_next_process_does_not_wait_for_a_name_that_never_resolved() {
    let name = ServerAddress::Name("web.test".into(), Some(80));
    let mut discovery = Discovery::default();
    let question = Question::of(&name).unwrap();
    discovery.names.insert(question, Default::default());
    let next = Discovery::new(discovery.save());
    assert_eq!(next.answer(&name), Some(Arc::default()));
    assert_eq!(next.version(&name), None);
}
