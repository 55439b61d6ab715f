//! The `steps` of a `tcp` or `tls` check.

use super::{
    matcher::{BytePattern, value_pattern},
    payload::{MAX_EXPECT, MAX_SEND, as_hex, as_text, hex, text},
    print::prints,
    read::walk::{Read, Value},
    section::{Section, section},
    shape::{Keys, Shape, Shape::Text},
};

pub(super) const STEP: Shape = Shape::Table(
    Keys(&[Step::KEYS]),
    r#"{ send = "PING\r\n", expect = "PONG" }"#,
);

section! {
    /// Once read, `send` and `expect` also hold what was written in hexadecimal.
    pub struct Step {
        /// Text to send.
        send: Option<Vec<u8>> = Unset, Text,
            read |table, _| Some(text(table, "send", MAX_SEND)),
            print |step, _| step.send.as_deref().and_then(as_text);
        /// Bytes to send, in hexadecimal.
        send_hex: Option<Vec<u8>> = Unset, Text,
            read |table, _| Some(hex(table, "send_hex", MAX_SEND)),
            print |step, _| as_hex(&step.send);
        /// Text that must come after the end of the last match.
        expect: Option<Vec<u8>> = Unset, Text,
            read |table, _| Some(text(table, "expect", MAX_EXPECT)),
            print |step, _| step.expect.as_deref().and_then(as_text);
        /// Bytes that must come, in hexadecimal.
        expect_hex: Option<Vec<u8>> = Unset, Text,
            read |table, _| Some(hex(table, "expect_hex", MAX_EXPECT)),
            print |step, _| as_hex(&step.expect);
        /// A regular expression that what comes must match.
        expect_regex: Option<BytePattern> = Unset, Text,
            print |step, _| step.expect_regex.as_ref().map(|pattern| pattern.0.as_str());
    }
}

impl Read for BytePattern {
    fn read(value: Value) -> Option<Self> {
        let pattern = value_pattern(value)?;
        if pattern.0.is_match(b"") {
            value.fail("this matches before anything has come; make it match at least one byte");
        }
        Some(pattern)
    }
}

impl Read for Step {
    fn read(value: Value) -> Option<Self> {
        let table = value.table()?;
        table.at_most_one(&["send", "send_hex"]);
        table.at_most_one(&["expect", "expect_hex", "expect_regex"]);
        if table.is_sound() && !Self::KEYS.iter().any(|key| table.has(key.name)) {
            table.fail("this step does nothing; give it `send`, `expect` or both");
        }
        let mut step = Self::read_keys(table, &())?;
        step.send = step.send.or(step.send_hex.take());
        step.expect = step.expect.or(step.expect_hex.take());
        if step.expect.as_ref().is_some_and(Vec::is_empty) {
            table.fail("every reply holds the empty text; say what to expect, or remove the key");
        }
        Some(step)
    }
}

prints! {
    Step => |step| step.lines(&()).inline();
}
