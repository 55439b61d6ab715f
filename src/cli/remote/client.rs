//! Calls on the admin API.

use std::{error::Error, fmt, io, path::PathBuf, time::Duration};

use bytes::Bytes;
use http::{Method, Request, Response, StatusCode, header};
use http_body_util::{BodyExt, Full, Limited};
use hyper::{body::Incoming, client::conn::http1};
use hyper_util::rt::TokioIo;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde::{Deserialize, de::DeserializeOwned};
use serde_json::Value;
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::{TcpStream, UnixStream},
    time::{sleep, timeout},
};

use super::output::Stop;

const CONNECT_TIME: Duration = Duration::from_secs(10);
const READ_TIME: Duration = Duration::from_secs(30);
/// A change may have to wait for an upgrade.
const CHANGE_TIME: Duration = Duration::from_secs(300);
const MAX_RESPONSE: usize = 256 << 20;
const RETRIES: u32 = 20;
const RETRY_PAUSE: Duration = Duration::from_millis(50);

pub const UPGRADE: &str = "/api/v1/upgrade";

type Cause = Box<dyn Error + Send + Sync>;

pub enum Endpoint {
    /// `HOST:PORT`.
    Tcp(String),
    Path(PathBuf),
    Abstract(String),
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(address) => f.write_str(address),
            Self::Path(path) => path.display().fmt(f),
            Self::Abstract(name) => write!(f, "@{name}"),
        }
    }
}

pub struct Client {
    pub endpoint: Endpoint,
    /// Sent over TCP only.
    pub token: Option<String>,
}

#[derive(Deserialize)]
struct Errors {
    errors: Vec<String>,
}

impl Client {
    pub async fn get<T: DeserializeOwned>(&self, path: &str) -> Result<T, Stop> {
        self.call(Method::GET, path, None).await
    }

    /// The process's own status, or `null`: a command has done its job even if this fails.
    pub async fn status(&self) -> Value {
        self.get("/api/v1/status").await.unwrap_or_default()
    }

    /// An empty response reads as `null`.
    pub async fn call<T: DeserializeOwned>(
        &self,
        method: Method,
        path: &str,
        body: Option<Value>,
    ) -> Result<T, Stop> {
        let bytes = self.read(self.open(method, path, body).await?).await?;
        serde_json::from_slice(if bytes.is_empty() { b"null" } else { &bytes })
            .map_err(|error| self.trouble(&format!("its answer is not the admin API's: {error}")))
    }

    /// Sends a request, and gives the body of a response that is a success.
    pub async fn open(
        &self,
        method: Method,
        path: &str,
        body: Option<Value>,
    ) -> Result<Incoming, Stop> {
        let time = if method == Method::GET {
            READ_TIME
        } else {
            CHANGE_TIME
        };
        let response = self
            .within(time, self.send_until_taken(method, path, body))
            .await?;
        let status = response.status();
        if status.is_success() {
            return Ok(response.into_body());
        }
        let Ok(Errors { errors }) = serde_json::from_slice(&self.read(response.into_body()).await?)
        else {
            return Err(self.trouble(&format!(
                "it responds with {status}; is that the admin address?"
            )));
        };
        Err(match status {
            StatusCode::BAD_REQUEST | StatusCode::UNPROCESSABLE_ENTITY => Stop::Invalid(errors),
            StatusCode::UNAUTHORIZED if self.token.is_none() => {
                self.trouble(&"it wants a token; name its file with --token-file")
            }
            _ => Stop::Failed(errors),
        })
    }

    async fn read(&self, body: Incoming) -> Result<Bytes, Stop> {
        let collected = self.within(READ_TIME, Limited::new(body, MAX_RESPONSE).collect());
        Ok(collected.await?.to_bytes())
    }

    async fn within<T>(
        &self,
        time: Duration,
        work: impl Future<Output = Result<T, Cause>>,
    ) -> Result<T, Stop> {
        match timeout(time, work).await {
            Ok(outcome) => outcome.map_err(|error| self.trouble(&error)),
            Err(_) => Err(self.trouble(&format!("no answer in {time:?}"))),
        }
    }

    pub fn trouble(&self, why: &dyn fmt::Display) -> Stop {
        Stop::failed(format!(
            "cannot talk to evenkeel at {}: {why}",
            self.endpoint
        ))
    }

    /// A process that an upgrade has replaced refuses the commands that were waiting, and closes its
    /// connections. Its successor accepts on the same socket.
    async fn send_until_taken(
        &self,
        method: Method,
        path: &str,
        body: Option<Value>,
    ) -> Result<Response<Incoming>, Cause> {
        let send = || self.send(method.clone(), path, body.clone());
        let mut outcome = send().await;
        for _ in 0..RETRIES {
            let is_untaken = match &outcome {
                Ok(response) => response.status() == StatusCode::SERVICE_UNAVAILABLE,
                // It may have been carried out, and only an upgrade would do something new again.
                Err(error) => path != UPGRADE && was_closed(error),
            };
            if !is_untaken {
                break;
            }
            sleep(RETRY_PAUSE).await;
            match send().await {
                // There is no successor, and the earlier outcome says more.
                Err(error) if !was_closed(&error) => break,
                next => outcome = next,
            }
        }
        outcome
    }

    async fn send(
        &self,
        method: Method,
        path: &str,
        body: Option<Value>,
    ) -> Result<Response<Incoming>, Cause> {
        let mut request = Request::builder().method(method).uri(path);
        if body.is_some() {
            request = request.header(header::CONTENT_TYPE, "application/json");
        }
        let body = Full::from(body.map(|body| body.to_string()).unwrap_or_default());
        let stream = match &self.endpoint {
            Endpoint::Tcp(address) => {
                if let Some(token) = &self.token {
                    request = request.header(header::AUTHORIZATION, format!("Bearer {token}"));
                }
                let request = request.header(header::HOST, address).body(body)?;
                let stream = timeout(CONNECT_TIME, TcpStream::connect(address)).await;
                let stream = stream.map_err(|_| format!("no connection in {CONNECT_TIME:?}"))?;
                return exchange(stream?, request).await;
            }
            Endpoint::Path(path) => UnixStream::connect(path).await?,
            Endpoint::Abstract(name) => connect_abstract(name).await?,
        };
        if !may_command(stream.peer_cred()?.uid()) {
            return Err(
                "it belongs to another user; run this command as that user or as root".into(),
            );
        }
        exchange(
            stream,
            request.header(header::HOST, "localhost").body(body)?,
        )
        .await
    }
}

fn was_closed(error: &Cause) -> bool {
    error
        .downcast_ref::<hyper::Error>()
        .is_some_and(|error| !error.is_parse() && !error.is_user())
}

async fn exchange(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    request: Request<Full<Bytes>>,
) -> Result<Response<Incoming>, Cause> {
    let (mut sender, connection) = http1::handshake(TokioIo::new(stream)).await?;
    tokio::spawn(connection);
    Ok(sender.send_request(request).await?)
}

/// Never waits, not even for a socket whose queue is full.
pub async fn connect_abstract(name: &str) -> io::Result<UnixStream> {
    UnixStream::connect(format!("\0{name}")).await
}

/// Whether a process of this user takes commands from us.
pub fn may_command(owner: u32) -> bool {
    let own = rustix::process::geteuid();
    own.is_root() || own.as_raw() == owner
}

/// A name as one segment of a path.
pub fn encode(name: &str) -> String {
    const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC
        .remove(b'-')
        .remove(b'.')
        .remove(b'_')
        .remove(b':');
    utf8_percent_encode(name, ESCAPED).to_string()
}
