//! Asks the hosts file and the nameservers.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::{Arc, Mutex, PoisonError},
    time::Duration,
};

use hickory_resolver::{
    lookup,
    net::{DnsError, NetError},
    proto::{
        op::Query,
        rr::{Name, RData, RecordType},
    },
};
use tokio::{
    sync::Semaphore,
    task::JoinSet,
    time::{Instant, timeout_at},
};

use super::{
    Question,
    memory::{Addresses, Lookup, Reply, Srv},
    system::{Nameserver, System},
};
use crate::{clock, config::Dns};

/// Queries in flight, for all names together; each holds a socket or two.
const MAX_QUERIES: usize = 64;
/// Targets of one SRV name that are looked up together, which leaves room for other names.
const MAX_TARGETS: usize = 16;
/// Covers a query's retries, and its second try over TCP.
const QUERY_TIMEOUT: Duration = Duration::from_secs(5);
/// How long a nameserver has to itself before the next is asked too.
const HEAD_START: Duration = Duration::from_millis(500);
const HOSTS_FILE_TTL: Duration = Duration::from_secs(5);
const SILENT: &str = "no answer from the nameserver";

pub struct Source {
    pub dns: Dns,
    system: Mutex<Option<Arc<System>>>,
    queries: Semaphore,
}

impl Source {
    pub fn new(dns: Dns) -> Self {
        Self {
            dns,
            system: Mutex::default(),
            queries: Semaphore::new(MAX_QUERIES),
        }
    }

    pub async fn look_up(self: &Arc<Self>, question: &Question) -> Lookup {
        let system = self.system();
        let mut hosts = BTreeMap::new();
        if !question.srv {
            let addresses = self.addresses(&system, &question.name).await;
            hosts.insert(question.name.clone(), addresses);
            return Lookup { srv: None, hosts };
        }
        let ask = |name| async { [self.query(&system, name, RecordType::SRV, srv).await] };
        let [reply] = search(&system, &question.name, ask).await;
        let mut targets = BTreeSet::new();
        if let Reply::Found(records, _) = &reply {
            targets.extend(records.iter().map(|record| record.target.clone()));
        }
        let mut tasks = JoinSet::new();
        loop {
            while tasks.len() < MAX_TARGETS
                && let Some(target) = targets.pop_first()
            {
                let (source, system) = (self.clone(), system.clone());
                tasks.spawn(async move {
                    let addresses = source.addresses(&system, &format!("{target}.")).await;
                    (target, addresses)
                });
            }
            let Some(done) = tasks.join_next().await else {
                let srv = Some(reply);
                return Lookup { srv, hosts };
            };
            hosts.extend(done);
        }
    }

    fn system(&self) -> Arc<System> {
        let mut system = self.system.lock().unwrap_or_else(PoisonError::into_inner);
        system.take_if(|system| system.is_stale(clock::now()));
        let load = || Arc::new(System::load(&self.dns.nameservers));
        system.get_or_insert_with(load).clone()
    }

    async fn addresses(&self, system: &System, host: &str) -> Addresses {
        // A name in the hosts file is not sent to a nameserver, even for the other family.
        if let Ok(name) = Name::from_str_relaxed(host) {
            let listed = [RecordType::A, RecordType::AAAA].map(|kind| {
                let found = (system.hosts).lookup_static_host(&Query::query(name.clone(), kind));
                let records = found.iter().flat_map(|it| it.answers());
                let addresses = records.filter_map(|record| record.data.ip_addr());
                reply(addresses.collect(), HOSTS_FILE_TTL)
            });
            if listed != [Reply::Empty, Reply::Empty] {
                return listed;
            }
        }
        let ask = |name: Name| async move {
            let v4 = self.query(system, name.clone(), RecordType::A, RData::ip_addr);
            let v6 = self.query(system, name, RecordType::AAAA, RData::ip_addr);
            tokio::join!(v4, v6).into()
        };
        search(system, host, ask).await
    }

    async fn query<T>(
        &self,
        system: &System,
        name: Name,
        kind: RecordType,
        read: fn(&RData) -> Option<T>,
    ) -> Reply<T> {
        let nameservers = match &system.nameservers {
            Ok(nameservers) => nameservers,
            Err(why) => return Reply::Failed(why.clone()),
        };
        let _permit = self.queries.acquire().await;
        match ask_in_turn(nameservers, name, kind).await {
            Ok(lookup) => {
                let ttl = lookup.answers().iter().map(|record| record.ttl).min();
                let records = lookup
                    .answers()
                    .iter()
                    .filter(|it| it.record_type() == kind);
                let records = records.filter_map(|record| read(&record.data)).collect();
                reply(records, Duration::from_secs(ttl.unwrap_or(0).into()))
            }
            Err(NetError::Dns(DnsError::NoRecordsFound(_))) => Reply::Empty,
            Err(NetError::Dns(DnsError::ResponseCode(code))) => {
                Reply::Failed(format!("the nameserver answered: {code}"))
            }
            Err(NetError::Timeout | NetError::NoConnections) => Reply::Failed(SILENT.into()),
            Err(error) => Reply::Failed(format!("cannot ask the nameserver: {error}")),
        }
    }
}

/// A nameserver that fails or is slow brings in the next. Records count from whichever sends them
/// first. A negative response counts only once the earlier nameservers have failed, since a later
/// one may be a fallback that lacks the private names.
async fn ask_in_turn(
    nameservers: &[Nameserver],
    name: Name,
    kind: RecordType,
) -> Result<lookup::Lookup, NetError> {
    let (mut waiting, mut asked) = (nameservers.iter().enumerate(), JoinSet::new());
    let deadline = Instant::now() + QUERY_TIMEOUT;
    // By position in the list: those that may still respond, and the negative responses.
    let (mut pending, mut negatives) = (BTreeSet::new(), BTreeMap::new());
    let mut failure = NetError::Timeout;
    loop {
        if negatives.is_empty()
            && let Some((position, nameserver)) = waiting.next()
        {
            let (nameserver, name) = (nameserver.clone(), name.clone());
            asked.spawn(async move { (position, nameserver.lookup(name, kind).await) });
            pending.insert(position);
        }
        let next_turn = deadline.min(Instant::now() + HEAD_START);
        match timeout_at(next_turn, asked.join_next()).await {
            Ok(Some(Ok((_, Ok(records))))) => return Ok(records),
            Ok(Some(Ok((position, Err(error))))) => {
                pending.remove(&position);
                match error {
                    NetError::Dns(DnsError::NoRecordsFound(_)) => {
                        negatives.insert(position, error);
                    }
                    _ => failure = error,
                }
            }
            Ok(None) => break,
            Err(_) if next_turn == deadline => break,
            Ok(Some(Err(_))) | Err(_) => {}
        }
        if let Some((position, _)) = negatives.first_key_value()
            && pending.range(..position).next().is_none()
        {
            break;
        }
    }
    Err(negatives.into_values().next().unwrap_or(failure))
}

/// Tries a name with each search domain. hickory's own search reports only the last try, where
/// "no such name" would hide that the try that matters had failed.
async fn search<T, F, const N: usize>(
    system: &System,
    name: &str,
    ask: impl Fn(Name) -> F,
) -> [Reply<T>; N]
where
    F: Future<Output = [Reply<T>; N]>,
{
    let Ok(name) = Name::from_str_relaxed(name) else {
        return [(); N].map(|()| Reply::Failed("not a valid DNS name".into()));
    };
    let mut outcome = [(); N].map(|()| Reply::Empty);
    for name in system.candidates(&name) {
        let replies = ask(name).await;
        if replies.iter().any(|reply| reply.ttl().is_some()) {
            return replies;
        }
        let silent = replies.iter().any(|reply| reply.failure() == Some(SILENT));
        for (outcome, reply) in outcome.iter_mut().zip(replies) {
            if outcome.failure().is_none() {
                *outcome = reply;
            }
        }
        if silent {
            break;
        }
    }
    outcome
}

fn reply<T>(records: Vec<T>, ttl: Duration) -> Reply<T> {
    match records.is_empty() {
        true => Reply::Empty,
        false => Reply::Found(records, ttl),
    }
}

fn srv(data: &RData) -> Option<Srv> {
    let RData::SRV(record) = data else {
        return None;
    };
    let target = record.target.to_lowercase().to_ascii();
    // The target "." says that the service is not offered.
    (!record.target.is_root() && record.port != 0).then(|| Srv {
        priority: record.priority,
        target: target.strip_suffix('.').unwrap_or(&target).into(),
        port: record.port,
        weight: record.weight,
    })
}
