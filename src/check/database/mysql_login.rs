//! Logs in to MySQL or MariaDB.
//!
//! The server blocks a host that leaves too many logins unfinished (`max_connect_errors`). So a
//! login that cannot succeed is still taken to the server's refusal.

use aws_lc_rs::{
    digest::{Algorithm, SHA1_FOR_LEGACY_USE_ONLY, SHA256, digest},
    rsa::{OAEP_SHA1_MGF1SHA1, OaepPublicEncryptingKey, PublicEncryptingKey},
};
use rustls::pki_types::{SubjectPublicKeyInfoDer, pem::PemObject};

use super::{
    mysql_packets::{EOF, OK, Packets, frame, not_mysql, take_string},
    session::Session,
    sql::NO_TLS,
};
use crate::{
    check::{
        probe::Probe,
        reply::quote,
        verdict::{Step, Verdict},
    },
    config::DatabaseCheck,
};

const NATIVE: &[u8] = b"mysql_native_password";
const CACHING_SHA2: &[u8] = b"caching_sha2_password";
const QUIT: &[u8] = &[0x01];

// Capability flags.
const LONG_PASSWORD: u32 = 1;
const WITH_DATABASE: u32 = 1 << 3;
const PROTOCOL_41: u32 = 1 << 9;
const SSL: u32 = 1 << 11;
const SECURE_CONNECTION: u32 = 1 << 15;
const MULTI_RESULTS: u32 = 1 << 17;
const PLUGIN_AUTH: u32 = 1 << 19;

// `caching_sha2_password` sends these after `MORE_DATA`.
const MORE_DATA: u8 = 1;
const CACHED: u8 = 3;
const NOT_CACHED: u8 = 4;
const REQUEST_PUBLIC_KEY: u8 = 2;

const UTF8MB4: u8 = 45;
const MAX_PACKET: u32 = 1 << 24;

pub fn goodbye() -> Vec<u8> {
    frame(0, QUIT)
}

struct Greeting {
    offers_tls: bool,
    nonce: Vec<u8>,
    method: &'static [u8],
}

impl Greeting {
    fn parse(packet: &[u8]) -> Option<Self> {
        let mut rest = packet.strip_prefix(&[10])?;
        let _version = take_string(&mut rest);
        // The connection's number, 8 bytes of the nonce, a NUL, flags, and 16 bytes that do not matter here.
        let fixed = rest.split_off(..31)?;
        let flags = u32::from(u16::from_le_bytes([fixed[13], fixed[14]]));
        let nonce = [&fixed[4..12], rest.split_off(..13)?.get(..12)?].concat();
        (flags & PROTOCOL_41 != 0).then(|| Self {
            offers_tls: flags & SSL != 0,
            nonce,
            method: if take_string(&mut rest) == CACHING_SHA2 {
                CACHING_SHA2
            } else {
                NATIVE
            },
        })
    }
}

pub async fn log_in(probe: &Probe<'_>, check: &DatabaseCheck, session: Session) -> Step<Packets> {
    let mut server = Packets {
        session,
        sequence: 0,
    };
    probe.waiting_for("greeting from the server");
    let packet = server.receive().await?;
    let greeting = Greeting::parse(&packet).ok_or_else(|| not_mysql(&packet))?;
    let login = &probe.settings.login;
    let mut user = check.user.as_deref().unwrap_or_default();
    let mut password = login.password.as_deref().unwrap_or_default();
    let mut database = check.database.as_deref();
    let connector = login.tls.as_ref().filter(|_| greeting.offers_tls);
    if login.tls.is_some() && connector.is_none() {
        probe.decide(Verdict::fail(NO_TLS));
        (user, password, database) = ("evenkeel", b"", None);
    }

    let flags = LONG_PASSWORD
        | PROTOCOL_41
        | SECURE_CONNECTION
        | MULTI_RESULTS
        | PLUGIN_AUTH
        | database.map_or(0, |_| WITH_DATABASE)
        | connector.map_or(0, |_| SSL);
    let mut response = [
        &flags.to_le_bytes()[..],
        &MAX_PACKET.to_le_bytes(),
        &[UTF8MB4],
        &[0; 23],
    ]
    .concat();
    if let Some(connector) = connector {
        server.send(&response).await?;
        server.session = server.session.start_tls(probe, connector).await?;
    }
    probe.waiting_for("response to the login");
    let proof = scramble(greeting.method, password, &greeting.nonce);
    response.extend([user.as_bytes(), &[0, proof.len() as u8], &proof].concat());
    for text in database
        .map(str::as_bytes)
        .into_iter()
        .chain([greeting.method])
    {
        response.extend([text, &[0]].concat());
    }
    server.send(&response).await?;
    authenticate(
        probe,
        &mut server,
        password,
        greeting.nonce,
        // The server counts a Unix socket as secure, and offers no RSA key on it.
        connector.is_some() || probe.is_unix(),
    )
    .await?;
    Ok(server)
}

/// Replies to the server's further requests until it accepts or refuses the login.
async fn authenticate(
    probe: &Probe<'_>,
    server: &mut Packets,
    mut password: &[u8],
    mut nonce: Vec<u8>,
    is_secure: bool,
) -> Step<()> {
    for _ in 0..8 {
        let packet = server.receive().await?;
        let terminated = [password, &[0]].concat();
        let reply = match &packet[..] {
            [OK, ..] => return Ok(()),
            [EOF, rest @ ..] => {
                let mut rest = rest;
                let method = take_string(&mut rest);
                nonce = rest[..rest.len().min(20)].to_vec();
                if [NATIVE, CACHING_SHA2].contains(&method) {
                    scramble(method, password, &nonce)
                } else {
                    probe.decide(Verdict::fail(format!(
                        "the server asks for the login method {}: use mysql_native_password or caching_sha2_password",
                        quote(method)
                    )));
                    password = b"";
                    // MariaDB's ed25519 takes a signature of another length for an unfinished login.
                    vec![0; if method == b"client_ed25519" { 64 } else { 1 }]
                }
            }
            [MORE_DATA, CACHED] => continue,
            [MORE_DATA, NOT_CACHED] if is_secure => terminated,
            [MORE_DATA, NOT_CACHED] => vec![REQUEST_PUBLIC_KEY],
            [MORE_DATA, pem @ ..] => encrypt(&xor(&terminated, &nonce), pem).ok_or(
                Verdict::fail("the server's RSA key cannot encrypt the password: set check.tls"),
            )?,
            _ => return Err(not_mysql(&packet)),
        };
        server.send(&reply).await?;
    }
    Err(Verdict::fail("the server never ends the login"))
}

/// The proof that either method takes. It is empty for no password.
fn scramble(method: &[u8], password: &[u8], nonce: &[u8]) -> Vec<u8> {
    if password.is_empty() {
        return Vec::new();
    }
    let algorithm: &'static Algorithm = if method == NATIVE {
        &SHA1_FOR_LEGACY_USE_ONLY
    } else {
        &SHA256
    };
    let hash = |bytes: &[u8]| digest(algorithm, bytes).as_ref().to_vec();
    let once = hash(password);
    let twice = hash(&once);
    let salted = if method == NATIVE {
        [nonce, &twice]
    } else {
        [&twice, nonce]
    };
    xor(&once, &hash(&salted.concat()))
}

fn xor(bytes: &[u8], mask: &[u8]) -> Vec<u8> {
    bytes
        .iter()
        .zip(mask.iter().cycle())
        .map(|(byte, mask)| byte ^ mask)
        .collect()
}

fn encrypt(bytes: &[u8], pem: &[u8]) -> Option<Vec<u8>> {
    let key =
        PublicEncryptingKey::from_der(&SubjectPublicKeyInfoDer::from_pem_slice(pem).ok()?).ok()?;
    let key = OaepPublicEncryptingKey::new(key).ok()?;
    let mut room = vec![0; key.ciphertext_size()];
    Some(
        key.encrypt(&OAEP_SHA1_MGF1SHA1, bytes, &mut room, None)
            .ok()?
            .to_vec(),
    )
}
