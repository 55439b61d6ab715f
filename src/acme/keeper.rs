//! Keeps the certificates of one plan current, one job at a time.

use std::{
    collections::BTreeMap,
    fs::File,
    mem,
    sync::{Arc, atomic::Ordering::Relaxed},
};

use http::StatusCode;
use instant_acme::Error;
use jiff::Timestamp;
use tracing::{error, info, warn};

use super::{
    challenges,
    client::{Client, USUAL_RETRY_AFTER},
    failure::Failure,
    order::{Attempt, Stage},
    plan::Plan,
    renewal_info,
    report::Report,
    schedule::Job,
    site::Site,
    storage::Rejected,
};
use crate::tls::{Issued, unix_now};

pub struct Keeper {
    pub plan: Option<Arc<Plan>>,
    sites: BTreeMap<String, Site>,
    /// The certificates of the names that the latest plan removed. A client that connected before
    /// it may not have sent its ClientHello yet, and its listener still lists the name.
    removed: Vec<(String, Issued)>,
    /// Held during a job, and during an upgrade.
    lock: Option<File>,
    report: Arc<Report>,
}

impl Keeper {
    pub fn new(report: Arc<Report>) -> Self {
        Self {
            plan: None,
            sites: BTreeMap::new(),
            removed: Vec::new(),
            lock: None,
            report,
        }
    }

    /// Serves what is stored for the plan's names.
    pub fn apply(&mut self, plan: Option<Plan>) {
        let mut old = mem::take(&mut self.sites);
        if let Some(plan) = &plan {
            for name in plan.names.keys() {
                let mut site = old.remove(name).unwrap_or_default();
                site.load(name, &plan.storage, unix_now());
                self.sites.insert(name.clone(), site);
            }
        }
        let removed = old.into_iter();
        self.removed =
            Vec::from_iter(removed.filter_map(|(name, site)| Some((name, site.served?))));
        (self.plan, self.lock) = (plan.map(Arc::new), None);
        self.publish();
    }

    /// Keeps a successor from ordering while this process still takes connections.
    pub fn hold_lock(&mut self) {
        if let (Some(plan), None) = (&self.plan, &self.lock) {
            self.lock = plan.storage.lock().ok().flatten();
        }
    }

    /// After `work` was dropped.
    pub fn interrupt(&mut self) {
        let Some(plan) = &self.plan else { return };
        for (name, site) in &mut self.sites {
            if mem::take(&mut site.is_ordering) {
                site.state.interrupt();
                site.save(name, &plan.storage, unix_now());
            }
        }
    }

    /// Does the most urgent job. False if none is due, or another process is at work.
    pub async fn work(&mut self) -> bool {
        let worked = self.work_locked().await.is_some();
        self.lock = None;
        if worked {
            self.publish();
        }
        worked
    }

    async fn work_locked(&mut self) -> Option<()> {
        let (plan, now) = (self.plan.clone()?, unix_now());
        let jobs = self
            .sites
            .iter()
            .filter_map(|(name, site)| Some((!site.state.is_resumable(), site.job(now)?, name)));
        let name = jobs.min()?.2.clone();
        let site = self.sites.get_mut(&name)?;
        if self.lock.is_none() {
            match plan.storage.lock() {
                Ok(lock) => self.lock = Some(lock?),
                Err(cause) => {
                    site.block(&name, cause, now);
                    return Some(());
                }
            }
        }
        // Another process may have done the job meanwhile.
        let is_loaded = site.load(&name, &plan.storage, now);
        match site.job(now).filter(|_| is_loaded) {
            Some(Job::Order) => self.order(&plan, &name).await,
            Some(Job::AskRenewalInfo) => {
                ask_renewal_info(&plan, &name, site).await;
                Some(())
            }
            None => Some(()),
        }
    }

    async fn order(&mut self, plan: &Plan, name: &str) -> Option<()> {
        let site = self.sites.get_mut(name)?;
        site.state.begin(unix_now(), fastrand::f64());
        if !site.save(name, &plan.storage, unix_now()) {
            return Some(());
        }
        site.is_ordering = true;
        self.publish();
        info!(name, "ordering a certificate");

        let (site, client) = (self.sites.get_mut(name)?, Client::new(&plan.connector));
        let mut attempt = Attempt {
            plan,
            client: &client,
            name,
            replaces: site.current.as_ref().and_then(|it| it.id.as_deref()),
            state: &mut site.state,
            stage: Stage::Account,
        };
        let result = attempt.run().await;
        let (mut stage, now) = (attempt.stage, unix_now());
        site.is_ordering = false;
        let stored = result.and_then(|pem| match plan.storage.put_certificate(name, &pem, now) {
            Ok(certificate) => Ok(certificate),
            Err(Rejected::Unwritten(cause)) => Err(cause.into()),
            Err(Rejected::Unusable(cause)) => {
                stage = Stage::Order;
                Err(cause.into())
            }
        });
        match stored {
            Ok(certificate) => {
                let validity = certificate.validity;
                site.install(certificate);
                site.state.succeed(validity, now, fastrand::f64());
                site.save(name, &plan.storage, now);
                self.publish();
                self.report.orders_ok.fetch_add(1, Relaxed);
                info!(name, expires = %date(validity.until), "certificate obtained");
                Some(())
            }
            Err(failure) => self.fail(plan, name, failure, stage, &client),
        }
    }

    fn fail(
        &mut self,
        plan: &Plan,
        name: &str,
        Failure(cause): Failure,
        stage: Stage,
        client: &Client,
    ) -> Option<()> {
        let (now, retry_after) = (unix_now(), *client.retry_after());
        let state = &mut self.sites.get_mut(name)?.state;
        let (failed, cause) = match stage {
            Stage::Challenge(method) => (Some(method), format!("{method} failed: {cause}")),
            _ => (None, cause),
        };
        let is_worth_keeping = stage == Stage::Issuance && state.attempts < 3;
        state.order = state.order.take().filter(|_| is_worth_keeping);
        if let Some(order) = &mut state.order {
            order.challenge = None;
        }
        state.error = Some(cause.clone());
        state.fail(failed, plan.methods, now, fastrand::f64());
        // A limit on orders may be for this name alone, and must not hold up the others.
        let holds_all = retry_after.is_some_and(|it| {
            it.status == StatusCode::SERVICE_UNAVAILABLE
                || stage == Stage::Account && !it.status.is_success()
        });
        for (other, site) in &mut self.sites {
            if other == name || holds_all && site.load(other, &plan.storage, now) {
                retry_after.inspect(|it| site.state.hold(it.seconds, now));
                site.save(other, &plan.storage, now);
            }
        }
        let retry_at = date(self.sites.get(name)?.state.next_order(None, now));
        self.publish();
        self.report.orders_failed.fetch_add(1, Relaxed);
        error!(name, cause, %retry_at, "cannot obtain a certificate");
        Some(())
    }

    /// Shows the listeners and the admin side how things stand.
    fn publish(&self) {
        let (sites, now) = (|| self.sites.iter(), unix_now());
        let served = sites().filter_map(|(name, site)| Some((name.clone(), site.served.clone()?)));
        Issued::serve(served.chain(self.removed.iter().cloned()).collect());
        challenges::serve(
            sites().filter_map(|(name, site)| Some((&**name, site.state.pending_challenge()?))),
        );
        let names = self.plan.iter().flat_map(|plan| plan.names.values());
        let statuses = (sites().zip(names)).map(|((name, site), on)| site.status(name, on, now));
        self.report.names.store(Arc::new(statuses.collect()));
    }
}

async fn ask_renewal_info(plan: &Plan, name: &str, site: &mut Site) {
    let certificate = site.current.as_ref().and_then(|it| it.id.clone());
    let (certificate, now) = (certificate.unwrap_or_default(), unix_now());
    // Stored first, as an order is, so that a crash loop does not ask at each start.
    site.state
        .note_renewal_info(&certificate, None, (now, 0), 0.0);
    if !site.save(name, &plan.storage, now) {
        return;
    }
    let client = Client::new(&plan.connector);
    let window = match renewal_info::ask(plan, &client, &certificate).await {
        Ok(window) => Some(window),
        Err(Error::Unsupported(_)) => None,
        Err(error) => {
            let Failure(cause) = error.into();
            warn!(
                name,
                cause, "no renewal information; the schedule stays as it is"
            );
            None
        }
    };
    let again = (client.retry_after()).map_or(USUAL_RETRY_AFTER, |it| it.seconds);
    (site.state).note_renewal_info(&certificate, window, (now, again), fastrand::f64());
    site.save(name, &plan.storage, now);
}

fn date(second: i64) -> Timestamp {
    Timestamp::from_second(second).unwrap_or(Timestamp::MAX)
}
