//! The syntax of `${NAME}` and `${NAME:-default}`.

use std::env::VarError;

/// Where values come from: [`std::env::var`], or a test's own.
pub type Lookup<'a> = &'a dyn Fn(&str) -> Result<String, VarError>;

pub const TOO_LARGE: &str = "the variables make the file too large; use shorter values";

pub struct Filled {
    pub text: String,
    /// The names that the environment had, with their values.
    pub variables: Vec<(String, String)>,
}

/// `room` bounds the result. An error never holds a value from the environment.
pub fn fill(mut rest: &str, lookup: Lookup, room: usize) -> Result<Filled, String> {
    let (mut text, mut variables) = (String::new(), Vec::new());
    while let Some((before, after)) = rest.split_once("${") {
        // `${1}` is a group of a regular expression.
        if before.ends_with('$') || after.starts_with(|c: char| c.is_ascii_digit()) {
            text.extend([before.strip_suffix('$').unwrap_or(before), "${"]);
            rest = after;
            continue;
        }
        let (name, default, after) = reference(after).ok_or(
            "this has a `${` that starts no variable; write ${NAME} or ${NAME:-default}, or $${ \
             for the text itself",
        )?;
        text += before;
        match (lookup(name), default) {
            (Ok(value), Some(default)) if value.is_empty() => text += default,
            (Err(VarError::NotPresent), Some(default)) => text += default,
            (Ok(value), _) => {
                text += &value;
                variables.push((name.into(), value));
            }
            (Err(VarError::NotPresent), None) => {
                return Err(format!(
                    "the environment variable {name} is not set; set it where evenkeel is \
                     started, or write ${{{name}:-default}}"
                ));
            }
            (Err(VarError::NotUnicode(_)), _) => {
                return Err(format!(
                    "the environment variable {name} is not UTF-8; set it to text"
                ));
            }
        }
        if text.len() > room {
            return Err(TOO_LARGE.into());
        }
        rest = after;
    }
    text += rest;
    Ok(Filled { text, variables })
}

/// What [`fill`] turns into `text`.
pub fn escape(text: &str) -> String {
    text.replace("${", "$${")
}

pub fn has_variable(text: &str) -> bool {
    (text.split("${").skip(1)).any(|after| reference(after).is_some())
}

/// Of what follows a `${`: the name, the default, and what follows the `}`.
fn reference(text: &str) -> Option<(&str, Option<&str>, &str)> {
    let (inside, after) = text.split_once('}')?;
    let (name, default) = match inside.split_once(":-") {
        Some((name, default)) => (name, Some(default)),
        None => (inside, None),
    };
    let is_name = name.starts_with(|c: char| !c.is_ascii_digit())
        && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
    (is_name && !inside.contains("${")).then_some((name, default, after))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn filled(text: &str) -> Result<String, String> {
        let lookup = |name: &str| match name {
            "A" => Ok("${B}".into()),
            "EMPTY" => Ok(String::new()),
            _ => Err(VarError::NotPresent),
        };
        fill(text, &lookup, 100).map(|filled| filled.text)
    }

    #[test]
    fn names_and_defaults_are_filled_in_once() {
        for (text, wanted) in [
            ("x${A}y${A:-z}", "x${B}y${B}"),
            ("${B:-a:-b}${EMPTY:-c}${EMPTY}${B:-}", "a:-bc"),
            ("$${A} $A $$ ${1} }", "${A} $A $$ ${1} }"),
        ] {
            assert_eq!(filled(text).as_deref(), Ok(wanted));
        }
    }

    #[test]
    fn errors_name_their_cause() {
        assert!(filled("${B}").unwrap_err().contains("B is not set"));
        assert!(
            filled(&"${A}".repeat(26))
                .unwrap_err()
                .contains("too large")
        );
        for text in ["${", "${}", "${A", "${A-1}", "${ A}", "${B:-${A}}", "${é}"] {
            assert!(
                filled(text).unwrap_err().contains("starts no variable"),
                "{text}"
            );
        }
    }

    #[test]
    fn any_text_can_be_escaped() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let text =
                String::from_iter((0..8).map(|_| ['$', '{', '}', 'A', '1'][random.usize(..5)]));
            assert_eq!(filled(&escape(&text)), Ok(text));
        }
    }
}
