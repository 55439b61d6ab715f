//! The path of a server's Unix socket.

use std::{fmt, path::Path, str::FromStr, sync::Arc};

use serde::{Deserialize, Serialize};

/// What fits a `sockaddr_un` beside the final NUL.
const LONGEST: usize = 107;

/// An absolute path. It prints as `unix:/path`.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct SocketPath(Arc<str>);

impl SocketPath {
    /// What follows `unix:` in an address. `unix:80` is a host and its port.
    pub(super) fn within(address: &str) -> Option<&str> {
        let rest = address.strip_prefix("unix:")?.trim_start();
        rest.parse::<u16>().is_err().then_some(rest)
    }

    pub fn as_path(&self) -> &Path {
        Path::new(&*self.0)
    }
}

impl FromStr for SocketPath {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        // Docker and gRPC write `unix:///path`.
        let path = text.strip_prefix("//").filter(|it| it.starts_with('/'));
        let path = path.unwrap_or(text);
        let cause = if path.starts_with('@') {
            "a server cannot be an abstract socket"
        } else if !path.starts_with('/') {
            "a socket's path must be absolute"
        } else if path.ends_with('/') {
            "this is a folder, not a socket"
        } else if path.contains(char::is_control) {
            "a socket's path cannot hold control characters"
        } else if path.len() > LONGEST {
            return Err(format!(
                "a socket's path has at most {LONGEST} bytes, and this one has {}; move the \
                 socket, or reach it through a shorter symbolic link",
                path.len()
            ));
        } else {
            return Ok(Self(path.into()));
        };
        Err(format!("{cause}; write it like \"unix:/run/app.sock\""))
    }
}

impl fmt::Display for SocketPath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "unix:{}", self.0)
    }
}
