//! A mock ACME authority. It checks no signature and validates nothing: a test says what passes.

use std::{
    net::SocketAddr,
    sync::{Arc, Mutex, MutexGuard},
    time::Duration,
};

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use rcgen::{
    BasicConstraints, CertificateParams, DnType, IsCa, Issuer, KeyPair, PublicKeyData,
    SignatureAlgorithm, date_time_ymd,
};
use serde_json::{Value, json};
use x509_parser::{certification_request::X509CertificationRequest, prelude::FromDer};

use crate::{HOUR, now, support::*};

const METHODS: [&str; 2] = ["http-01", "tls-alpn-01"];

pub struct Authority {
    /// Verifies the certificates that it issues.
    pub root: String,
    /// Verifies its own server.
    pub server_ca: String,
    state: Arc<Mutex<State>>,
    _server: TcpServer,
}

pub struct State {
    pub url: String,
    issuer: Issuer<'static, KeyPair>,
    /// The path of each request.
    pub calls: Vec<String>,
    /// What each request to create or change an account said.
    pub accounts: Vec<Value>,
    /// Accounts with a lower number do not exist.
    pub first_account: usize,
    pub orders: Vec<Order>,
    /// The challenge types that fail.
    pub failing: Vec<&'static str>,
    /// Validations stay pending.
    pub holding: bool,
    /// Requests whose path starts so get these bytes; with none, they are never responded to.
    pub fault: Option<(&'static str, Vec<u8>)>,
    /// Renewal information, in seconds from now.
    pub window: Option<(i64, i64)>,
    /// Of new certificates, in seconds from now.
    pub validity: (i64, i64),
}

#[derive(Clone, Default)]
pub struct Order {
    pub name: String,
    pub account: String,
    pub replaces: Value,
    /// The challenge that the client is ready for.
    pub method: Option<String>,
    pub certificate: Option<String>,
}

impl Authority {
    pub fn start() -> Self {
        let (address, server_ca): (SocketAddr, _) = (free_address(), Ca::new("server"));
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        (params.distinguished_name).push(DnType::CommonName, address.to_string());
        let root = Cert::new(&params, None);
        let state = Arc::new(Mutex::new(State {
            url: format!("https://{address}"),
            issuer: Issuer::new(params, KeyPair::from_pem(&root.key).unwrap()),
            calls: Vec::new(),
            accounts: Vec::new(),
            first_account: 0,
            orders: Vec::new(),
            failing: Vec::new(),
            holding: false,
            fault: None,
            window: None,
            validity: (0, 90 * 24 * HOUR),
        }));
        let tls = server_ca.server(&["127.0.0.1"]).server_config(&[], None);
        let shared = state.clone();
        let server = TcpServer::start_at(address, move |tcp| {
            let mut conn = Conn::new(tls_accept(&tls, tcp)?);
            loop {
                let request = conn.read_request()?;
                let response = shared.lock().unwrap().respond(&request);
                conn.try_send(response)?;
            }
        });
        Self {
            root: root.pem,
            server_ca: server_ca.pem,
            state,
            _server: server,
        }
    }

    pub fn directory(&self) -> String {
        format!("{}/dir", self.state().url)
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    /// The name in each order so far.
    pub fn ordered(&self) -> Vec<String> {
        Vec::from_iter(self.state().orders.iter().map(|it| it.name.clone()))
    }

    pub fn calls(&self, path: &str) -> usize {
        let state = self.state();
        state.calls.iter().filter(|it| it.starts_with(path)).count()
    }

    #[track_caller]
    pub fn wait_for_challenge(&self, method: &str) {
        eventually(&format!("the client is ready for {method}"), || {
            (self.state().orders.last()).is_some_and(|it| it.method.as_deref() == Some(method))
        });
    }
}

pub fn problem(status: u16, kind: &str, headers: &[(&str, &str)]) -> Vec<u8> {
    let kind = format!("urn:ietf:params:acme:error:{kind}");
    let body = json!({ "type": kind, "detail": "not\nnow" }).to_string();
    response_bytes(status, headers, body.as_bytes())
}

fn decode(text: &Value) -> Vec<u8> {
    let text = text.as_str().unwrap_or_default();
    BASE64_URL_SAFE_NO_PAD.decode(text).unwrap()
}

fn parse(bytes: &[u8]) -> Value {
    serde_json::from_slice(bytes).unwrap_or_default()
}

impl State {
    fn respond(&mut self, request: &Request) -> Vec<u8> {
        let (path, url) = (&request.target, self.url.clone());
        self.calls.push(path.clone());
        if let Some((_, bytes)) = self.fault.as_ref().filter(|it| path.starts_with(it.0)) {
            return bytes.clone();
        }
        let signed = parse(&request.body);
        let [header, payload] = ["protected", "payload"].map(|it| parse(&decode(&signed[it])));
        let parts = Vec::from_iter(path.split('/').skip(1));
        let mut number = parts.get(1).and_then(|it| it.parse().ok()).unwrap_or(0);
        let mut location = String::new();
        let body = match parts[0] {
            "dir" => json!({
                "newNonce": format!("{url}/nonce"),
                "newAccount": format!("{url}/account"),
                "newOrder": format!("{url}/new-order"),
                "renewalInfo": self.window.map(|_| format!("{url}/renewal")),
            }),
            "nonce" => return response_bytes(200, &[("Replay-Nonce", "n")], b""),
            "account" => {
                location = format!("{url}/account/{}", self.accounts.len());
                self.accounts.push(payload);
                json!({ "status": "valid" })
            }
            "new-order" => {
                let account = header["kid"].as_str().unwrap().rsplit('/').next().unwrap();
                if account.parse::<usize>().unwrap() < self.first_account {
                    return problem(400, "accountDoesNotExist", &[]);
                }
                number = self.orders.len();
                location = format!("{url}/order/{number}");
                self.orders.push(Order {
                    name: payload["identifiers"][0]["value"].as_str().unwrap().into(),
                    account: account.into(),
                    replaces: payload["replaces"].clone(),
                    ..Order::default()
                });
                self.order(number)
            }
            "order" => self.order(number),
            "authorization" => json!({
                "identifier": { "type": "dns", "value": self.orders[number].name },
                "status": self.validation(number),
                "challenges": METHODS.map(|method| self.challenge(number, method)),
            }),
            "challenge" => {
                let before = self.challenge(number, parts[2]);
                self.orders[number].method = Some(parts[2].into());
                before
            }
            "finalize" => {
                self.issue(number, &decode(&payload["csr"]));
                self.order(number)
            }
            "certificate" => {
                let pem = self.orders[number].certificate.as_ref().unwrap();
                return response_bytes(200, &[], pem.as_bytes());
            }
            "renewal" => {
                let (start, end) = self.window.unwrap();
                let date = |it| {
                    jiff::Timestamp::from_second(now() + it)
                        .unwrap()
                        .to_string()
                };
                json!({ "suggestedWindow": { "start": date(start), "end": date(end) } })
            }
            _ => return response_bytes(404, &[], b""),
        };
        let headers = [("Replay-Nonce", "n"), ("Location", &location)];
        response_bytes(200, &headers, body.to_string().as_bytes())
    }

    fn validation(&self, number: usize) -> &'static str {
        match self.orders[number].method.as_deref() {
            Some(method) if self.failing.contains(&method) => "invalid",
            Some(_) if !self.holding => "valid",
            _ => "pending",
        }
    }

    fn challenge(&self, number: usize, method: &str) -> Value {
        let status = match self.orders[number].method.as_deref() == Some(method) {
            true => self.validation(number).replace("pending", "processing"),
            false => "pending".into(),
        };
        let error =
            json!({ "type": "urn:ietf:params:acme:error:connection", "detail": "no route" });
        json!({
            "type": method,
            "url": format!("{}/challenge/{number}/{method}", self.url),
            "token": format!("token-{number}"),
            "error": (status == "invalid").then_some(error),
            "status": status,
        })
    }

    fn order(&self, number: usize) -> Value {
        let (order, url) = (&self.orders[number], &self.url);
        json!({
            "status": match (&order.certificate, self.validation(number)) {
                (Some(_), _) => "valid",
                (None, "valid") => "ready",
                (None, other) => other,
            },
            "authorizations": [format!("{url}/authorization/{number}")],
            "finalize": format!("{url}/finalize/{number}"),
            "certificate": format!("{url}/certificate/{number}"),
            "replaces": order.replaces,
        })
    }

    fn issue(&mut self, number: usize, request: &[u8]) {
        let (_, request) = X509CertificationRequest::from_der(request).unwrap();
        let key = request.certification_request_info.subject_pki;
        let mut params = CertificateParams::new([self.orders[number].name.clone()]).unwrap();
        let date = |it: i64| date_time_ymd(1970, 1, 1) + Duration::from_secs((now() + it) as u64);
        (params.not_before, params.not_after) = (date(self.validity.0), date(self.validity.1));
        params.use_authority_key_identifier_extension = true;
        let issued = params.signed_by(&P256(&key.subject_public_key.data), &self.issuer);
        self.orders[number].certificate = Some(issued.unwrap().pem());
    }
}

struct P256<'a>(&'a [u8]);

impl PublicKeyData for P256<'_> {
    fn der_bytes(&self) -> &[u8] {
        self.0
    }

    fn algorithm(&self) -> &'static SignatureAlgorithm {
        &rcgen::PKCS_ECDSA_P256_SHA256
    }
}
