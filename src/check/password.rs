//! Keeps a check's password out of reasons, since a server may repeat it in any reply.

use super::{reply::escape, verdict::Verdict};

const HIDDEN: &str = "[hidden]";

/// A reason holds a server's text escaped, and perhaps cut short. So this looks for the password
/// under both kinds of escaping, and for its start before a cut.
pub fn hide(verdict: Verdict, password: Option<&[u8]>) -> Verdict {
    let (Verdict::Fail(reason), Some(password)) = (&verdict, password) else {
        return verdict;
    };
    let mut forms = vec![
        password.escape_ascii().to_string(),
        escape(&String::from_utf8_lossy(password)),
    ];
    forms.dedup();
    let mut shown = String::new();
    let mut rest = &**reason;
    while let Some(first) = rest.chars().next() {
        let secret = forms
            .iter()
            .filter_map(|form| length_at_start(rest, form))
            .max();
        match secret {
            Some(_) => shown.push_str(HIDDEN),
            None => shown.push(first),
        }
        rest = &rest[secret.unwrap_or(first.len_utf8())..];
    }
    Verdict::fail(shown)
}

/// How much of `text` is `form`, which is ASCII, or the part of it that comes before a cut.
fn length_at_start(text: &str, form: &str) -> Option<usize> {
    let pairs = text.bytes().zip(form.bytes());
    let common = pairs.take_while(|(one, other)| one == other).count();
    (1..=common).rev().find(|&length| {
        let after = &text[length..];
        length == form.len() || after.starts_with("...") || after.starts_with("\"...")
    })
}
