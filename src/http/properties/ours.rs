//! Reads one message from bytes as a connection would.

use crate::http::{
    fields::Fields,
    http1::{Decoded, Decoder, Parser, blank_lines},
    invalid::Invalid,
    length::Framing,
};

#[derive(Debug, Default)]
pub struct Body {
    pub data: Vec<u8>,
    pub trailers: Option<Box<Fields>>,
    /// Where the message ends in the input.
    pub end: usize,
}

/// Takes `step` more bytes at a time. Messages for which `framing` gives `None` are passed over.
/// Gives `None` for input that is refused or incomplete.
pub fn read<T>(
    input: &[u8],
    step: usize,
    parse: impl Fn(&mut Parser, &[u8]) -> Result<Option<(T, usize)>, Invalid>,
    framing: impl Fn(&T) -> Option<Framing>,
) -> Option<(T, Body)> {
    let more = |end: usize| (end < input.len()).then(|| end.saturating_add(step).min(input.len()));
    let (mut parser, mut start, mut end) = (Parser::default(), 0, 0);
    let (head, framing) = loop {
        start += blank_lines(&input[start..end]);
        let parsed = (start < end).then(|| parse(&mut parser, &input[start..end]));
        let Some((head, length)) = parsed.transpose().ok()?.flatten() else {
            end = more(end)?;
            continue;
        };
        start += length;
        if let Some(framing) = framing(&head) {
            break (head, framing);
        }
    };
    let (mut decoder, mut body) = (Decoder::new(framing), Body::default());
    body.end = loop {
        match decoder.decode(&input[start..end]).ok()? {
            Decoded::More(_) if end == input.len() && decoder.ends_at_close() => break end,
            Decoded::More(used) => (start, end) = (start + used, more(end)?),
            Decoded::Data(data) => {
                assert!(!data.is_empty());
                body.data.extend(&input[start..][data.clone()]);
                start += data.end;
            }
            Decoded::End(used, trailers) => {
                body.trailers = trailers;
                break start + used;
            }
        }
    };
    Some((head, body))
}
