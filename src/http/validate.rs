//! Checks what a request means, once its syntax is known to be sound.

use std::net::SocketAddr;

use http::{Method, Version};

use super::{
    fields::MAX_FIELDS, head::Request, invalid::Invalid, length::number, names::Name, target,
};

/// Afterwards the target is a path or `*`, there is exactly one `Host`, and an `Expect` that is
/// left means that the client waits for a 100. `called` is the host of a request that names none.
pub fn request(request: &mut Request, called: SocketAddr) -> Result<(), Invalid> {
    if request.method == Method::CONNECT {
        return Err(Invalid::Method);
    }
    if request.version >= Version::HTTP_2 {
        http2_fields(request)?;
    }
    expectation(request)?;
    host(request, called)?;
    match request.target() {
        [b'/', ..] => Ok(()),
        b"*" if request.method == Method::OPTIONS => Ok(()),
        _ => Err(Invalid::Malformed),
    }
}

/// RFC 9113, 8.2.1 and 8.2.3. HTTP/3 has the same rules.
fn http2_fields(request: &mut Request) -> Result<(), Invalid> {
    let fields = &mut request.fields;
    if fields.len() > MAX_FIELDS {
        return Err(Invalid::TooLarge);
    }
    if (fields.iter()).any(|(_, value)| value.trim_ascii().len() != value.len()) {
        return Err(Invalid::Malformed);
    }
    if fields.all(Name::Cookie).nth(1).is_some() {
        let cookies = fields.all(Name::Cookie).collect::<Vec<_>>();
        fields.set("cookie", &cookies.join(&b"; "[..]));
    }
    Ok(())
}

/// RFC 9110, 10.1.1.
fn expectation(request: &mut Request) -> Result<(), Invalid> {
    let mut waits = false;
    for item in request.fields.items(Name::Expect) {
        match item.eq_ignore_ascii_case(b"100-continue") {
            true => waits = true,
            false if item.is_empty() => {}
            false => return Err(Invalid::Expectation),
        }
    }
    if waits && request.version != Version::HTTP_10 && request.framing.has_body() {
        request.fields.set("expect", b"100-continue");
    } else {
        request.fields.remove(Name::Expect);
    }
    Ok(())
}

/// RFC 9112, 3.2, and RFC 9113, 8.3.1.
fn host(request: &mut Request, called: SocketAddr) -> Result<(), Invalid> {
    let version = request.version;
    let field = request.fields.get(Name::Host);
    let is_repeated = request.fields.all(Name::Host).nth(1).is_some();
    if is_repeated || field.is_some_and(|host| !is_host(host)) {
        return Err(Invalid::Host);
    }
    match (target::split_absolute(request.target()), field) {
        (None, Some(_)) => {}
        (None, None) if version == Version::HTTP_10 => {
            (request.fields).push(Name::Host, called.to_string().as_bytes());
        }
        (None, None) => return Err(Invalid::Host),
        (_, None) if version == Version::HTTP_11 => return Err(Invalid::Host),
        (Some((authority, rest)), field) => {
            let differs = field.is_some_and(|field| !field.eq_ignore_ascii_case(authority));
            if !is_host(authority) || (differs && version >= Version::HTTP_2) {
                return Err(Invalid::Host);
            }
            let slash: &[u8] = if rest.starts_with(b"/") { b"" } else { b"/" };
            let (host, path) = (authority.to_vec(), [slash, rest].concat());
            request.fields.set("host", &host);
            request.set_target(&path);
        }
    }
    Ok(())
}

/// A name or a bracketed address, and perhaps a port.
fn is_host(value: &[u8]) -> bool {
    let in_name = |byte: &&u8| byte.is_ascii_alphanumeric() || b"-._~%!$&'()*+;=".contains(byte);
    let in_address = |byte: &&u8| byte.is_ascii_hexdigit() || b":.".contains(byte);
    let port = match value {
        [b'[', rest @ ..] => match &rest[rest.iter().take_while(in_address).count()..] {
            [b']', port @ ..] => port,
            _ => return false,
        },
        _ => &value[value.iter().take_while(in_name).count()..],
    };
    match port {
        _ if port.len() == value.len() => false,
        [] => true,
        [b':', digits @ ..] => digits.iter().all(u8::is_ascii_digit),
        _ => false,
    }
}

/// Counts `Max-Forwards` down, and says whether the request ends here (RFC 9110, 7.6.2).
pub fn is_last_hop(request: &mut Request) -> bool {
    if request.method != Method::OPTIONS && request.method != Method::TRACE {
        return false;
    }
    let hops = (request.fields.get(Name::MaxForwards)).and_then(|hops| number(hops, 10));
    if let Some(hops @ 1..) = hops {
        let left = (hops - 1).to_string();
        request.fields.set("max-forwards", left.as_bytes());
    }
    hops == Some(0)
}
