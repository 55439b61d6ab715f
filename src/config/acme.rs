//! `[acme]`, and the names in a listener's `tls.acme`.

use std::{collections::HashSet, net::IpAddr, path::PathBuf};

use http::Uri;

use super::{
    address::host_name,
    print::{Printed, prints},
    read::walk::{Read, Table, Value},
    section::{Section, section},
    shape::{
        Keys, Shape,
        Shape::{Flag, Text},
    },
};

pub(super) const ACME: Shape = Shape::Table(Keys(&[Acme::KEYS]), EXAMPLE);
const EXAMPLE: &str = r#"acme = { accept_terms = true, storage = "/var/lib/evenkeel/acme" }"#;
const MAX_NAMES: usize = 1000;

section! {
    pub struct Acme {
        /// Must be true: you accept the authority's terms of service.
        accept_terms: bool = Required, Flag;
        /// Folder for the account and the certificates.
        storage: PathBuf = Required, Text;
        /// The account's contact.
        email: Option<String> = Unset, Text, read |table, _| Some(table.parse("email", email));
        /// URL of the authority's ACME directory.
        directory: String = r#""https://acme-v02.api.letsencrypt.org/directory""#, Text,
            read |table, _| table.parse("directory", directory);
        /// PEM file that verifies the directory's server. By default, the system's roots.
        ca: Option<PathBuf> = Unset, Text;
    }
}

impl Read for Acme {
    fn read(value: Value) -> Option<Self> {
        let table = value.table()?;
        if table.get("accept_terms") == Some(false) {
            table.fail_at(
                "accept_terms",
                "the authority issues nothing unless you accept its terms of service; read them, \
                 then write true",
            );
        }
        Self::read_keys(table, &())
    }
}

prints! {
    Acme => |acme| Printed::Table(acme.lines(&()));
}

fn email(text: &str) -> Result<String, String> {
    let is_plain = |c: char| c.is_ascii_graphic() && !",:<>?".contains(c);
    match text.split_once('@') {
        Some((user, host))
            if !user.is_empty() && user.chars().all(is_plain) && host_name(host).is_ok() =>
        {
            Ok(text.into())
        }
        _ => Err(format!(
            "{text:?} is not one email address; write one like \"ops@example.com\""
        )),
    }
}

fn directory(text: &str) -> Result<String, String> {
    match text.parse::<Uri>() {
        Ok(_) if text.contains('@') => {
            Err("ACME has no user or password in its URL; remove them".into())
        }
        Ok(url) if has_bad_port(&url) => Err(format!(
            "{text:?} has an invalid port; write a number up to 65535"
        )),
        Ok(url) if url.scheme_str() == Some("https") && url.host() != Some("") => Ok(text.into()),
        _ => Err(format!(
            "{text:?} is not an https URL; write the one that the authority gives for its ACME \
             directory"
        )),
    }
}

/// `Uri` takes such a port for none, which would mean 443.
fn has_bad_port(url: &Uri) -> bool {
    (url.authority()).is_some_and(|it| it.port().is_none() && it.as_str() != it.host())
}

/// Reads `acme` in a listener's `tls` table: in lower case, each once.
pub(super) fn names(tls: Table) -> Vec<String> {
    tls.refuse_empty("acme");
    if tls.root().raw().get("acme").is_none() {
        let message = format_args!("there is no [acme] table; add {EXAMPLE} at the top");
        tls.refuse("acme", message);
    }
    let (mut names, mut seen) = (tls.parse_items("acme", name), HashSet::new());
    names.retain(|name| seen.insert(name.clone()));
    if names.len() > MAX_NAMES {
        let message = format_args!("there are more than {MAX_NAMES} names; list fewer");
        tls.fail_at("acme", message);
    }
    names
}

fn name(text: &str) -> Result<String, String> {
    if text.contains('*') {
        return Err(format!(
            "{text:?} is a wildcard, which needs the DNS-01 challenge that evenkeel lacks; list \
             each name, or put a wildcard certificate in `tls.certificates`"
        ));
    } else if text.trim_matches(['[', ']']).parse::<IpAddr>().is_ok() {
        return Err(format!(
            "{text:?} is an IP address, and evenkeel orders certificates for host names only; use \
             a name, or put a certificate for the address in `tls.certificates`"
        ));
    }
    Ok(host_name(text)?.trim_end_matches('.').into())
}
