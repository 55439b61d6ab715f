//! The ICMP sockets that pings share.

use std::{
    cell::{Cell, RefCell},
    collections::HashMap,
    io,
    net::IpAddr,
};

use surge_ping::{Client, Config, ICMP};

use super::{
    socket::{Origin, grow_buffers, may_ping},
    verdict::{Step, Verdict},
};
use crate::net;

/// The ICMP sockets, opened at first use. `None` stands for one that this process may not open.
#[derive(Default)]
pub struct Clients {
    open: RefCell<HashMap<Origin, Option<Client>>>,
    pub sequence: Cell<u16>,
}

impl Clients {
    pub fn retain(&self, used: impl Fn(Option<IpAddr>) -> bool) {
        let mut open = self.open.borrow_mut();
        open.retain(|origin, client| client.is_some() && used(origin.source));
    }

    pub fn get(&self, origin: Origin) -> Step<Option<Client>> {
        if let Some(client) = self.open.borrow().get(&origin) {
            return Ok(client.clone());
        }
        let family = if origin.ipv6 { ICMP::V6 } else { ICMP::V4 };
        let mut config = Config::builder().kind(family);
        if origin.source.is_some() {
            config = config.bind(origin.any_port());
        }
        let client = match Client::new(&config.build()) {
            Ok(client) => {
                grow_buffers(net::duplicate(client.get_socket().get_native_sock())?);
                Some(client)
            }
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
                // The library tries two kinds of socket and tells only why the first failed.
                if may_ping() {
                    return Err(Verdict::Local("cannot open an ICMP socket".into()));
                }
                None
            }
            Err(error) => return Err(origin.setup_error(error)),
        };
        self.open.borrow_mut().insert(origin, client.clone());
        Ok(client)
    }
}
