//! HTTPS toward the authority, for instant-acme: one connection for each request.

use std::{
    io,
    pin::Pin,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use bytes::Bytes;
use http::{
    HeaderValue, Method, Request, Response, StatusCode, Uri,
    header::{HOST, RETRY_AFTER, USER_AGENT},
};
use http_body_util::{BodyExt, Limited};
use hyper::client::conn::http1;
use hyper_util::rt::TokioIo;
use instant_acme::{BodyWrapper, BytesResponse, Error, HttpClient};
use jiff::fmt::rfc2822::DateTimeParser;
use serde_json::Value;
use tokio::{
    net::{TcpStream, lookup_host},
    time::timeout,
};

use super::schedule::{HOUR, MAX_RETRY_AFTER};
use crate::tls::{Alpn, Connector, unix_now};

/// For each of the authority's addresses.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const REQUEST_TIMEOUT: Duration = Duration::from_secs(30);
const MAX_BODY: usize = 1 << 20;
/// Before renewal information is asked for again, if the authority does not say.
pub const USUAL_RETRY_AFTER: i64 = 6 * HOUR;
const AGENT: &str = concat!("evenkeel/", env!("CARGO_PKG_VERSION"), " instant-acme");

type BoxError = Box<dyn std::error::Error + Send + Sync>;
type AcmeRequest = Request<BodyWrapper<Bytes>>;

#[derive(Clone, Copy)]
pub struct RetryAfter {
    pub seconds: i64,
    pub status: StatusCode,
}

#[derive(Clone)]
pub struct Client {
    connector: Connector,
    retry_after: Arc<Mutex<Option<RetryAfter>>>,
}

impl Client {
    pub fn new(connector: &Connector) -> Self {
        Self {
            connector: connector.clone(),
            retry_after: Arc::default(),
        }
    }

    pub fn builder(&self) -> instant_acme::AccountBuilder {
        instant_acme::Account::builder_with_http(Box::new(self.clone()))
    }

    /// That of the latest response. instant-acme's errors do not carry it.
    pub fn retry_after(&self) -> MutexGuard<'_, Option<RetryAfter>> {
        (self.retry_after.lock()).unwrap_or_else(PoisonError::into_inner)
    }

    async fn call(self, request: AcmeRequest) -> Result<BytesResponse, BoxError> {
        let url = request.uri().clone();
        let [is_get, is_post] = [Method::GET, Method::POST].map(|it| it == request.method());
        *self.retry_after() = None;
        let response = match timeout(REQUEST_TIMEOUT, self.exchange(request)).await {
            Ok(response) => {
                response.map_err(|error| error.to_string().replace("tls.ca", "acme.ca"))
            }
            Err(_) => Err(format!("no response in {}s", REQUEST_TIMEOUT.as_secs())),
        };
        let response = response.map_err(|why| format!("cannot call {url}: {why}"))?;
        let (mut parts, body) = response.into_parts();

        let status = parts.status;
        let seconds = (parts.headers.get(RETRY_AFTER))
            .and_then(|value| parse_retry_after(value.to_str().ok()?, unix_now()));
        *self.retry_after() = seconds.map(|seconds| RetryAfter { seconds, status });
        // instant-acme needs one with renewal information, and panics on a huge one.
        let seconds = seconds.unwrap_or(USUAL_RETRY_AFTER);
        parts.headers.insert(RETRY_AFTER, seconds.into());

        let json: Value = serde_json::from_slice(&body).unwrap_or_default();
        // It reads the status only of a POST, and expects every error to be a problem document.
        if !(status.is_success() || is_post && status.as_u16() >= 400 && json["type"].is_string()) {
            let detail = json["detail"].as_str().map(|detail| format!(": {detail}"));
            let detail = detail.unwrap_or_default();
            return Err(format!("{url} responded with status {status}{detail}").into());
        }
        // It also panics on a directory with an invalid URL, which can be found only in an object.
        if is_get && !json.is_object() {
            return Err(
                format!("the response from {url} is not ACME: it is no JSON object").into(),
            );
        }
        if (json["newNonce"].as_str()).is_some_and(|url| url.parse::<Uri>().is_err()) {
            return Err(format!("the directory at {url} holds an invalid URL").into());
        }
        let body = Box::new(body);
        Ok(BytesResponse { parts, body })
    }

    async fn exchange(&self, mut request: AcmeRequest) -> Result<Response<Bytes>, BoxError> {
        let url = request.uri().clone();
        let authority = url
            .authority()
            .filter(|_| url.scheme_str() == Some("https"));
        let authority = authority.ok_or("it is not an https URL")?;
        let host = authority.host().trim_matches(['[', ']']);
        let tcp = connect(host, authority.port_u16().unwrap_or(443)).await?;
        let tls = self.connector.connect(tcp, host, Alpn::Http1).await?;
        let (mut sender, connection) = http1::handshake(TokioIo::new(tls)).await?;

        *request.uri_mut() = url.path_and_query().map_or("/", |it| it.as_str()).parse()?;
        let headers = request.headers_mut();
        headers.insert(HOST, authority.as_str().parse()?);
        headers.insert(USER_AGENT, HeaderValue::from_static(AGENT));
        let response = async {
            let (parts, body) = sender.send_request(request).await?.into_parts();
            let body = Limited::new(body, MAX_BODY).collect().await?;
            Ok(Response::from_parts(parts, body.to_bytes()))
        };
        // An error of the connection reaches the response too.
        let driver = async {
            let _ = connection.await;
            std::future::pending().await
        };
        tokio::select! {
            response = response => response,
            never = driver => never,
        }
    }
}

impl HttpClient for Client {
    fn request(
        &self,
        request: AcmeRequest,
    ) -> Pin<Box<dyn Future<Output = Result<BytesResponse, Error>> + Send>> {
        let call = self.clone().call(request);
        Box::pin(async { call.await.map_err(Error::Other) })
    }
}

async fn connect(host: &str, port: u16) -> io::Result<TcpStream> {
    let mut failure = io::Error::other("the name has no address");
    for address in lookup_host((host, port)).await? {
        match timeout(CONNECT_TIMEOUT, TcpStream::connect(address)).await {
            Ok(Ok(tcp)) => return tcp.set_nodelay(true).map(|()| tcp),
            Ok(Err(error)) => failure = error,
            Err(_) => failure = io::ErrorKind::TimedOut.into(),
        }
    }
    Err(failure)
}

/// Seconds from `now`, from a number or a date.
pub fn parse_retry_after(text: &str, now: i64) -> Option<i64> {
    let seconds = match !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit()) {
        true => text.parse().unwrap_or(i64::MAX),
        false => {
            DateTimeParser::new()
                .parse_timestamp(text)
                .ok()?
                .as_second()
                - now
        }
    };
    Some(seconds.clamp(0, MAX_RETRY_AFTER))
}
