//! The variables of other proxies, which are plain text here, and those that need `expand_env`.

use std::sync::LazyLock;

use http::HeaderName;
use regex::Regex;

use crate::config::{listener::Listener, print::quote, read::walk::Value};

/// The first variable in `text`. Only known forms count, since a password may hold a `$`.
pub fn find(text: &str) -> Option<&str> {
    static VARIABLE: LazyLock<Regex> = LazyLock::new(|| {
        let pattern = concat!(
            // nginx
            r"\$(?:(?:http|sent|arg|cookie|upstream|ssl|proxy|request|remote|server|realip|binary",
            r"|document|query|time|connection|content|geoip|is)_[a-z0-9_]+",
            r"|(?:host|hostname|scheme|uri|args|https|request|status|msec|pid)(?-u:\b))",
            // The shell and Apache
            r"|[$%]\{[A-Za-z_][^{}]*\}",
            // HAProxy and Envoy
            r"|%\[[a-z][^\]]*\]|^%(?:ci|cp|fi|fp|ID)$|%[A-Z]{3,}[A-Z_]*(?:\([^)]*\))?%",
            // Caddy, and a redirect's own placeholders
            r"|\{(?:host|uri|path|scheme|port|client_ip|client_cert|request_id|remote[a-z_]*",
            r"|http\.[a-z_.]+)\}",
        );
        Regex::new(pattern).expect("the pattern is valid")
    });
    let text = text.contains(['$', '%', '{']).then_some(text)?;
    Some(VARIABLE.find(text)?.as_str())
}

/// Whether the whole text is like `$name`, as a variable of the user's own would be.
fn is_own_variable(text: &str) -> bool {
    text.strip_prefix('$').is_some_and(|name| {
        name.starts_with(|c: char| c.is_ascii_alphabetic())
            && name
                .bytes()
                .all(|byte| byte.is_ascii_alphanumeric() || byte == b'_')
    })
}

/// Any value that is sent as it stands.
pub fn text(value: Value, fix: &str) {
    let text = value.text().unwrap_or_default().trim();
    match find(text) {
        // What the environment gave, or `$${` escaped, is meant as it is.
        _ if value.is_filled() => {}
        _ if value.is_unfilled() => value.warn(format_args!("{UNFILLED}; {fix}")),
        Some(found) => value.warn(format_args!(
            "`{found}` is sent as it stands, since there are no variables here; {fix}"
        )),
        None if is_own_variable(text) => value.warn(format_args!(
            "this is sent as it stands, since there are no variables here; {fix}"
        )),
        None => {}
    }
}

/// `otherwise` is the fix where evenkeel does not send the same by itself.
pub fn request_header(name: &str, value: Value, otherwise: &str) {
    let name = name.parse::<HeaderName>().ok();
    let is_address = |found: &str| {
        [
            "remote",
            "src",
            "%ci",
            "client_ip",
            "REMOTE",
            "forwarded_for",
        ]
        .iter()
        .any(|part| found.contains(part))
    };
    let fix = match name.as_ref().map_or("", HeaderName::as_str) {
        "x-real-ip" | "x-forwarded-for" | "x-forwarded-proto" | "x-forwarded-host" => {
            "remove this header, which evenkeel sets by itself"
        }
        "host" => "remove this header, and servers get the client's own",
        _ if value.text().and_then(find).is_some_and(is_address) => {
            "remove this header, and have the server read X-Real-IP"
        }
        _ => otherwise,
    };
    text(value, fix);
}

pub const FIXED: &str = "write the value itself, or remove it";
const UNFILLED: &str = "${NAME} is plain text here";

/// Each `${NAME}` that no other lint has objected to. The reader adds the fix by `expand_env`.
pub fn environment(root: Value) {
    root.visit_strings("", &mut |key, value| {
        // In a replacement, it names a group of the regular expression.
        if key != "with" && value.is_unfilled() {
            value.warn(format_args!("{UNFILLED}; write the value itself"));
        }
    });
}

pub fn redirect(value: Value, listener: &Listener) {
    let text = value.text().unwrap_or_default().trim();
    let foreign = |text: &str| {
        let rest = text.replace("${", "$_{");
        let rest = ["{host}", "{uri}", "{path}"]
            .iter()
            .fold(rest, |rest, own| rest.replace(own, "/"));
        let is_capture = |after: &str| after.starts_with(|c: char| c.is_ascii_digit() || c == '_');
        find(&rest).is_some() || rest.split('$').skip(1).any(is_capture)
    };
    if value.is_filled() || !foreign(text) {
        return;
    }
    let port = listener
        .address
        .first()
        .map_or(80, |own| *own.ports.start())
        .to_string();
    let translations = [
        ("$uri$is_args$args", "{uri}"),
        ("$uri?$args", "{uri}"),
        ("$uri?$query_string", "{uri}"),
        ("$request_uri", "{uri}"),
        ("${uri}", "{path}"),
        ("$uri", "{path}"),
        ("$document_uri", "{path}"),
        ("${host}", "{host}"),
        ("$hostname", "{host}"),
        ("$host", "{host}"),
        ("$http_host", "{host}"),
        ("$server_name", "{host}"),
        ("$server_port", &port),
        ("$scheme", listener.protocol.name()),
        ("%[hdr(host)]", "{host}"),
        ("%[req.hdr(host)]", "{host}"),
        ("%[capture.req.uri]", "{uri}"),
        ("%[pathq]", "{uri}"),
        ("%[path]", "{path}"),
    ];
    let ours = translations
        .iter()
        .fold(text.to_owned(), |text, (theirs, ours)| {
            text.replace(theirs, ours)
        });
    let fix = match foreign(&ours) {
        true => "build the target from {host}, {uri} and {path}".into(),
        false => format!("write to = {}", quote(&ours)),
    };
    value.warn(format_args!(
        "the variables of other proxies are not filled in, so clients are sent to this very text; {fix}"
    ));
}
