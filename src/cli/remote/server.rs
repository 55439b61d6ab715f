//! The commands that change one server.

use std::time::Duration;

use clap::Args;
use http::Method;
use serde_json::{Value, json};

use super::{
    client::{self, Client},
    locate::{self, Target},
    output::{Stop, printable, say, warn_of},
    wait::Wait,
};
use crate::config::parse_duration;

#[derive(Args)]
pub struct Server {
    /// The pool's name
    pub pool: String,
    /// The server's name, as `status` shows it
    #[arg(value_name = "SERVER")]
    pub name: String,
    #[command(flatten)]
    pub target: Target,
}

#[derive(Args)]
pub struct Drain {
    #[command(flatten)]
    server: Server,
    /// Wait until it has no connection left
    #[arg(long)]
    wait: bool,
    /// Exit with status 1 if connections are left after this time, such as 30s
    #[arg(long, value_name = "DURATION", requires = "wait", value_parser = parse_duration)]
    timeout: Option<Duration>,
    /// At the timeout, or else after drain_timeout, reset what is left and succeed
    #[arg(long, requires = "wait")]
    close: bool,
}

#[derive(Args)]
pub struct Enable {
    #[command(flatten)]
    server: Server,
    /// Also make it the pool's one primary, even if it was refused or is stale
    #[arg(long)]
    primary: bool,
    /// Send it traffic only once a new probe has passed, and wait until it is usable
    #[arg(long)]
    wait: bool,
    /// Exit with status 1 if it is not usable after this time, such as 30s
    #[arg(long, value_name = "DURATION", requires = "wait", value_parser = parse_duration)]
    timeout: Option<Duration>,
}

impl Drain {
    pub async fn run(self) -> Result<(), Stop> {
        let server = &self.server;
        let client = &locate::client(&server.target).await?;
        let had_usable = server.pool_has_usable(client).await;
        let body = Some(json!({ "drained": true }));
        server.send(client, Method::PATCH, body, "drained").await?;
        if had_usable == Some(true) && server.pool_has_usable(client).await == Some(false) {
            let (pool, name) = (&server.pool, &server.name);
            warn_of(&format!("{name} was the last usable server of pool {pool}"));
        }
        match self.wait {
            true => (server.wait(client).until_idle(self.timeout, self.close)).await,
            false => Ok(()),
        }
    }
}

impl Enable {
    pub async fn run(self) -> Result<(), Stop> {
        let (mut body, mut done) = (json!({ "drained": false }), "enabled");
        if self.primary {
            (body["primary"], done) = (true.into(), "enabled as the primary");
        }
        if self.wait {
            body["probe_first"] = true.into();
        }
        let server = &self.server;
        let client = &locate::client(&server.target).await?;
        server.send(client, Method::PATCH, Some(body), done).await?;
        match self.wait {
            true => server.wait(client).until_usable(self.timeout).await,
            false => Ok(()),
        }
    }
}

impl Server {
    pub async fn edit(&self, body: Value, done: &str) -> Result<(), Stop> {
        self.change(Method::PATCH, Some(body), done).await
    }

    pub async fn change(
        &self,
        method: Method,
        body: Option<Value>,
        done: &str,
    ) -> Result<(), Stop> {
        let client = locate::client(&self.target).await?;
        self.send(&client, method, body, done).await
    }

    async fn send(
        &self,
        client: &Client,
        method: Method,
        body: Option<Value>,
        done: &str,
    ) -> Result<(), Stop> {
        client.call::<Value>(method, &self.path(), body).await?;
        if let Some(error) = client.status().await["state_file_error"].as_str() {
            warn_of(&format!("a restart may lose this change: {error}"));
        }
        // With its reader gone, `--wait` must still wait.
        match say(&format!("{}: {done}\n", printable(&self.label()))) {
            Err(Stop::OutputClosed) => Ok(()),
            other => other,
        }
    }

    async fn pool_has_usable(&self, client: &Client) -> Option<bool> {
        let pool = client::encode(&self.pool);
        let path = format!("/api/v1/servers?pool={pool}&out=false&limit=0");
        Some(client.get::<Value>(&path).await.ok()?["total"].as_u64()? > 0)
    }

    fn wait<'a>(&self, client: &'a Client) -> Wait<'a> {
        Wait {
            client,
            path: self.path(),
            label: self.label(),
        }
    }

    fn path(&self) -> String {
        let (pool, name) = (client::encode(&self.pool), client::encode(&self.name));
        format!("/api/v1/pools/{pool}/servers/{name}")
    }

    fn label(&self) -> String {
        format!("{}/{}", self.pool, self.name)
    }
}
