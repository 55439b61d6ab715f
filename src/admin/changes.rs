//! Requests that change the process.

use std::time::Duration;

use http::{StatusCode, header};
use http_body_util::{BodyExt, LengthLimitError, Limited};
use hyper::body::{Body, Incoming};
use serde_json::{Map, Value, json};
use tokio::time::timeout;

use super::{
    connection::Connection,
    pools,
    response::{self, Failure, Response},
};
use crate::{
    breaker::Mode,
    config::{self, ServerAddress},
    pool::Edit,
    runtime::{Command, Done, Refused},
};

const MAX_BODY: usize = 16 * 1024;
const BODY_TIME: Duration = Duration::from_secs(10);
/// The wait for a command is not the client's fault, and an upgrade can be slow.
const COMMAND_TIME: Duration = Duration::from_secs(600);
const MAX_WEIGHT: u32 = 1000;
const MAX_PRIORITY: u32 = 65_535;

pub async fn edit(
    client: &Connection,
    pool: &str,
    name: &str,
    body: Incoming,
) -> Result<Response, Failure> {
    let known = [
        "weight",
        "drained",
        "circuit",
        "primary",
        "probe_first",
        "close",
    ];
    let mut fields = Fields::read(body, &known).await?;
    let edit = Edit {
        weight: fields.number("weight", MAX_WEIGHT),
        drained: fields.take("drained", "true or false", Value::as_bool),
        circuit: fields.take("circuit", "forced_open, disabled or reset", mode),
        primary: fields
            .take("primary", "true", |value| {
                value.as_bool().filter(|&chosen| chosen)
            })
            .is_some(),
        probe_first: fields.take("probe_first", "true or false", Value::as_bool) == Some(true),
        close: fields.take("close", "true or false", Value::as_bool) == Some(true),
    };
    fields.verdict()?;
    let command = Command::Edit {
        pool: pool.into(),
        server: name.into(),
        edit,
    };
    run_on(client, pool, name, command).await?;
    pools::server(client, pool, name, StatusCode::OK)
}

fn mode(value: &Value) -> Option<Mode> {
    match value.as_str()?.to_ascii_lowercase().as_str() {
        "forced_open" => Some(Mode::ForcedOpen),
        "disabled" => Some(Mode::Disabled),
        "reset" => Some(Mode::Reset),
        _ => None,
    }
}

pub async fn add(
    client: &Connection,
    pool: &str,
    name: &str,
    body: Incoming,
) -> Result<Response, Failure> {
    let mut fields = Fields::read(body, &["address", "weight", "priority"]).await?;
    fields.errors.extend(config::check_name(name).err());
    let text = fields.take("address", "a string", |value| {
        value.as_str().map(String::from)
    });
    let text = text.as_deref().unwrap_or(name);
    let weight = fields.number("weight", MAX_WEIGHT).unwrap_or(10);
    let priority = fields.number("priority", MAX_PRIORITY).unwrap_or(0);
    let address = match text.parse::<ServerAddress>() {
        Ok(address) => address,
        Err(why) => {
            fields.errors.push(format!("address {text:?}: {why}"));
            return Err(Refused::Invalid(fields.errors).into());
        }
    };
    fields.verdict()?;
    let given = json!({
        "name": name, "address": address.to_string(), "weight": weight, "priority": priority,
    });
    let command = Command::Add {
        pool: pool.into(),
        server: config::Server {
            name: name.into(),
            address,
            weight,
            priority,
            check_port: None,
            drained: false,
        },
    };
    let status = match run_on(client, pool, name, command).await? {
        Done::Created => StatusCode::CREATED,
        _ => StatusCode::OK,
    };
    // A DNS name becomes servers only once it resolves, and under other names.
    Ok(
        pools::server(client, pool, name, status)
            .unwrap_or_else(|_| response::json(status, &given)),
    )
}

pub async fn remove(client: &Connection, pool: &str, name: &str) -> Result<Response, Failure> {
    let command = Command::Remove {
        pool: pool.into(),
        server: name.into(),
    };
    run_on(client, pool, name, command).await?;
    let mut response = response::whole(StatusCode::NO_CONTENT, response::JSON, "");
    response.headers_mut().remove(header::CONTENT_TYPE);
    Ok(response)
}

pub async fn reload(client: &Connection) -> Result<Response, Failure> {
    let mut body = serving(run(client, Command::Reload).await?);
    let warnings = &client.snapshot().warnings;
    if !warnings.is_empty() {
        body["warnings"] = json!(warnings);
    }
    Ok(response::json(StatusCode::OK, &body))
}

pub async fn upgrade(client: &Connection) -> Result<Response, Failure> {
    let body = serving(run(client, Command::Upgrade).await?);
    Ok(response::json(StatusCode::OK, &body))
}

/// Names the process that serves from now on.
fn serving(done: Done) -> Value {
    let pid = match done {
        Done::Upgraded { pid } => pid,
        _ => std::process::id(),
    };
    json!({ "pid": pid })
}

async fn run(client: &Connection, command: Command) -> Result<Done, Refused> {
    client.slot.allow(COMMAND_TIME);
    client.handle.run(command).await
}

/// Runs a command on one server. If a name is unknown, the error lists those that exist.
async fn run_on(
    client: &Connection,
    pool: &str,
    server: &str,
    command: Command,
) -> Result<Done, Failure> {
    match run(client, command).await {
        Err(Refused::NotFound(_)) => {
            Err(pools::no_such_server(&*pools::find(client, pool)?, server))
        }
        other => Ok(other?),
    }
}

/// A JSON object, and all that is wrong with it so far.
struct Fields {
    object: Map<String, Value>,
    errors: Vec<String>,
}

impl Fields {
    async fn read(body: Incoming, known: &[&str]) -> Result<Self, Failure> {
        let bad = |why: String| Failure::new(StatusCode::BAD_REQUEST, why);
        let too_large = || {
            let why = format!("the body is larger than {MAX_BODY} bytes");
            Failure::new(StatusCode::PAYLOAD_TOO_LARGE, why)
        };
        if body.size_hint().lower() > MAX_BODY as u64 {
            return Err(too_large());
        }
        let bytes = match timeout(BODY_TIME, Limited::new(body, MAX_BODY).collect()).await {
            Ok(Ok(collected)) => collected.to_bytes(),
            Ok(Err(error)) if error.is::<LengthLimitError>() => return Err(too_large()),
            Ok(Err(error)) => return Err(bad(format!("cannot read the body: {error}"))),
            Err(_) => {
                let why = format!("the body took more than {BODY_TIME:?}");
                return Err(Failure::new(StatusCode::REQUEST_TIMEOUT, why));
            }
        };
        let object: Map<_, _> = serde_json::from_slice(&bytes)
            .map_err(|error| bad(format!("the body is not a JSON object: {error}")))?;
        let unknown = object.keys().filter(|key| !known.contains(&key.as_str()));
        let errors = unknown
            .map(|key| format!("unknown field {key:?}; the fields are {}", known.join(", ")))
            .collect();
        Ok(Self { object, errors })
    }

    fn take<T>(
        &mut self,
        key: &str,
        wanted: &str,
        read: impl Fn(&Value) -> Option<T>,
    ) -> Option<T> {
        let value = self.object.get(key)?;
        let read = read(value);
        if read.is_none() {
            self.errors
                .push(format!("{key} must be {wanted}, not {value}"));
        }
        read
    }

    fn number(&mut self, key: &str, max: u32) -> Option<u32> {
        self.take(key, &format!("a whole number from 0 to {max}"), |value| {
            u32::try_from(value.as_u64()?).ok().filter(|&n| n <= max)
        })
    }

    fn verdict(self) -> Result<(), Refused> {
        match self.errors.is_empty() {
            true => Ok(()),
            false => Err(Refused::Invalid(self.errors)),
        }
    }
}
