//! Which responses are compressed, with which coding, and what that changes in their headers.

use http::StatusCode;

use super::{
    fields::{Fields, items},
    head::Response,
    length::Framing,
    names::Name,
};

/// Less than this fits in one packet anyway.
pub const MIN_LENGTH: u64 = 1024;

/// Types beyond `text/*`, `+json` and `+xml` that compress well.
const TEXT_LIKE: [&str; 12] = [
    "application/json",
    "application/javascript",
    "application/x-javascript",
    "application/xml",
    "application/x-ndjson",
    "application/yaml",
    "application/toml",
    "application/wasm",
    "font/otf",
    "font/ttf",
    "image/x-icon",
    "image/vnd.microsoft.icon",
];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Coding {
    Gzip,
    Zstd,
}

impl Coding {
    pub const ALL: [Self; 2] = [Self::Gzip, Self::Zstd];

    pub fn name(self) -> &'static str {
        match self {
            Self::Gzip => "gzip",
            Self::Zstd => "zstd",
        }
    }
}

/// What a request says about compressing its response.
#[derive(Clone, Copy)]
pub struct Negotiation {
    coding: Option<Coding>,
    /// The client asks whether a copy with a weak `ETag` is current, as it would of one that we
    /// compressed.
    has_weak_tag: bool,
    /// That of a body that has arrived whole, although its headers gave none.
    pub found_length: Option<u64>,
}

impl Negotiation {
    pub fn new(request: &Fields) -> Self {
        let may_change = request.find("range").is_none() && !forbids_transform(request);
        Self {
            coding: preferred_coding(request).filter(|_| may_change),
            has_weak_tag: list(request, "if-none-match").any(|tag| tag.starts_with(b"W/")),
            found_length: None,
        }
    }

    /// The coding for this response. Whatever that is, a response that another request could get
    /// compressed is given `Vary`.
    pub fn choose(self, response: &mut Response) -> Option<Coding> {
        let (status, fields) = (response.status, &mut response.fields);
        let has_no_content = matches!(status, StatusCode::NO_CONTENT | StatusCode::RESET_CONTENT);
        if status.is_informational() || has_no_content || is_fixed(fields) {
            return None;
        }
        if status == StatusCode::NOT_MODIFIED {
            self.match_stored_copy(fields);
            return None;
        }
        let is_part =
            status == StatusCode::PARTIAL_CONTENT || fields.find("content-range").is_some();
        let is_small = match response.framing {
            Framing::Empty => true,
            framing => framing
                .length()
                .or(self.found_length)
                .is_some_and(|length| length < MIN_LENGTH),
        };
        if !fields.get(Name::ContentType).is_some_and(is_text_like) || is_small && !is_part {
            return None;
        }
        add_vary(fields);
        self.coding.filter(|_| !is_part)
    }

    /// A cache replaces its copy's headers with those of a 304 (RFC 9111, 3.2), which seldom names
    /// a type. So that must not undo what compressing the copy changed.
    fn match_stored_copy(self, fields: &mut Fields) {
        let may_be_ours = self.has_weak_tag && self.coding.is_some();
        if may_be_ours {
            weaken_etag(fields);
        }
        if may_be_ours || fields.find("vary").is_some() {
            add_vary(fields);
        }
    }
}

/// Makes the headers describe the compressed body.
pub fn mark_encoded(response: &mut Response, coding: Coding) {
    response.framing = match response.framing.has_body() {
        true => Framing::Chunked,
        false => Framing::Omitted(None),
    };
    remove_stale(&mut response.fields);
    weaken_etag(&mut response.fields);
    (response.fields).set("content-encoding", coding.name().as_bytes());
}

/// Removes the headers or trailers that hold only for the bytes that the server sent.
pub fn remove_stale(fields: &mut Fields) {
    const STALE: [&str; 5] = [
        "accept-ranges",
        "content-digest",
        "content-md5",
        "digest",
        "repr-digest",
    ];
    fields.retain(|name| !STALE.iter().any(|stale| is(name, stale)));
}

fn is(text: &[u8], word: &str) -> bool {
    text.eq_ignore_ascii_case(word.as_bytes())
}

fn list<'a>(fields: &'a Fields, name: &'a str) -> impl Iterator<Item = &'a [u8]> {
    let lines = fields.iter().filter(move |field| is(field.0, name));
    (lines.flat_map(|field| items(field.1))).filter(|item| !item.is_empty())
}

/// An item's value, and its parameters.
fn split_parameters(item: &[u8]) -> (&[u8], impl Iterator<Item = &[u8]>) {
    let mut parts = item.split(|&byte| byte == b';').map(<[u8]>::trim_ascii);
    (parts.next().unwrap_or_default(), parts)
}

/// RFC 9110, 12.5.3. `*` stands only for gzip, as its sender may be older than zstd.
fn preferred_coding(request: &Fields) -> Option<Coding> {
    let [mut gzip, mut zstd, mut identity, mut any] = [None; 4];
    for item in list(request, "accept-encoding") {
        let (name, mut parameters) = split_parameters(item);
        let slot = match name {
            b"*" => &mut any,
            _ if is(name, "gzip") || is(name, "x-gzip") => &mut gzip,
            _ if is(name, "zstd") => &mut zstd,
            _ if is(name, "identity") => &mut identity,
            _ => continue,
        };
        *slot = Some(parameters.next().map_or(Some(1.0), weight).unwrap_or(0.0));
    }
    let [gzip, zstd, identity] = [gzip.or(any), zstd, identity.or(any)].map(|q| q.unwrap_or(0.0));
    let (coding, best) = match zstd >= gzip {
        true => (Coding::Zstd, zstd),
        false => (Coding::Gzip, gzip),
    };
    (best > 0.0 && best >= identity).then_some(coding)
}

fn weight(parameter: &[u8]) -> Option<f32> {
    let (name, value) = str::from_utf8(parameter).ok()?.split_once('=')?;
    let weight = value.trim().parse().ok()?;
    (is(name.trim().as_bytes(), "q") && (0.0..=1.0).contains(&weight)).then_some(weight)
}

fn forbids_transform(fields: &Fields) -> bool {
    list(fields, "cache-control").any(|directive| is(directive, "no-transform"))
}

/// Whether a response's body must pass as it is.
fn is_fixed(response: &Fields) -> bool {
    list(response, "content-encoding").any(|coding| !is(coding, "identity"))
        || forbids_transform(response)
}

fn is_text_like(content_type: &[u8]) -> bool {
    let (kind, _) = split_parameters(content_type);
    let starts = |word: &str| kind.get(..word.len()).is_some_and(|start| is(start, word));
    let suffix = kind.rsplit(|&byte| byte == b'+').next().unwrap_or_default();
    if is(kind, "text/event-stream") || starts("application/grpc") {
        return false;
    }
    starts("text/")
        || is(suffix, "json")
        || is(suffix, "xml")
        || TEXT_LIKE.iter().any(|known| is(kind, known))
}

/// Leaves it on one line, as some caches read only the first.
fn add_vary(fields: &mut Fields) {
    if !list(fields, "vary").any(|name| name == b"*" || is(name, "accept-encoding")) {
        let names: Vec<_> = list(fields, "vary")
            .chain([&b"Accept-Encoding"[..]])
            .collect();
        fields.set("vary", &names.join(&b", "[..]));
    }
}

/// A strong tag promises the same bytes (RFC 9110, 8.8.1).
fn weaken_etag(fields: &mut Fields) {
    if let Some(tag) = fields.find("etag").filter(|tag| !tag.starts_with(b"W/")) {
        fields.set("etag", &[b"W/", tag].concat());
    }
}

#[cfg(test)]
mod tests;
