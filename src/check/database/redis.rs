//! The `redis` check.

use super::session::{Session, has_role, server_error};
use crate::{
    check::{
        probe::Probe,
        reply::quote,
        verdict::{Step, Verdict},
    },
    config::{DatabaseCheck, Role},
};

pub async fn probe(probe: &Probe<'_>, check: &DatabaseCheck) -> Step<()> {
    let mut session = Session::connect(probe).await?;
    if let Some(connector) = &probe.settings.login.tls {
        session = session.start_tls(probe, connector).await?;
    }
    let outcome = examine(probe, check, &mut session).await;
    session.finish(probe, outcome, &encode(&[b"QUIT"])).await
}

async fn examine(probe: &Probe<'_>, check: &DatabaseCheck, session: &mut Session) -> Step<Verdict> {
    let (user, password) = (
        check.user.as_deref(),
        probe.settings.login.password.as_deref(),
    );
    if user.is_some() || password.is_some() {
        probe.waiting_for("reply to AUTH");
        let words = [
            Some(&b"AUTH"[..]),
            user.map(str::as_bytes),
            password.or(Some(b"")),
        ];
        if let Err(error) = call(session, &Vec::from_iter(words.into_iter().flatten())).await? {
            // A server that does not know the command repeats its arguments.
            let error = String::from_utf8_lossy(&error);
            return Err(server_error(
                error
                    .split(", with args")
                    .next()
                    .unwrap_or_default()
                    .as_bytes(),
            ));
        }
    }

    // The role comes first: a replica that cannot serve still has to be seen as one.
    probe.waiting_for("reply to INFO");
    let wanted = probe.check.role;
    let info = match call(session, &[b"INFO", b"replication"]).await? {
        Ok(info) => String::from_utf8_lossy(&info).into_owned(),
        Err(_) if wanted == Role::Any => String::new(),
        Err(error) => return Err(server_error(&error)),
    };
    let field = |name: &str| {
        info.lines()
            .find_map(|line| line.strip_prefix(name)?.strip_prefix(':'))
    };
    let found = match field("role") {
        Some("master") => Role::Primary,
        Some("slave" | "replica") => Role::Replica,
        _ if wanted == Role::Any => Role::Any,
        _ => return Err(Verdict::fail("INFO names no role")),
    };
    if wanted != Role::Any {
        if found != wanted {
            return Ok(has_role(wanted, found));
        }
        probe.found_role(found);
    }

    probe.waiting_for("reply to PING");
    let pong = call(session, &[b"PING"])
        .await?
        .map_err(|error| server_error(&error))?;
    if pong != b"PONG" {
        return Err(Verdict::fail(format!(
            "PING got {}, wanted PONG",
            quote(&pong)
        )));
    }
    if found == Role::Replica && field("master_link_status") != Some("up") {
        return Err(Verdict::fail("the replica's link to its primary is down"));
    }
    Ok(match wanted {
        Role::Any => Verdict::pass("PONG"),
        _ => has_role(wanted, found),
    })
}

/// The reply's text, or as the inner error the server's.
async fn call(session: &mut Session, words: &[&[u8]]) -> Step<Result<Vec<u8>, Vec<u8>>> {
    session.send(&encode(words)).await?;
    let line = session.line().await?;
    let not_redis = || Verdict::fail(format!("the reply is not Redis's: {}", quote(&line)));
    match line.strip_suffix(b"\r\n").ok_or_else(not_redis)? {
        [b'+', text @ ..] => Ok(Ok(text.into())),
        [b'-', error @ ..] => Ok(Err(error.into())),
        [b'$', digits @ ..] => {
            let length = str::from_utf8(digits)
                .ok()
                .and_then(|digits| digits.parse().ok());
            let text = session.bytes(length.ok_or_else(not_redis)?).await?;
            let _line_end = session.array::<2>().await?;
            Ok(Ok(text))
        }
        _ => Err(not_redis()),
    }
}

fn encode(words: &[&[u8]]) -> Vec<u8> {
    let mut bytes = format!("*{}\r\n", words.len()).into_bytes();
    for word in words {
        bytes.extend([format!("${}\r\n", word.len()).as_bytes(), word, b"\r\n"].concat());
    }
    bytes
}
