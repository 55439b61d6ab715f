//! Header values that look as if they were filled in, and are not.

use super::variables;
use crate::config::{
    format::{self, Template},
    listener::Listener,
    print::quote,
    read::walk::{Table, Value},
};

const FIX: &str =
    "write the value itself or one like { format = \"{scheme}://{host}\" }, or remove it";

pub fn lint(table: Table, listener: &Listener) {
    if !listener.protocol.is_http() {
        return;
    }
    let routes = || table.items("routes").filter_map(Value::table);
    let named = |table: Table<'_>, key, is_request: bool| {
        for (name, value) in table.value(key).map(Value::entries).unwrap_or_default() {
            match is_plain(value) {
                true if is_request => variables::request_header(name, value, FIX),
                true => variables::text(value, FIX),
                false => {}
            }
        }
    };
    for owner in routes().chain([table]) {
        for (key, is_request) in [("request_headers", true), ("response_headers", false)] {
            named(owner.section(key), "set", is_request);
            let replacements = owner.section(key).items("replace").filter_map(Value::table);
            for value in replacements.filter_map(|replacement| replacement.value("with")) {
                own_variables(value);
            }
        }
    }
    for route in routes() {
        named(route.section("respond"), "headers", false);
    }
}

/// Whether it is text and no format. Warns of what neither fills in.
fn is_plain(value: Value) -> bool {
    own_variables(value);
    let Some(template @ Template::Format(_)) = value.read() else {
        return true;
    };
    if let Some(found) = template.texts().into_iter().find_map(variables::find) {
        value.warn(format_args!(
            "`{found}` is sent as it stands; use a variable such as {{host}}, or remove it"
        ));
    }
    false
}

fn own_variables(value: Value) {
    let text = value.raw().as_str().unwrap_or_default().trim();
    let starts = text.match_indices('{').map(|(at, _)| at);
    let mut names = (starts.filter(|&at| !text[..at].ends_with('$')))
        .filter_map(|at| text[at..].split_inclusive(['}', ' ']).next());
    if let Some(found) = names.find(|name| format::variable(name).is_ok()) {
        // The rest of the value may be a secret.
        let format = if found == text {
            quote(text)
        } else {
            "\"…\"".into()
        };
        value.warn(format_args!(
            "`{found}` is sent as it stands, since only a format is filled in; write \
             {{ format = {format} }}"
        ));
    }
}
