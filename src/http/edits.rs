//! The file's edits to headers: removing, then replacing, then setting.

use std::{cell::RefCell, io::Write, net::IpAddr};

use http::HeaderName;
use regex::bytes::Captures;

use super::fields::Fields;
use crate::config::{HeaderEdits, Part, Template, Variable};

/// Those of a listener, and then those of a route.
pub type Edits<'a> = [Option<&'a HeaderEdits>; 2];

/// What a format is filled in with.
pub struct Variables<'a> {
    pub client_ip: IpAddr,
    pub host: &'a str,
    pub is_tls: bool,
    pub port: u16,
    pub request_id: &'a [u8],
    pub client_cert: &'a str,
}

pub fn apply(fields: &mut Fields, edits: &HeaderEdits, variables: &Variables<'_>) {
    remove(fields, edits);
    for replacement in &edits.replace {
        fields.rewrite(replacement.name.as_str(), |value| {
            let found = replacement.regex.0.captures(value)?;
            let mut new = value[..found.get_match().start()].to_vec();
            expand(&replacement.text, &found, variables, &mut new);
            new.extend_from_slice(&value[found.get_match().end()..]);
            Some(new)
        });
    }
    set(fields, &edits.set, variables);
}

/// An empty result of a format leaves no header, except that a request always has a `Host`.
pub fn set(fields: &mut Fields, headers: &[(HeaderName, Template)], variables: &Variables<'_>) {
    for (name, _) in headers.iter().filter(|header| header.1.is_format()) {
        fields.retain(|other| !is_spelling(other, name.as_ref()) || is_host(other));
    }
    for (name, template) in headers {
        fill(template, variables, |value| match template {
            Template::Format(_) if !is_host(name.as_ref()) => {
                if !value.is_empty() {
                    fields.push_named(name.as_str(), value);
                }
            }
            _ => fields.set(name.as_str(), value),
        });
    }
}

pub fn remove(fields: &mut Fields, edits: &HeaderEdits) {
    if !edits.remove.is_empty() {
        fields.retain(|name| !removes(edits, name));
    }
}

fn removes(edits: &HeaderEdits, name: &[u8]) -> bool {
    (edits.remove.iter()).any(|own| match own.as_str().as_bytes() {
        [start @ .., b'*'] => {
            (name.get(..start.len())).is_some_and(|it| is_spelling(it, start)) && !is_host(name)
        }
        own => name.eq_ignore_ascii_case(own),
    })
}

/// Whether a header of this name may be gone afterwards.
pub fn may_remove(edits: &HeaderEdits, name: &[u8]) -> bool {
    let mut formats = edits.set.iter().filter(|header| header.1.is_format());
    removes(edits, name) || formats.any(|(own, _)| is_spelling(name, own.as_ref()))
}

/// Whether they remove, replace or set a header of this name.
pub fn touches(edits: &HeaderEdits, name: &[u8]) -> bool {
    let set = edits.set.iter().map(|(own, _)| own);
    let mut named = set.chain(edits.replace.iter().map(|it| &it.name));
    may_remove(edits, name) || named.any(|own| name.eq_ignore_ascii_case(own.as_ref()))
}

fn is_host(name: &[u8]) -> bool {
    name.eq_ignore_ascii_case(b"host")
}

/// Many servers read `_` in a name as `-`.
fn is_spelling(name: &[u8], own: &[u8]) -> bool {
    let usual = |&byte: &u8| {
        if byte == b'_' {
            b'-'
        } else {
            byte.to_ascii_lowercase()
        }
    };
    name.len() == own.len() && name.iter().map(usual).eq(own.iter().map(usual))
}

fn fill(template: &Template, variables: &Variables<'_>, take: impl FnOnce(&[u8])) {
    thread_local!(static BUFFER: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) });
    match template {
        Template::Text(text) => take(text.as_bytes()),
        Template::Format(parts) => BUFFER.with_borrow_mut(|out| {
            out.clear();
            parts.iter().for_each(|part| variables.write(part, out));
            take(out.trim_ascii());
        }),
    }
}

/// Only the file's own text names groups: a variable's value after `$1` is no part of that name.
fn expand(with: &Template, found: &Captures<'_>, variables: &Variables<'_>, out: &mut Vec<u8>) {
    match with {
        Template::Text(text) => found.expand(text.as_bytes(), out),
        Template::Format(parts) => parts.iter().for_each(|part| match part {
            Part::Text(text) => found.expand(text.as_bytes(), out),
            Part::Variable(_) => variables.write(part, out),
        }),
    }
}

impl Variables<'_> {
    fn write(&self, part: &Part, out: &mut Vec<u8>) {
        let mut digits = itoa::Buffer::new();
        let text = match part {
            Part::Text(text) => text.as_bytes(),
            Part::Variable(Variable::ClientIp) => {
                let _ = write!(out, "{}", self.client_ip);
                return;
            }
            Part::Variable(Variable::Host) => self.host.as_bytes(),
            Part::Variable(Variable::Scheme) if self.is_tls => b"https",
            Part::Variable(Variable::Scheme) => b"http",
            Part::Variable(Variable::Port) => digits.format(self.port).as_bytes(),
            Part::Variable(Variable::RequestId) => self.request_id,
            Part::Variable(Variable::ClientCert) => self.client_cert.as_bytes(),
        };
        out.extend_from_slice(text);
    }
}
