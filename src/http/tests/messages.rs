use crate::http::{
    Fields, Framing, Invalid, Name, Request,
    http1::{Decoded, Decoder, Encoder, Parser, write},
};

fn request(text: &str) -> Result<Request, Invalid> {
    let parsed = Parser::default().request(text.as_bytes(), 1024)?;
    Ok(parsed.expect("it is complete").0)
}

#[test]
fn a_requests_framing_follows_rfc_9112() {
    use {Framing::*, Invalid::*};
    let (length, chunked) = ("Content-Length: ", "Transfer-Encoding: ");
    for (fields, wanted) in [
        ("A: 1".into(), Ok((Empty, true))),
        (format!("{length}007"), Ok((Length(7), true))),
        (format!("{length}7\r\n{length}7"), Ok((Length(7), true))),
        (format!("{length}7\r\n{length}8"), Err(Malformed)),
        (format!("{length}7, 7"), Err(Malformed)),
        (format!("{length}0x7"), Err(Malformed)),
        (format!("{length}9223372036854775808"), Err(Malformed)),
        (length.into(), Err(Malformed)),
        (format!("{chunked}CHUNKED"), Ok((Chunked, true))),
        (
            format!("{chunked}chunked\r\n{length}7"),
            Ok((Chunked, false)),
        ),
        (format!("{chunked}chunked\r\n{length}x"), Err(Malformed)),
        (format!("{chunked}gzip, chunked"), Err(Coding)),
        (format!("{chunked}chunked\r\n{chunked}chunked"), Err(Coding)),
        (format!("{chunked}chunked,"), Err(Malformed)),
        (format!("{chunked}xchunked"), Err(Malformed)),
        (chunked.into(), Err(Malformed)),
        (
            format!("Connection: content-length\r\n{length}7"),
            Ok((Length(7), true)),
        ),
    ] {
        let parsed = request(&format!("POST / HTTP/1.1\r\n{fields}\r\n\r\n"));
        assert_eq!(
            parsed.map(|it| (it.framing, it.keep_alive)),
            wanted,
            "{fields}"
        );
    }
}

#[test]
fn a_long_target_is_told_from_long_headers() {
    let long = "a".repeat(2000);
    let error = |text: String| request(&text).unwrap_err();
    assert_eq!(error(format!("GET /{long}")), Invalid::TargetTooLong);
    assert_eq!(
        error(format!("GET / HTTP/1.1\r\nA: {long}")),
        Invalid::TooLarge
    );
}

#[test]
fn no_added_text_can_start_a_field() {
    let mut request = request("GET / HTTP/1.1\r\n\r\n").unwrap();
    request.fields.push(Name::Via, b"a\r\nB: 1\0");
    request.fields.set("c", b"\nD: 2");
    let mut out = Vec::new();
    write::request(&request, &mut out);
    assert_eq!(out, b"GET / HTTP/1.1\r\nVia: a  B: 1 \r\nC:  D: 2\r\n\r\n");
}

#[test]
fn an_edit_keeps_the_place_and_spelling_of_the_first_field() {
    let mut fields = request("GET / HTTP/1.1\r\na: 1\r\nB: 2\r\nA: 3\r\n\r\n")
        .unwrap()
        .fields;
    fields.set("a", b"4");
    assert_eq!(
        Vec::from_iter(fields.iter()),
        [(&b"a"[..], &b"4"[..]), (b"B", b"2")]
    );
}

#[test]
fn names_are_known_in_any_case_and_ours_with_underscores_too() {
    for (text, name) in [
        ("hOST", Name::Host),
        ("X-FORWARDED-for", Name::XForwardedFor),
        ("X_Forwarded_For", Name::XForwardedOther),
        ("x-forwarded-port", Name::XForwardedOther),
        ("x_real-ip", Name::XRealIp),
        ("X-Real-IPs", Name::Other),
        ("Content_Length", Name::Other),
    ] {
        assert_eq!(Name::of(text.as_bytes()), name, "{text}");
    }
}

#[test]
fn extensions_that_no_data_makes_up_for_are_bounded() {
    let chunks_accepted = |extension: usize| {
        let chunk = format!("1;{}\r\na\r\n", "e".repeat(extension));
        let (input, mut decoder) = (chunk.repeat(1000), Decoder::new(Framing::Chunked));
        let (mut rest, mut count) = (input.as_bytes(), 0);
        while let Ok(Decoded::Data(data)) = decoder.decode(rest) {
            (rest, count) = (&rest[data.end..], count + 1);
        }
        count
    };
    assert_eq!([200, 4000, 20_000].map(chunks_accepted), [1000, 4, 0]);
}

#[test]
fn a_body_that_differs_from_its_length_is_not_encoded() {
    let (mut encoder, out) = (Encoder::new(Framing::Length(3), None), &mut Vec::new());
    assert!(encoder.frame(2, out).is_ok());
    assert!(encoder.frame(2, out).is_err());
    assert!(encoder.finish(Some(&Fields::default()), out).is_err());
}
