//! Values whose bytes were not UTF-8, and so are sent as other bytes than the file holds.

use toml::de::DeValue;

use crate::config::{
    read::walk::Value,
    secret,
    text::{Latin1Bytes, latin1_byte},
};

pub fn lint(value: Value, guessed: &Latin1Bytes) {
    visit("", value, guessed);
}

fn visit(key: &str, value: Value, guessed: &Latin1Bytes) {
    match value.raw() {
        DeValue::Array(_) => value.items().for_each(|item| visit(key, item, guessed)),
        DeValue::Table(_) => value
            .children()
            .for_each(|(key, child)| visit(key, child, guessed)),
        // Names are only shown and compared with each other.
        DeValue::String(text)
            if !["name", "pool"].contains(&key) && guessed.is_in(value.span()) =>
        {
            let bytes: Option<Vec<_>> = text.chars().map(latin1_byte).collect();
            let fix = match (key, bytes) {
                ("send" | "expect", _) if secret::holds_one(&format!("send = {text:?}")) => {
                    format!("write the bytes as `{key}_hex`, or save the file as UTF-8")
                }
                ("send" | "expect", Some(bytes)) => format!(
                    "write {key}_hex = \"{}\" in its place for the file's own bytes, or save the \
                     file as UTF-8",
                    hex::encode(bytes)
                ),
                _ => "save the file as UTF-8".into(),
            };
            value.warn(format_args!(
                "this text is not UTF-8, so it is read as Latin-1 and used as UTF-8, which are \
                 other bytes than the file holds; {fix}"
            ));
        }
        _ => {}
    }
}
