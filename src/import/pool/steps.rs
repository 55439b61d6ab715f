//! `tcp-check` rules, and HAProxy's built-in conversations, as a check's `steps`.

use crate::import::{
    document::{Table, Value},
    report::Level,
    routing::parse_regex,
    syntax::{Entry, bytes, has_variable},
};

pub fn of(option: Entry, rules: &[Entry]) -> Vec<Table> {
    let expect = |table: Table, regex: &str| table.with("expect_regex", Value::Regex(regex.into()));
    let greeting = |regex| expect(Table::default(), regex);
    match option.line.words[1] {
        "tcp-check" => scripted(rules),
        "redis-check" => vec![Table::of("send", "PING\r\n").with("expect", "+PONG")],
        "smtpchk" => {
            // Only the last line of a reply has a space after its code.
            const REPLY: &str = r"(?m)^2\d\d( .*)?\r?\n";
            let hello = match option.args {
                [verb, domain] => format!("{verb} {domain}\r\n"),
                _ => "HELO localhost\r\n".into(),
            };
            vec![
                greeting(REPLY),
                expect(Table::of("send", hello), REPLY),
                Table::of("send", "QUIT\r\n"),
            ]
        }
        // An anonymous bind, and its success.
        "ldap-check" => vec![expect(
            Table::of("send_hex", "300c020101600702010304008000"),
            r"(?s)\x61(\x84...)?.\x0a\x01\x00",
        )],
        // The server's greeting, in protocol 10.
        "mysql-check" => vec![greeting(r"(?s)^....\x0a")],
        // A start-up message, which a live server answers by asking for a login.
        "pgsql-check" => {
            let body = [
                b"\0\x03\0\0user\0",
                option.value_of("user").unwrap_or_default().as_bytes(),
                b"\0\0",
            ]
            .concat();
            vec![expect(
                Table::of(
                    "send_hex",
                    format!("{:08x}{}", body.len() + 4, hex::encode(body)),
                ),
                "^R",
            )]
        }
        _ => {
            option.line.report(
                Level::Changed,
                "evenkeel runs no programs, so probes only connect",
            );
            Vec::new()
        }
    }
}

/// Of an `expect` rule: whether it is negated, its kind and its pattern.
pub fn expectation<'a>(rule: Entry<'a>) -> Option<(bool, &'a str, &'a str)> {
    let (mut words, mut is_negated) = (&rule.args[1..], false);
    loop {
        words = match words {
            [
                "min-recv" | "comment" | "error-status" | "tout-status" | "on-success" | "on-error"
                | "status-code",
                _,
                rest @ ..,
            ] => rest,
            ["!", rest @ ..] => {
                is_negated = !is_negated;
                rest
            }
            [kind, pattern, ..] => {
                let plain = kind.trim_start_matches('!');
                return Some((is_negated != (plain != *kind), plain, pattern));
            }
            _ => return None,
        };
    }
}

fn scripted(rules: &[Entry]) -> Vec<Table> {
    let mut steps = Vec::<Table>::new();
    let (mut has_connected, mut has_expected) = (false, false);
    for &rule in rules {
        let step = match rule.args {
            ["connect", ..] if has_connected => break,
            ["connect", ..] => None,
            ["send", text, ..] => Some(payload("send", text)),
            ["send-binary", digits, ..] => Some(Table::of("send_hex", *digits)),
            ["expect", ..] => match expectation(rule) {
                Some((false, "string", text)) => Some(payload("expect", text)),
                Some((false, "binary", digits)) => Some(Table::of("expect_hex", digits)),
                Some((false, "rstring", regex)) if parse_regex(regex).is_ok() => {
                    // For HAProxy `^` is the start of this reply, which may follow the rest of the last.
                    let flag = if steps.len() > 1 && regex.starts_with('^') {
                        "(?m)"
                    } else {
                        ""
                    };
                    Some(Table::of(
                        "expect_regex",
                        Value::Regex(format!("{flag}{regex}")),
                    ))
                }
                _ => {
                    rule.line.report(
                        Level::Changed,
                        "a step can only expect that text, bytes or an expression come",
                    );
                    None
                }
            },
            _ => {
                rule.line
                    .report(Level::Changed, "evenkeel's probes have nothing like it");
                None
            }
        };
        has_connected = true;
        let Some(step) = step else { continue };
        let is_expect = rule.first() == "expect";
        match steps.last_mut() {
            Some(last) if is_expect && !has_expected => last.0.extend(step.0),
            _ => steps.push(step),
        }
        if is_expect && has_expected {
            rule.line.report(
                Level::Note,
                "this has to come after the text of the rule before it",
            );
        }
        has_expected = is_expect;
    }
    steps
}

/// As text, or in hex if it is not readable.
fn payload(key: &str, text: &str) -> Table {
    let is_readable = |c: char| matches!(c, ' '..='~' | '\r' | '\n' | '\t');
    match has_variable(text) || text.chars().all(is_readable) {
        true => Table::of(key, text),
        false => Table::of(&format!("{key}_hex"), hex::encode(bytes(text))),
    }
}
