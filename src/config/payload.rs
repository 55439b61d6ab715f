//! Bytes that a check sends or expects, written as text or in hexadecimal.

use super::read::walk::Table;

/// The largest UDP payload.
pub const MAX_SEND: usize = 65_507;
/// How much of a reply is searched.
pub const MAX_EXPECT: usize = 64 << 10;

pub fn text(table: Table, key: &str, max: usize) -> Option<Vec<u8>> {
    bounded(table, key, table.value(key)?.text()?.into(), max)
}

pub fn hex(table: Table, key: &str, max: usize) -> Option<Vec<u8>> {
    bounded(table, key, table.parse(key, from_hex)?, max)
}

fn bounded(table: Table, key: &str, bytes: Vec<u8>, max: usize) -> Option<Vec<u8>> {
    if bytes.len() > max {
        table.fail_at(
            key,
            format_args!("{} bytes are too many; use at most {max}", bytes.len()),
        );
    }
    Some(bytes)
}

pub fn as_text(bytes: &[u8]) -> Option<&str> {
    let is_binary = |c: char| c.is_control() && !c.is_ascii_whitespace();
    str::from_utf8(bytes)
        .ok()
        .filter(|text| !text.contains(is_binary))
}

pub fn as_hex(bytes: &Option<Vec<u8>>) -> Option<String> {
    bytes
        .as_ref()
        .filter(|bytes| as_text(bytes).is_none())
        .map(hex::encode)
}

fn from_hex(text: &str) -> Result<Vec<u8>, String> {
    let groups = text.split(|c: char| c.is_whitespace() || c == ':');
    let groups = groups.map(|group| hex::decode(group.strip_prefix("0x").unwrap_or(group)));
    match groups.collect::<Result<Vec<_>, _>>() {
        Ok(groups) => Ok(groups.concat()),
        Err(_) => Err(format!(
            "{text:?} is not hexadecimal; write two digits for each byte, like \"0d 0a\""
        )),
    }
}
