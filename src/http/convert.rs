//! Messages to and from the `http` crate's types, which h2 and h3 use.

use http::{
    HeaderMap, HeaderName, HeaderValue, Method, Uri, Version,
    header::{CONTENT_LENGTH, HOST, TE},
    request, response,
    uri::{Authority, PathAndQuery, Scheme},
};

use super::{
    fields::{Fields, MAX_FIELDS},
    head::{Request, Response},
    invalid::Invalid,
    length::Framing,
    names::{Name, is_token},
    target,
};

/// `is_ended` says that the stream has no body and no trailers.
pub fn from_request(head: request::Parts, is_ended: bool) -> Result<Request, Invalid> {
    with_framing(from_request_head(head)?, is_ended)
}

pub(super) fn from_request_head(head: request::Parts) -> Result<Request, Invalid> {
    let path = head.uri.path_and_query().map_or("", PathAndQuery::as_str);
    let mut fields = Fields::with_capacity(256 + path.len(), head.headers.len() + 1);
    let agrees = |host: &str| {
        (head.headers.get(HOST))
            .is_none_or(|it| it.as_bytes().eq_ignore_ascii_case(host.as_bytes()))
    };
    let target = match (
        head.uri.authority().map(Authority::as_str),
        head.uri.scheme_str(),
    ) {
        // RFC 9113, 8.5.
        (None, _) if head.method == Method::CONNECT => return Err(Invalid::Malformed),
        (None, _) => fields.store(path.as_bytes()),
        (Some(host), Some("http" | "https")) if agrees(host) => {
            if !head.headers.contains_key(HOST) {
                fields.push(Name::Host, host.as_bytes());
            }
            fields.store(path.as_bytes())
        }
        // Validation refuses this, and the log shows it.
        (Some(host), scheme) => {
            fields.store(format!("{}://{host}{path}", scheme.unwrap_or("")).as_bytes())
        }
    };
    append(&mut fields, &head.headers)?;
    Request::new(head.method, target, head.version, fields)
}

/// In HTTP/2 and HTTP/3, a body ends with its stream.
pub fn with_framing(mut request: Request, is_ended: bool) -> Result<Request, Invalid> {
    let expects_body = [Method::POST, Method::PUT, Method::PATCH].contains(&request.method);
    request.framing = match request.framing {
        Framing::Length(1..) if is_ended => return Err(Invalid::Malformed),
        Framing::Empty if !is_ended => Framing::Chunked,
        // Without it, many HTTP/1 servers respond with 411 (RFC 9110, 8.6).
        Framing::Empty if expects_body => Framing::Length(0),
        framing => framing,
    };
    Ok(request)
}

/// `request` has been validated.
pub fn to_request(request: &Request, is_tls: bool) -> Result<http::Request<()>, Invalid> {
    let host = request.fields.get(Name::Host).ok_or(Invalid::Host)?;
    let path = PathAndQuery::try_from(&*target::for_http2(request.target()));
    let uri = Uri::builder()
        .scheme(if is_tls { Scheme::HTTPS } else { Scheme::HTTP })
        .authority(Authority::try_from(host).map_err(|_| Invalid::Host)?)
        .path_and_query(path.map_err(|_| Invalid::TargetTooLong)?);
    let fields = request.fields.iter();
    let fields = fields.filter(|(name, _)| !name.eq_ignore_ascii_case(b"host"));
    let mut headers = header_map(fields, request.fields.len(), request.framing)?;
    if request.accepts_trailers {
        headers.insert(TE, HeaderValue::from_static("trailers"));
    }
    let mut converted = http::Request::new(());
    *converted.method_mut() = request.method.clone();
    *converted.uri_mut() = uri.build().map_err(|_| Invalid::Malformed)?;
    *converted.version_mut() = Version::HTTP_2;
    *converted.headers_mut() = headers;
    Ok(converted)
}

/// `to_head` says that the request's method was HEAD.
pub fn from_response(
    head: response::Parts,
    to_head: bool,
    is_ended: bool,
) -> Result<Response, Invalid> {
    if head.headers.len() > MAX_FIELDS {
        return Err(Invalid::TooLarge);
    }
    let mut fields = Fields::with_capacity(256, head.headers.len());
    append(&mut fields, &head.headers)?;
    let mut response = Response::received(Version::HTTP_2, head.status, None, fields, to_head)?;
    response.framing = match response.framing {
        _ if response.is_upgrade() => return Err(Invalid::Malformed),
        Framing::Length(1..) if is_ended => return Err(Invalid::Malformed),
        Framing::UntilClose if is_ended => Framing::Empty,
        // Trailers may follow an empty body.
        Framing::UntilClose | Framing::Length(0) if !is_ended => Framing::Chunked,
        framing => framing,
    };
    Ok(response)
}

pub fn to_response(response: &Response) -> Result<http::Response<()>, Invalid> {
    let fields = &response.fields;
    let mut converted = http::Response::new(());
    *converted.status_mut() = response.status;
    *converted.headers_mut() = header_map(fields.iter(), fields.len(), response.framing)?;
    Ok(converted)
}

pub fn from_trailers(trailers: &HeaderMap) -> Result<Option<Box<Fields>>, Invalid> {
    let mut fields = Fields::default();
    append(&mut fields, trailers)?;
    Ok(fields.into_trailers())
}

pub fn to_trailers(trailers: &Fields) -> Result<HeaderMap, Invalid> {
    header_map(trailers.iter(), trailers.len(), Framing::Empty)
}

fn append(fields: &mut Fields, headers: &HeaderMap) -> Result<(), Invalid> {
    for (name, value) in headers {
        // The `http` crate admits a few more bytes in a name than HTTP/1 does.
        if !is_token(name.as_ref()) {
            return Err(Invalid::Malformed);
        }
        fields.push_named(name.as_str(), value.as_bytes());
    }
    Ok(())
}

fn header_map<'a>(
    fields: impl Iterator<Item = (&'a [u8], &'a [u8])>,
    count: usize,
    framing: Framing,
) -> Result<HeaderMap, Invalid> {
    let mut headers = HeaderMap::try_with_capacity(count + 2).map_err(|_| Invalid::TooLarge)?;
    for (name, value) in fields {
        let name = HeaderName::from_bytes(name).map_err(|_| Invalid::TooLarge)?;
        let value = HeaderValue::from_bytes(value.trim_ascii()).map_err(|_| Invalid::Malformed)?;
        (headers.try_append(name, value)).map_err(|_| Invalid::TooLarge)?;
    }
    if let Some(length) = framing.length() {
        headers.insert(CONTENT_LENGTH, length.into());
    }
    Ok(headers)
}
