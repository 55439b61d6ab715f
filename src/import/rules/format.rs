//! HAProxy's log-format strings, such as `%[src]`, as evenkeel's `{client_ip}`.

use super::site::Site;
use crate::import::document::{Table, Value};

enum Piece {
    Text(String),
    Name(&'static str),
}

pub struct Format(Vec<Piece>);

impl Format {
    pub fn parse(mut text: &str, site: &Site) -> Result<Self, String> {
        let mut pieces = Vec::new();
        while let Some((before, rest)) = text.split_once('%') {
            pieces.push(Piece::Text(before.into()));
            let length = match rest.as_bytes().first() {
                Some(b'[') => rest.find(']').map_or(rest.len(), |at| at + 1),
                Some(b'%') => 1,
                _ => rest.bytes().take_while(u8::is_ascii_alphabetic).count(),
            };
            let sample = rest[..length].trim_matches(['[', ']']);
            let sample = sample
                .strip_prefix("req.")
                .unwrap_or(sample)
                .replace("(Host)", "(host)");
            pieces.push(match (sample.trim_end_matches(",lower"), site.port) {
                ("%", _) => Piece::Text("%".into()),
                ("src" | "ci", _) => Piece::Name("client_ip"),
                ("dst_port" | "fp", Some(port)) => Piece::Text(port.to_string()),
                ("dst_port" | "fp", None) => Piece::Name("port"),
                (
                    "hdr(host)" | "fhdr(host)" | "hdr(host),field(1,:)" | "hdr(host),host_only",
                    _,
                ) => Piece::Name("host"),
                ("unique-id" | "ID" | "uuid" | "uuid()" | "uuid(4)", _) => {
                    Piece::Name("request_id")
                }
                ("ssl_c_der,base64", _) => Piece::Name("client_cert"),
                ("ssl_fc", _) => Piece::Text(u8::from(site.is_tls).to_string()),
                ("ssl_fc,iif(https,http)", _) => Piece::Text(site.scheme().into()),
                ("capture.req.uri" | "url" | "pathq" | "HU", _) => Piece::Name("uri"),
                ("path" | "HP" | "HPO", _) => Piece::Name("path"),
                _ => return Err(format!("evenkeel has no value like `%{}`", &rest[..length])),
            });
            text = &rest[length..];
        }
        pieces.push(Piece::Text(text.into()));
        Ok(Self(pieces))
    }

    fn write(&self, names: &[&str], text: impl Fn(&str) -> String) -> Result<String, String> {
        let piece = |piece: &Piece| match piece {
            Piece::Text(plain) if plain.contains(|c: char| c.is_control() && c != '\t') => {
                Err("the value holds a control character".into())
            }
            Piece::Text(plain) => Ok(text(plain)),
            Piece::Name(name) if names.contains(name) => Ok(format!("{{{name}}}")),
            Piece::Name(name) => Err(format!("evenkeel has no `{{{name}}}` here")),
        };
        self.0.iter().map(piece).collect()
    }

    pub fn plain(&self) -> Result<String, String> {
        self.write(&[], str::to_owned)
    }

    pub fn header(&self) -> Result<Value, String> {
        self.plain().map(Value::Text).or_else(|_| {
            let names = ["client_ip", "port", "host", "request_id", "client_cert"];
            let format = self.write(&names, |text| text.replace('{', "{{").replace('}', "}}"))?;
            Ok(Table::of("format", format).into())
        })
    }

    pub fn location(&self) -> Result<String, String> {
        self.write(&["host", "uri", "path"], |text| {
            text.replace('{', "%7B").replace('}', "%7D")
        })
    }
}
