//! The keys of `http`, `https` and `grpc` checks.

use http::{
    HeaderName, HeaderValue, Method,
    header::{HOST, USER_AGENT},
    uri::{Authority, PathAndQuery},
};

use super::{
    check_type::{
        CheckType::{Grpc, Http, Https},
        Context, only,
    },
    headers::{editable_header, header_name, headers, print_headers},
    protocol::HttpVersion,
    section::section,
    shape::{
        STATUSES,
        Shape::{Named, Text, Word},
    },
    status::StatusSet,
    url::percent_encode,
    words::Word as _,
};

section! {
    pub struct HttpCheck in Context {
        /// The request's method.
        method: Method = r#""GET""#, Text, fits only(&[Http, Https]),
            read |table, _| table.parse("method", method), print |http, _| http.method.as_str();
        /// The request's path and query.
        path: PathAndQuery = r#""/""#, Text, fits only(&[Http, Https]),
            read |table, _| table.parse("path", path), print |http, _| http.path.as_str();
        /// The request's host. By default tls.server_name, else the host in the server's address.
        host: Option<String> = Unset, Text, fits only(&[Http, Https, Grpc]),
            read |table, _| Some(table.parse("host", host));
        /// Statuses that pass.
        status: StatusSet = r#"["2xx", "3xx"]"#, STATUSES, fits only(&[Http, Https]);
        /// Further request headers.
        headers: Vec<(HeaderName, HeaderValue)> = Unset, Named(&Text), fits only(&[Http, Https, Grpc]),
            read |table, _| Some(headers(table.value("headers")?, header)),
            print |http, _| print_headers(&http.headers);
        /// The request's User-Agent.
        user_agent: HeaderValue = r#""clb-healthcheck""#, Text, fits only(&[Http, Https, Grpc]);
        /// The version of HTTP that probes speak. By default, the pool's.
        http_version: Option<HttpVersion> = Unset, Word(HttpVersion::WORDS), fits only(&[Http, Https]);
        /// While probes get one of these statuses, the server is healthy but drained.
        drain_status: StatusSet = Unset, STATUSES, fits only(&[Http, Https]);
        /// A response header that gives the percentage of its weight that the server wants.
        weight_header: Option<HeaderName> = Unset, Text, fits only(&[Http, Https]),
            read |table, _| Some(table.parse("weight_header", header_name)),
            print |http, _| http.weight_header.as_ref().map(HeaderName::as_str);
    }
    with {
        expect: Option<Vec<u8>> = |_, _| Some(None);
    }
}

section! {
    pub struct GrpcCheck in Context {
        /// The gRPC service to ask about. Empty means the whole server.
        service: String = r#""""#, Text, fits only(&[Grpc]);
    }
    with {
        host: Option<String> = |table, kind| HttpCheck::read_values(table, kind).map(|http| http.host);
        headers: Vec<(HeaderName, HeaderValue)> =
            |table, kind| HttpCheck::read_values(table, kind).map(|http| http.headers);
        user_agent: HeaderValue =
            |table, kind| HttpCheck::read_values(table, kind).map(|http| http.user_agent);
    }
}

impl GrpcCheck {
    /// The keys that it shares with an HTTP check. The others do not fit, and are not printed.
    pub(super) fn request(&self) -> HttpCheck {
        HttpCheck {
            method: Method::POST,
            path: PathAndQuery::from_static("/"),
            host: self.host.clone(),
            status: StatusSet::default(),
            headers: self.headers.clone(),
            user_agent: self.user_agent.clone(),
            http_version: None,
            drain_status: StatusSet::default(),
            weight_header: None,
            expect: None,
        }
    }
}

fn method(text: &str) -> Result<Method, String> {
    let method = text.to_ascii_uppercase().parse().ok();
    method
        .filter(|method| method != Method::CONNECT)
        .ok_or_else(|| {
            format!(
                "{text:?} is not a method that a probe can use; write one like \"GET\" or \"HEAD\""
            )
        })
}

fn path(text: &str) -> Result<PathAndQuery, String> {
    if let Some((verb, rest)) = text.split_once(" /")
        && verb.bytes().all(|byte| byte.is_ascii_uppercase())
    {
        let path = rest.split(' ').next().unwrap_or(rest);
        return Err(format!(
            "the method has a key of its own; write method = {verb:?}, path = \"/{path}\" in its place"
        ));
    }
    if !text.starts_with('/') && !text.contains("://") {
        return Err(format!("a path starts with a slash; write \"/{text}\""));
    }
    let is_path = text.starts_with('/') && !text.contains(|c: char| c == '#' || c.is_control());
    let path = percent_encode(text).parse().ok().filter(|_| is_path);
    path.ok_or_else(|| {
        format!("{text:?} is not a path and query; write one like \"/healthz?full=1\"")
    })
}

fn host(text: &str) -> Result<String, String> {
    match text.parse::<Authority>() {
        Ok(authority) if !authority.host().is_empty() && !text.contains('@') => Ok(text.into()),
        _ => Err(format!(
            "{text:?} is not a host; write one like \"www.example.test\""
        )),
    }
}

fn header(text: &str) -> Result<HeaderName, String> {
    match editable_header(text)? {
        name if name == HOST => Err("this header has a key of its own; use `host`".into()),
        name if name == USER_AGENT => {
            Err("this header has a key of its own; use `user_agent`".into())
        }
        name => Ok(name),
    }
}
