//! The keys of `postgres`, `mysql` and `redis` checks.

use std::path::PathBuf;

use super::{
    check_type::{
        CheckType::{self, Mysql, Postgres},
        Context, DATABASES, only,
    },
    read::walk::Table,
    section::section,
    shape::Shape::Text,
    tls::{POOL_TLS, PoolTls},
};

const SQL: &[CheckType] = &[Postgres, Mysql];
const MAX_TEXT: usize = 16 << 10;

section! {
    pub struct DatabaseCheck in Context {
        /// The user to log in as. Required for postgres and mysql.
        user: Option<String> = Unset, Text, fits only(DATABASES),
            read |table, _| Some(table.parse("user", protocol_text));
        /// The database to use. For postgres, by default the user's name.
        database: Option<String> = Unset, Text, fits only(SQL),
            read |table, _| Some(table.parse("database", protocol_text));
        /// A file that holds the password.
        password_file: Option<PathBuf> = Unset, Text, fits only(DATABASES);
        /// The name of an environment variable that holds the password.
        password_env: Option<String> = Unset, Text, fits only(DATABASES),
            read |table, _| Some(table.parse("password_env", variable_name));
        /// A statement that must succeed.
        query: Option<String> = Unset, Text, fits only(SQL),
            read |table, _| Some(table.parse("query", protocol_text));
        /// Turns on TLS for probes. For postgres and mysql it is negotiated inside the protocol.
        tls: Option<PoolTls> = Unset, POOL_TLS, fits only(DATABASES);
    }
    with {
        /// What the last column of the query's first row must equal.
        expect: Option<Vec<u8>> = |_, _| Some(None);
    }
}

impl DatabaseCheck {
    pub(super) fn refuse_contradictions(table: Table, kind: &Context) {
        table.at_most_one(&["password_file", "password_env"]);
        if kind.is_some_and(|kind| SQL.contains(&kind)) {
            table.require("user", || "this check logs in; add user = \"NAME\"".into());
            for key in ["expect", "expect_hex"]
                .into_iter()
                .filter(|_| !table.has("query"))
            {
                table.refuse(
                    key,
                    "this is compared with a query's result; add `query`, or remove this key",
                );
            }
        }
    }
}

fn protocol_text(text: &str) -> Result<String, String> {
    match text.is_empty() || text.len() > MAX_TEXT || text.contains('\0') {
        true => Err(format!(
            "this cannot be sent to a server; write 1 to {MAX_TEXT} bytes, with no NUL"
        )),
        false => Ok(text.into()),
    }
}

/// The error does not repeat the text, which may be the password itself.
fn variable_name(text: &str) -> Result<String, String> {
    let is_name = text
        .bytes()
        .all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
    match is_name && !text.is_empty() {
        true => Ok(text.into()),
        false => Err(
            "this is the name of a variable, not the password; write one like DB_PASSWORD".into(),
        ),
    }
}
