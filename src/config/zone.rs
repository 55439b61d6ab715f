//! The zone of a link-local IPv6 address: the interface through which it is reached.

use std::{fmt, io, str::FromStr, sync::Arc};

use rustix::net::{AddressFamily, SocketFlags, SocketType, netdevice, socket_with};
use serde::{Deserialize, Serialize};

/// An interface's name, which Linux holds to 15 bytes, or its index in decimal.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Zone(Arc<str>);

impl Zone {
    /// The index that the interface has now. It gets another one when it is created anew.
    pub fn index(&self) -> io::Result<u32> {
        let socket = socket_with(
            AddressFamily::INET6,
            SocketType::DGRAM,
            SocketFlags::CLOEXEC,
            None,
        )?;
        let by_name = netdevice::name_to_index(&socket, &self.0);
        Ok(by_name.or_else(|error| {
            let index = self.0.parse().map_err(|_| error)?;
            netdevice::index_to_name(&socket, index).map(|_| index)
        })?)
    }
}

impl FromStr for Zone {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte);
        match (1..=15).contains(&text.len()) && text.bytes().all(is_allowed) {
            true => Ok(Self(text.into())),
            false => Err(format!(
                "{text:?} is not the name or index of an interface; write one like \"[fe80::1%eth0]:80\""
            )),
        }
    }
}

impl fmt::Display for Zone {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}
