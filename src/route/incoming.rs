//! What routes are matched against.

use std::net::IpAddr;

use crate::http::Request;

/// A request, or a connection. The host and the path are as the client wrote them.
#[derive(Clone, Copy)]
pub struct Incoming<'a> {
    pub client: IpAddr,
    /// `Host`, or the name in SNI.
    pub host: Option<&'a str>,
    /// Without its query. A connection has the path `""`.
    pub path: &'a str,
    pub request: Option<&'a Request>,
}

impl<'a> Incoming<'a> {
    pub fn connection(client: IpAddr, host: Option<&'a str>) -> Self {
        Self {
            client,
            host,
            path: "",
            request: None,
        }
    }
}
