//! Reads the password and the TLS files of a database check.

use std::{env, os::unix::ffi::OsStringExt};

use crate::{
    config::{self, DatabaseCheck},
    pool::Login,
    tls::Connector,
};

const MAX_PASSWORD: u64 = 4096;

/// An error is the key under `check`, and the cause. It never shows the password.
pub fn read(pool: &config::Pool) -> Result<Login, (&'static str, String)> {
    let Some(check) = pool.check.as_ref().and_then(|check| check.kind.database()) else {
        return Ok(Login::default());
    };
    let tls = check.tls.as_ref().map(Connector::load).transpose();
    Ok(Login {
        password: password(check)?,
        tls: tls.map_err(|error| ("tls", error))?,
    })
}

fn password(check: &DatabaseCheck) -> Result<Option<Vec<u8>>, (&'static str, String)> {
    let (key, password) = match (&check.password_file, &check.password_env) {
        (Some(path), _) => {
            let text =
                config::read_text(path, MAX_PASSWORD).map_err(|error| ("password_file", error))?;
            let line = text.strip_suffix("\r\n").or(text.strip_suffix('\n'));
            ("password_file", Vec::from(line.unwrap_or(&text)))
        }
        (None, Some(name)) => {
            let unset = "the variable that this names is not set; set it in evenkeel's environment, or use password_file";
            (
                "password_env",
                env::var_os(name)
                    .ok_or(("password_env", unset.into()))?
                    .into_vec(),
            )
        }
        (None, None) => return Ok(None),
    };
    if password.is_empty() || password.contains(&0) || password.len() > MAX_PASSWORD as usize {
        return Err((
            key,
            format!(
                "a password has 1 to {MAX_PASSWORD} bytes and no NUL; for no password, remove this key"
            ),
        ));
    }
    Ok(Some(password))
}
