//! A health port that reports a role as Redis does.

use std::{
    io::{Read, Write},
    net::SocketAddr,
    sync::{Arc, Mutex},
};

use crate::support::TcpServer;

pub const PRIMARY: Option<&str> = Some("master");
pub const REPLICA: Option<&str> = Some("slave");
/// It closes each connection without a reply.
pub const DOWN: Option<&str> = None;

pub struct RoleServer {
    pub server: TcpServer,
    role: Arc<Mutex<Option<&'static str>>>,
}

impl RoleServer {
    pub fn start_at(address: SocketAddr, role: Option<&'static str>) -> Self {
        let role = Arc::new(Mutex::new(role));
        let shared = role.clone();
        let server = TcpServer::start_at(address, move |mut stream| {
            let (role, mut buffer) = (*shared.lock().unwrap(), [0; 256]);
            while let Some(role) = role
                && let length @ 1.. = stream.read(&mut buffer)?
            {
                let info = format!("role:{role}\r\nmaster_link_status:up\r\n");
                let reply = match String::from_utf8_lossy(&buffer[..length]) {
                    call if call.contains("INFO") => format!("${}\r\n{info}\r\n", info.len()),
                    call if call.contains("PING") => "+PONG\r\n".into(),
                    _ => return stream.write_all(b"+OK\r\n"),
                };
                stream.write_all(reply.as_bytes())?;
            }
            Ok(())
        });
        Self { server, role }
    }

    pub fn set(&self, role: Option<&'static str>) {
        *self.role.lock().unwrap() = role;
    }
}

/// With this threshold, only a takeover can take a failing primary out during a test.
pub const PRIMARY_CHECK: &str = "check = { type = 'redis', role = 'primary', initial = 'first_probe', \
    interval = '500ms', unhealthy_interval = '50ms', timeout = '10s', unhealthy_threshold = 100 }";
