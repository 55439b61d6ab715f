//! Rules that respond in place of a server: `redirect`, `deny` and `return`.

use super::{
    action::{Action, Target},
    format::Format,
    site::Site,
};
use crate::import::{
    document::{Table, Value},
    syntax::number,
};

/// `is_format` is false for the `redirect` keyword, whose target is plain text.
pub fn redirect(mut words: &[&str], is_format: bool, site: &Site) -> Result<Vec<Action>, String> {
    let (mut target, mut status, mut rest) = (None, 302, "{uri}".to_owned());
    let (mut slash, mut actions) = ("", Vec::new());
    while !words.is_empty() {
        words = match words {
            [kind @ ("location" | "prefix" | "scheme"), to, after @ ..] => {
                let to = if is_format {
                    (*to).into()
                } else {
                    to.replace('%', "%%")
                };
                target = Some((*kind, Format::parse(&to, site)?.location()?));
                after
            }
            ["code", code, after @ ..] => {
                status = number(code)?;
                after
            }
            ["drop-query", after @ ..] => {
                rest = "{path}".into();
                after
            }
            ["append-slash", after @ ..] => {
                slash = "/";
                after
            }
            [kind @ ("set-cookie" | "clear-cookie"), cookie, after @ ..] => {
                let age = if *kind == "set-cookie" {
                    ""
                } else {
                    " Max-Age=0;"
                };
                actions.push(Action::OwnResponseHeader(
                    "Set-Cookie".into(),
                    format!("{cookie}; path=/;{age}").into(),
                ));
                after
            }
            _ => return Err("evenkeel's redirects lack one of these options".into()),
        };
    }
    let to = match target.ok_or("the redirect has no target")? {
        ("location", to) => to,
        ("scheme", scheme) => format!("{scheme}://{{host}}{rest}{slash}"),
        (_, prefix) if prefix == "/" => format!("{rest}{slash}"),
        (_, prefix) => format!("{prefix}{rest}{slash}"),
    };
    let mut redirect = Table::of("to", to);
    redirect.set_unless("status", status, 308);
    actions.push(Action::Finish(Target::Response("redirect", redirect)));
    Ok(actions)
}

/// The response, and why it is not whole, if it is not.
pub fn respond(
    mut words: &[&str],
    status: u32,
    site: &Site,
) -> Result<(Target, Option<String>), String> {
    let (mut respond, mut headers, mut loss) =
        (Table::of("status", status), Table::default(), None);
    while !words.is_empty() {
        words = match words {
            ["status" | "deny_status", status, after @ ..] => {
                respond.set("status", number(status)?);
                after
            }
            ["content-type", kind, after @ ..] => {
                headers.set("Content-Type", *kind);
                after
            }
            [key @ ("string" | "file"), text, after @ ..] => {
                respond.set(if *key == "file" { "file" } else { "body" }, *text);
                after
            }
            ["lf-string", text, after @ ..] => {
                let lines = text
                    .split('\n')
                    .map(|line| Format::parse(line, site)?.plain());
                respond.set("body", lines.collect::<Result<Vec<_>, _>>()?.join("\n"));
                after
            }
            ["hdr", name, value, after @ ..] => {
                headers.set(name, Format::parse(value, site)?.plain()?);
                after
            }
            ["errorfile" | "errorfiles" | "lf-file", _, after @ ..] => {
                loss = Some("the response has no body; put one in `respond.file`".into());
                after
            }
            ["default-errorfiles", after @ ..] => after,
            _ => return Err("evenkeel's responses lack one of these options".into()),
        };
    }
    respond.set_some(
        "headers",
        Some(Value::Table(headers)).filter(|it| *it != Table::default().into()),
    );
    Ok((Target::Response("respond", respond), loss))
}
