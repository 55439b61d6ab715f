//! Finds the running process that a command is meant for.

use std::{
    collections::BTreeSet,
    fs,
    path::{Path, PathBuf},
    time::Duration,
};

use clap::Args;
use serde_json::Value;
use tokio::time::timeout;
use toml::de::DeTable;

use super::{
    client::{Client, Endpoint, connect_abstract, may_command},
    output::Stop,
};
use crate::{
    cli::file::{DEFAULT_FILES, from_environment},
    config::{expand_env, read_text},
    runtime::{SOCKET_FAMILY, socket_prefix},
};

const MAX_FILE: u64 = 64 << 20;
const MAX_TOKEN: u64 = 4096;
const MAX_LISTED: usize = 20;

#[derive(Args)]
pub struct Target {
    /// The file that the process runs [default: $EVENKEEL_CONFIG]
    #[arg(short = 'c', long = "config", value_name = "FILE")]
    file: Option<PathBuf>,
    /// Its admin address or socket, in place of the one found by the file
    #[arg(long, value_name = "ADDRESS_OR_SOCKET")]
    admin: Option<String>,
    /// The file with the token, for an admin address
    #[arg(long, value_name = "FILE", requires = "admin")]
    token_file: Option<PathBuf>,
}

pub async fn client(target: &Target) -> Result<Client, Stop> {
    let token = target.token_file.as_deref().map(read_token).transpose()?;
    let file = target.file.clone().or_else(from_environment);
    let endpoint = match (&target.admin, &file) {
        (Some(admin), _) => parse(admin),
        (None, Some(file)) => running(file).await?.ok_or_else(|| {
            Stop::failed(format!(
                "no evenkeel is running {0} here; start it with `evenkeel run -c {0}`, \
                 or name its admin address or socket with --admin",
                file.display()
            ))
        })?,
        (None, None) => any().await?,
    };
    Ok(Client { endpoint, token })
}

fn read_token(file: &Path) -> Result<String, Stop> {
    let text = read_text(file, MAX_TOKEN).map_err(|why| Stop::Invalid(vec![why]))?;
    match text.trim() {
        token if token.is_empty() || token.contains(char::is_control) => {
            let why = format!("{} must hold a token, on one line", file.display());
            Err(Stop::Invalid(vec![why]))
        }
        token => Ok(token.into()),
    }
}

fn parse(admin: &str) -> Endpoint {
    let has_port = |(_, port): (&str, &str)| port.parse::<u16>().is_ok();
    if let Some(name) = admin.strip_prefix('@') {
        Endpoint::Abstract(name.into())
    } else if let Some(address) = admin.strip_prefix("http://") {
        Endpoint::Tcp(address.trim_end_matches('/').into())
    } else if !admin.contains('/') && admin.rsplit_once(':').is_some_and(has_port) {
        Endpoint::Tcp(admin.into())
    } else {
        Endpoint::Path(admin.into())
    }
}

async fn any() -> Result<Endpoint, Stop> {
    for file in DEFAULT_FILES {
        if let Some(endpoint) = running(Path::new(file)).await? {
            return Ok(endpoint);
        }
    }
    choose(sockets(SOCKET_FAMILY).await).await?.ok_or_else(|| {
        let why = "no evenkeel is running here; name its file with -c, \
                   or its admin address or socket with --admin";
        Stop::failed(why.into())
    })
}

/// The process that runs `file`, which may have been edited or broken since.
async fn running(file: &Path) -> Result<Option<Endpoint>, Stop> {
    // A socket in the file comes first: its folder decides who can make it.
    if let Some(path) = configured_socket(file)
        && is_listening(&path).await
    {
        return Ok(Some(Endpoint::Path(path)));
    }
    let mut found = sockets(&socket_prefix(Some(file))).await;
    // Any user can take a name with this prefix, but none can pass for us.
    let own = rustix::process::geteuid().as_raw();
    if found.iter().any(|socket| socket.owner == own) {
        found.retain(|socket| socket.owner == own);
    }
    choose(found).await
}

/// One that we may not open counts too, so that the error says so.
async fn is_listening(path: &Path) -> bool {
    use std::io::ErrorKind::{ConnectionRefused, NotFound};
    let attempt = tokio::net::UnixStream::connect(path).await;
    !attempt.is_err_and(|error| matches!(error.kind(), NotFound | ConnectionRefused))
}

fn configured_socket(file: &Path) -> Option<PathBuf> {
    let socket = socket_key(&read_text(file, MAX_FILE).ok()?)?;
    // The file may be too broken to say whether it has `expand_env`.
    let folder = file.parent()?;
    let filled = expand_env(&socket).map(|socket| folder.join(socket));
    Some((filled.filter(|path| path.exists())).unwrap_or_else(|| folder.join(socket)))
}

fn socket_key(text: &str) -> Option<String> {
    let read = |text: &str| {
        let (table, _) = DeTable::parse_recoverable(text);
        let admin = table.get_ref().get("admin")?.get_ref();
        Some(admin.get("socket")?.get_ref().as_str()?.to_owned())
    };
    // An open bracket or quote swallows what follows it, so then only the likely lines are read.
    read(text).or_else(|| {
        let lines = text.lines().map(str::trim_start);
        let mut likely =
            lines.filter(|line| line.starts_with("admin") || line.starts_with("socket"));
        likely.find_map(|line| read(line).or_else(|| read(&format!("[admin]\n{line}"))))
    })
}

struct Private {
    name: String,
    owner: u32,
}

/// The private sockets that listen in this network namespace under `prefix`.
async fn sockets(prefix: &str) -> Vec<Private> {
    // A reading can skip a line while other sockets close, as many do in an upgrade.
    let table = [(); 2]
        .map(|()| fs::read("/proc/net/unix").unwrap_or_default())
        .concat();
    let table = String::from_utf8_lossy(&table);
    let names: BTreeSet<_> = table
        .lines()
        .filter_map(|line| line.split_whitespace().nth(7)?.strip_prefix('@'))
        .filter(|name| name.starts_with(prefix))
        .collect();
    let mut found = Vec::new();
    for name in names {
        if let Ok(peer) = connect_abstract(name)
            .await
            .and_then(|stream| stream.peer_cred())
        {
            let (name, owner) = (name.into(), peer.uid());
            found.push(Private { name, owner });
        }
    }
    found
}

/// Never guesses among several, since one of them may be an impostor.
async fn choose(mut found: Vec<Private>) -> Result<Option<Endpoint>, Stop> {
    if let Some(other) = found.first()
        && !found.iter().any(|socket| may_command(socket.owner))
    {
        return Err(Stop::failed(format!(
            "evenkeel is running as user {}; run this command as that user or as root",
            other.owner
        )));
    }
    found.retain(|socket| may_command(socket.owner));
    if found.len() <= 1 {
        return Ok(found.pop().map(|socket| Endpoint::Abstract(socket.name)));
    }
    let mut why = format!(
        "{} instances are running; choose one by its file with -c, or with:",
        found.len()
    );
    for Private { name, owner } in found.into_iter().take(MAX_LISTED) {
        let about = describe(name.clone()).await.unwrap_or_default();
        why += &format!("\n  --admin @{name}  (user {owner}{about})");
    }
    Err(Stop::failed(why))
}

async fn describe(name: String) -> Option<String> {
    let (endpoint, token) = (Endpoint::Abstract(name), None);
    let client = Client { endpoint, token };
    let status = timeout(
        Duration::from_secs(2),
        client.get::<Value>("/api/v1/status"),
    );
    let status = status.await.ok()?.ok()?;
    let address = status["listeners"][0]["addresses"][0].as_str();
    let address = address.map(|address| format!(", on {address}"));
    Some(format!(
        ", pid {}{}",
        status["pid"].as_u64()?,
        address.unwrap_or_default()
    ))
}
