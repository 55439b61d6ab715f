//! A client certificate's subject as text (RFC 4514).

use std::fmt::Write;

use http::HeaderValue;
use x509_parser::{
    asn1_rs::{Any, Tag, ToDer},
    parse_x509_certificate,
    x509::AttributeTypeAndValue,
};

/// The subject of a certificate, in printable ASCII.
pub fn subject(der: &[u8]) -> Option<HeaderValue> {
    let (_, certificate) = parse_x509_certificate(der).ok()?;
    let mut parts = Vec::new();
    for part in certificate.subject().iter() {
        let attributes: Option<Vec<_>> = part.iter().map(attribute).collect();
        parts.push(attributes?.join("+"));
    }
    parts.reverse();
    HeaderValue::try_from(parts.join(",")).ok()
}

fn attribute(attribute: &AttributeTypeAndValue) -> Option<String> {
    let (oid, value) = (attribute.attr_type().to_id_string(), attribute.attr_value());
    let name = short_name(&oid);
    Some(match (name, text(value)) {
        (Some(name), Some(text)) => format!("{name}={}", escape(&text)),
        _ => {
            let der = hex::encode_upper(value.to_der_vec().ok()?);
            format!("{}=#{der}", name.unwrap_or(&oid))
        }
    })
}

/// RFC 4514's own names, and other common ones as OpenSSL spells them.
fn short_name(oid: &str) -> Option<&'static str> {
    Some(match oid {
        "2.5.4.3" => "CN",
        "2.5.4.4" => "SN",
        "2.5.4.5" => "serialNumber",
        "2.5.4.6" => "C",
        "2.5.4.7" => "L",
        "2.5.4.8" => "ST",
        "2.5.4.9" => "STREET",
        "2.5.4.10" => "O",
        "2.5.4.11" => "OU",
        "2.5.4.12" => "title",
        "2.5.4.17" => "postalCode",
        "2.5.4.42" => "GN",
        "0.9.2342.19200300.100.1.1" => "UID",
        "0.9.2342.19200300.100.1.25" => "DC",
        "1.2.840.113549.1.9.1" => "emailAddress",
        _ => return None,
    })
}

fn text(value: &Any) -> Option<String> {
    match value.tag() {
        Tag::Utf8String | Tag::PrintableString | Tag::Ia5String | Tag::NumericString => {
            String::from_utf8(value.data.to_vec()).ok()
        }
        Tag::T61String => Some(value.data.iter().copied().map(char::from).collect()),
        Tag::BmpString => {
            let (pairs, []) = value.data.as_chunks() else {
                return None;
            };
            let units = pairs.iter().copied().map(u16::from_be_bytes);
            char::decode_utf16(units).map(Result::ok).collect()
        }
        _ => None,
    }
}

fn escape(text: &str) -> String {
    let mut out = String::new();
    for (at, byte) in text.bytes().enumerate() {
        // A space at the end is written in hex too: `\ ` would lose it to header trimming.
        let inner_space = byte == b' ' && at != 0 && at != text.len() - 1;
        if !byte.is_ascii_graphic() && !inner_space {
            let _ = write!(out, "\\{byte:02X}");
            continue;
        }
        if b"\"+,;<>\\".contains(&byte) || (at, byte) == (0, b'#') {
            out.push('\\');
        }
        out.push(byte.into());
    }
    out
}
