//! Keeps private keys and passwords out of errors and warnings.

use std::{borrow::Cow, sync::LazyLock};

use regex::{Captures, Regex};

const HIDDEN: &str = "[hidden]";

/// How the names of keys, headers and query parameters that hold a secret end.
const NAMES: &str = r"(?:pass(?:word|wd|phrase)(?:[-_]?env)?|pwd|secret|token|authorization|cookie|credentials?|(?:api|auth|access|private|secret)[-_]?key|(?-u:\b)(?:pass|auth))";

/// In each, the first group that matched stays and the rest of the match is secret.
static PATTERNS: LazyLock<[Regex; 6]> = LazyLock::new(|| {
    [
        r#"()-*BEGIN [A-Z0-9 ]*PRIVATE KEY[^"]*"#,
        &format!(
            r#"(?i)({NAMES}["']?[ \t]*(?:=|: )[ \t]*)(?:"(?:\\.|[^"])*"?|'[^']*'?|[^"',;}}]+)"#
        ),
        r#"(?i)((?-u:\b)(?:bearer|basic) )[A-Za-z0-9+/=._~-]{4,}"#,
        r#"(token_file[ \t]*=[ \t]*["'])[0-9A-Fa-f]{32,}"#,
        // A login in what a probe sends.
        r#"(?i)(send[ \t]*=[ \t]*).*(?:auth|pass|login).*"#,
        // The user and password of a URL.
        r#"(^|["' ])[^"' :/]*:[^"' ]*@"#,
    ]
    .map(|pattern| Regex::new(pattern).expect("the pattern is valid"))
});

/// `text` without the values of query parameters whose names suggest a secret.
pub fn hide_query_secrets(text: &str) -> Cow<'_, str> {
    static PARAMETER: LazyLock<Regex> = LazyLock::new(|| {
        let words = "auth|code|cookie|credential|jwt|key|pass|pwd|secret|sess|sid|sig|token";
        Regex::new(&format!(
            r#"(?i)([?&][^=&\s]*(?:{words})[^=&\s]*=)[^&"'\s]*"#
        ))
        .expect("the pattern is valid")
    });
    PARAMETER.replace_all(text, "${1}***")
}

/// `text` with everything that looks like a secret replaced.
pub fn hide(text: &str) -> Cow<'_, str> {
    static BASE64: LazyLock<Regex> =
        LazyLock::new(|| Regex::new("[A-Za-z0-9+/]{48,}=*").expect("the pattern is valid"));
    let mut hidden = hide_query_secrets(text).into_owned();
    for pattern in PATTERNS.iter() {
        hidden = pattern
            .replace_all(&hidden, format!("${{1}}{HIDDEN}"))
            .into();
    }
    let hidden = BASE64.replace_all(&hidden, |run: &Captures| match is_random(&run[0]) {
        true => HIDDEN.to_owned(),
        false => run[0].to_owned(),
    });
    match hidden == text {
        true => text.into(),
        false => hidden.into_owned().into(),
    }
}

pub fn holds_one(text: &str) -> bool {
    matches!(hide(text), Cow::Owned(_))
}

/// A message about `key`. If that key holds a secret, nothing that the message quotes is shown.
pub fn hide_in_message(key: &str, message: &str) -> String {
    let message = hide(message);
    match message.split_once('"').zip(message.rsplit_once('"')) {
        Some(((before, _), (_, after))) if is_secret_key(key) => format!("{before}{HIDDEN}{after}"),
        _ => message.into(),
    }
}

/// Whether the last part of the dotted `key` is a name for a secret, and no listener's or pool's.
fn is_secret_key(key: &str) -> bool {
    let (table, name) = key.rsplit_once('.').unwrap_or(("", key));
    !["listeners", "pools"].contains(&table) && holds_one(&format!("{name} = 1"))
}

/// Tells base64 from a long path or word.
fn is_random(run: &str) -> bool {
    let share = |kind: fn(&u8) -> bool| run.bytes().filter(kind).count() * 100 / run.len();
    share(u8::is_ascii_uppercase) >= 15 && share(u8::is_ascii_lowercase) >= 10
}

/// Whether the line of `text` that ends at `end` is part of a PEM block.
pub fn is_in_pem(text: &str, end: usize) -> bool {
    let before = &text[..end];
    let line = before.rfind('\n').unwrap_or(0);
    before.rfind("-----BEGIN ").is_some_and(|begin| {
        let comment = before[..begin]
            .rsplit('\n')
            .next()
            .unwrap_or_default()
            .contains('#');
        begin >= line || !comment && !before[begin..line].contains("-----END ")
    })
}

/// Whether a value that should name a file is a key, a certificate or a token itself.
pub fn is_file_content(text: &str) -> bool {
    let is_base64 = |byte: u8| byte.is_ascii_alphanumeric() || b"+/= \n".contains(&byte);
    // The base64 of DER starts with M, and that of a PEM file with LS0t.
    let is_encoded = text.starts_with('M') || text.starts_with("LS0t");
    let is_token = text.len() >= 32 && text.bytes().all(|byte| byte.is_ascii_hexdigit());
    text.contains("-----BEGIN ")
        || text.contains("PRIVATE KEY--")
        || is_encoded && text.len() >= 60 && text.bytes().all(is_base64)
        || is_token
}
