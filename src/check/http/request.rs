//! The request that a probe sends.

use http::{
    HeaderName, HeaderValue, Method, Request,
    header::{HOST, USER_AGENT},
    uri::PathAndQuery,
};

use crate::check::{
    probe::Probe,
    reply::quote,
    verdict::{Step, Verdict},
};

/// What the `http`, `https` and `grpc` checks put in a request's head.
pub struct Head<'a> {
    pub method: &'a Method,
    pub path: &'a PathAndQuery,
    pub host: Option<&'a str>,
    pub user_agent: &'a HeaderValue,
    pub headers: &'a [(HeaderName, HeaderValue)],
}

impl Head<'_> {
    pub fn request(&self, probe: &Probe<'_>) -> Step<Request<()>> {
        let mut request = Request::new(());
        *request.method_mut() = self.method.clone();
        *request.uri_mut() = self.path.clone().into();
        let headers = request.headers_mut();
        headers.insert(HOST, self.host(probe)?);
        headers.insert(USER_AGENT, self.user_agent.clone());
        for (name, value) in self.headers {
            let added = headers.try_append(name, value.clone());
            added.map_err(|_| Verdict::fail("check.headers holds too many headers"))?;
        }
        Ok(request)
    }

    fn host(&self, probe: &Probe<'_>) -> Step<HeaderValue> {
        let tls = probe.settings.config.tls.as_ref();
        let server_name = tls.and_then(|tls| tls.server_name.as_deref());
        let named = self.host.or(server_name);
        let mut host = named.map_or_else(|| probe.host(), Into::into);
        if host.parse::<std::net::Ipv6Addr>().is_ok() {
            host = format!("[{host}]").into();
        }
        HeaderValue::from_str(&host)
            .map_err(|_| Verdict::fail(format!("{} is not a valid host", quote(host.as_bytes()))))
    }
}
