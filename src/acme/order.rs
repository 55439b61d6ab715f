//! Takes one order from wherever it stands to its certificate.

use std::time::Duration;

use instant_acme::{
    Account, AuthorizationStatus, ChallengeStatus, ChallengeType, Error, Identifier, NewOrder,
    Order, OrderStatus,
};
use rcgen::{CertificateParams, DistinguishedName, KeyPair, PKCS_ECDSA_P256_SHA256};
use tokio::time::{Instant, sleep};

use super::{
    account, challenges,
    client::Client,
    failure::{self, Failure},
    plan::Plan,
    renewal_info,
    schedule::{self, Challenge, Method, State},
    storage,
};

/// How long the authority has to validate and issue.
const PATIENCE: Duration = Duration::from_secs(180);
const FIRST_POLL: Duration = Duration::from_millis(250);
const SLOWEST_POLL: Duration = Duration::from_secs(5);

/// How far an attempt came.
#[derive(Clone, Copy, PartialEq)]
pub enum Stage {
    Account,
    Order,
    Challenge(Method),
    /// The authority issues the certificate, so the order is worth finishing later.
    Issuance,
}

pub struct Attempt<'a> {
    pub plan: &'a Plan,
    pub client: &'a Client,
    pub name: &'a str,
    /// The certificate that is being renewed, as renewal information names it.
    pub replaces: Option<&'a str>,
    pub state: &'a mut State,
    pub stage: Stage,
}

impl Attempt<'_> {
    /// Gives the key and the chain, as PEM.
    pub async fn run(&mut self) -> Result<String, Failure> {
        let account = account::open(self.plan, self.client).await?;
        self.stage = Stage::Order;
        let (mut order, key) = self.open(account).await?;
        let (deadline, mut pause) = (Instant::now() + PATIENCE, FIRST_POLL);
        loop {
            match (order.state().status, self.stage) {
                (OrderStatus::Pending, Stage::Order) => self.authorize(&mut order).await?,
                (OrderStatus::Ready, stage) if stage != Stage::Issuance => {
                    self.stage = Stage::Order;
                    let mut request = CertificateParams::new([self.name.into()])?;
                    request.distinguished_name = DistinguishedName::new();
                    let request = request.serialize_request(&KeyPair::from_pem(&key)?)?;
                    order.finalize_csr(request.der()).await?;
                    self.stage = Stage::Issuance;
                    continue;
                }
                (OrderStatus::Valid, _) => {
                    self.stage = Stage::Issuance;
                    return Ok(key + &order.certificate().await?.unwrap_or_default());
                }
                (OrderStatus::Invalid, _) => return Err(self.explain(&mut order).await),
                _ => {}
            }
            let asked = self.client.retry_after().map_or(0, |it| it.seconds);
            let wait = pause.max(Duration::from_secs(asked.unsigned_abs()));
            if Instant::now() + wait > deadline {
                let patience = PATIENCE.as_secs();
                return Err(
                    format!("the authority does not finish the order in {patience}s").into(),
                );
            }
            sleep(wait).await;
            pause = (pause * 2).min(SLOWEST_POLL);
            order.refresh().await?;
        }
    }

    /// The stored order if the authority still has it, else a new one; and its key.
    async fn open(&mut self, account: Account) -> Result<(Order, String), Failure> {
        if let Some(stored) = self.state.order.clone() {
            match account.order(stored.url).await {
                Ok(order) => {
                    if let Some(challenge) = stored.challenge {
                        self.state.method = challenge.method;
                    }
                    return Ok((order, stored.key));
                }
                Err(error) if self.is_refusal(&error) => self.state.order = None,
                Err(error) => return Err(error.into()),
            }
        }
        let order = match self.place(&account).await {
            Err(Error::Api(problem)) if failure::kind(&problem) == "accountDoesNotExist" => {
                let account = account::register(self.plan, self.client).await?;
                self.place(&account).await?
            }
            placed => placed?,
        };
        // Not rcgen's default, P-384, whose signature costs each handshake more.
        let key = KeyPair::generate_for(&PKCS_ECDSA_P256_SHA256)?.serialize_pem();
        self.state.order = Some(schedule::Order {
            url: order.url().into(),
            key: key.clone(),
            challenge: None,
        });
        self.save()?;
        Ok((order, key))
    }

    async fn place(&self, account: &Account) -> Result<Order, Error> {
        let names = [Identifier::Dns(self.name.into())];
        if let Some(old) = self.replaces.and_then(renewal_info::identifier) {
            let renewal = NewOrder::new(&names).replaces(old);
            match account.new_order(&renewal).await {
                // Another order, or another account, may have a claim on the old certificate.
                Err(error) if self.is_refusal(&error) => {}
                Err(Error::Unsupported(_)) => {}
                // The authority took the order, but ignored that field.
                Err(Error::Other(error)) if error.to_string().starts_with("replaces") => {}
                placed => return placed,
            }
        }
        account.new_order(&NewOrder::new(&names)).await
    }

    /// Whether the authority turned down this very request, and is not just busy.
    fn is_refusal(&self, error: &Error) -> bool {
        let passing = ["rateLimited", "serverInternal", "badNonce"];
        matches!(error, Error::Api(problem) if !passing.contains(&failure::kind(problem)))
            && self.client.retry_after().is_none()
    }

    async fn authorize(&mut self, order: &mut Order) -> Result<(), Failure> {
        let mut authorizations = order.authorizations();
        let authorization = authorizations.next().await;
        let mut authorization = authorization.ok_or("the order has no authorization")??;
        if authorization.status != AuthorizationStatus::Pending {
            return Ok(());
        }
        let is_offered = |&method: &Method| {
            (authorization.challenges.iter()).any(|it| it.r#type == challenge_type(method))
        };
        let usable = self.plan.methods.iter().copied().filter(is_offered);
        let method = usable.min_by_key(|&method| method != self.state.method);
        let offer = method.and_then(|method| authorization.challenge(challenge_type(method)));
        let (method, mut offer) = method.zip(offer).ok_or(
            "the authority offers no challenge that a listener can respond to; TLS-ALPN-01 works, \
             and HTTP-01 with an http listener",
        )?;
        let challenge = Challenge {
            method,
            token: offer.token.clone(),
            key_authorization: offer.key_authorization().as_str().into(),
        };
        challenges::serve([(self.name, &challenge)].into_iter());
        self.state.method = method;
        if let Some(order) = &mut self.state.order {
            order.challenge = Some(challenge);
        }
        self.save()?;
        self.stage = Stage::Challenge(method);
        if offer.status == ChallengeStatus::Pending {
            offer.set_ready().await?;
        }
        Ok(())
    }

    /// The authorization has the cause of a failed challenge.
    async fn explain(&mut self, order: &mut Order) -> Failure {
        self.stage = Stage::Order;
        let mut problem = order.state().error.clone();
        let mut authorizations = order.authorizations();
        if let Some(Ok(mut authorization)) = authorizations.next().await
            && let Ok(found) = authorization.refresh().await
            && found.status == AuthorizationStatus::Invalid
        {
            self.stage = Stage::Challenge(self.state.method);
            let failed = found.challenges.iter().find_map(|it| it.error.clone());
            problem = failed.or(problem);
        }
        let why = problem.as_ref().map(failure::describe);
        Failure::from(why.unwrap_or_else(|| "the authority calls the order invalid".into()))
    }

    fn save(&self) -> Result<(), String> {
        storage::write(&self.plan.storage.state_file(self.name), &*self.state)
    }
}

fn challenge_type(method: Method) -> ChallengeType {
    match method {
        Method::TlsAlpn => ChallengeType::TlsAlpn01,
        Method::Http => ChallengeType::Http01,
    }
}
