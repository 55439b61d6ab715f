//! Asks the authority when to renew a certificate (ARI, RFC 9773).

use instant_acme::{CertificateIdentifier, Error, Key};

use super::{client::Client, plan::Plan};

/// The window's start and end, in Unix seconds.
pub async fn ask(plan: &Plan, client: &Client, certificate: &str) -> Result<(i64, i64), Error> {
    let certificate = identifier(certificate).ok_or("certificate identifier")?;
    // The request is not signed, but instant-acme makes it only through an account.
    let (key, directory) = (Key::generate_pkcs8()?.1, plan.settings.directory.clone());
    let account = (client.builder().from_parts(String::new(), key, directory)).await?;
    let window = account.renewal_info(&certificate).await?.0.suggested_window;
    Ok((window.start.unix_timestamp(), window.end.unix_timestamp()))
}

pub fn identifier(text: &str) -> Option<CertificateIdentifier<'_>> {
    let (authority, serial) = text.split_once('.')?;
    Some(CertificateIdentifier {
        authority_key_identifier: authority.into(),
        serial: serial.into(),
    })
}
