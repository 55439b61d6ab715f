//! The server connections that belong to one client connection.
//!
//! NTLM and Negotiate log a connection in, not a request (RFC 4559, 6). So no other client may use
//! such a connection, and this client's later requests must.

use std::{
    cell::{OnceCell, RefCell},
    rc::Rc,
    sync::Arc,
};

use super::{
    http1,
    idle::{IdleConnections, Lease, Pool},
};
use crate::pool::LocalServer;

/// Servers for each client connection. The oldest login is forgotten.
const MAX_SERVERS: usize = 8;

/// One pointer, as few clients have any.
#[derive(Default)]
pub struct PrivateConnections(OnceCell<Box<RefCell<Vec<Login>>>>);

struct Login {
    pool: Arc<str>,
    server: Rc<LocalServer<IdleConnections>>,
    sticky_key: u64,
    /// `None` while a request has it. HTTP/2 connections stay with the server's idle ones.
    connection: Option<Box<http1::Connection>>,
}

impl PrivateConnections {
    pub fn is_empty(&self) -> bool {
        self.0.get().is_none()
    }

    /// The sticky key of the server of this pool on which the client logged in.
    pub fn server(&self, pool: &Pool) -> Option<u64> {
        let logins = self.0.get()?.borrow();
        let login = logins.iter().find(|login| login.pool == pool.pool.name);
        login.map(|login| login.sticky_key)
    }

    /// Notes a login on the leased server, in place of any other in that pool.
    pub(super) fn log_in(&self, pool: &Pool, lease: &Lease) {
        if !self.has_login(lease) {
            let mut logins = self.0.get_or_init(Box::default).borrow_mut();
            logins.retain(|login| login.pool != pool.pool.name);
            if logins.len() == MAX_SERVERS {
                logins.remove(0);
            }
            logins.reserve_exact(1);
            logins.push(Login {
                pool: pool.pool.name.clone(),
                server: lease.local.clone(),
                sticky_key: lease.sticky_key(),
                connection: None,
            });
        }
    }

    pub(super) fn has_login(&self, lease: &Lease) -> bool {
        self.with_login(lease, |_| ()).is_some()
    }

    pub(super) fn take(&self, lease: &Lease) -> Option<Box<http1::Connection>> {
        let mut connection = self.with_login(lease, |login| login.connection.take())??;
        let is_current = connection.generation == lease.local.idle.generation.get();
        (is_current && connection.is_reusable()).then_some(connection)
    }

    pub(super) fn put(&self, lease: &Lease, connection: Box<http1::Connection>) {
        self.with_login(lease, |login| login.connection = Some(connection));
    }

    fn with_login<R>(&self, lease: &Lease, work: impl FnOnce(&mut Login) -> R) -> Option<R> {
        let mut logins = self.0.get()?.borrow_mut();
        let login = (logins.iter_mut()).find(|login| Rc::ptr_eq(&login.server, &lease.local));
        login.map(work)
    }
}
