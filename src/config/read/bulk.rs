//! Refuses, before it is parsed, a file that would take gigabytes to parse.

use toml_parser::{
    Source,
    lexer::TokenKind::{Dot, Eof, LeftCurlyBracket, LeftSquareBracket},
};

use crate::config::error::{Error, Place, Problem};

/// The parser holds about 50 bytes for each token. A server with every key is 33 tokens.
const MAX_TOKENS: usize = 8_000_000;
/// A bracket or a dot can start a table, which takes about 1 KiB.
const MAX_TABLES: usize = 500_000;

pub fn check(text: &str, file: &str) -> Result<(), Error> {
    let mut tables = 0;
    let tokens = Source::new(text).lex().filter(|token| token.kind() != Eof);
    for (token, tokens) in tokens.zip(1usize..) {
        tables += usize::from(matches!(
            token.kind(),
            LeftCurlyBracket | LeftSquareBracket | Dot
        ));
        let excess = if tokens > MAX_TOKENS {
            format!("{MAX_TOKENS} words, spaces and marks")
        } else if tables > MAX_TABLES {
            format!("{MAX_TABLES} tables, lists and dotted keys")
        } else {
            continue;
        };
        let message = format!(
            "the file has more than {excess}; check that it is the right file, and write plain \
             servers as \"HOST:PORT\""
        );
        let at = token.span().start();
        let place = Place::new(file, text, at..at + 1);
        return Err(Error::new(vec![Problem::new("", &message, Some(place))]));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn marks_in_a_string_or_a_comment_start_no_table() {
        let marks = "{.[".repeat(MAX_TABLES / 2);
        check(
            &format!("a = \"\\\"{marks}\" # {marks}\nb = '''\n{marks}'''"),
            "lb.toml",
        )
        .unwrap();
        check(&marks, "lb.toml").unwrap_err();
    }

    #[test]
    fn there_is_room_for_200_000_servers_with_every_key() {
        let server =
            "  { name = 'a.b', address = '127.0.0.1:1', weight = 1, priority = 0 }, # a.b\n";
        let text = format!("[pools.p]\nservers = [\n{}]", server.repeat(200_000));
        check(&text, "lb.toml").unwrap();
    }
}
