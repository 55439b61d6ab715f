use bytes::Bytes;
use proptest::{collection::vec, prelude::*, test_runner::RngSeed};

use super::{
    ClientStream, Code, Fault, RequestCodec, Session,
    frames::{self, DATA, HEADERS, SETTINGS},
};
use crate::http::{Fields, Framing, Invalid, Response, validate};

const LIMIT: usize = 1024;
const GET: [(&str, &str); 4] = [
    (":method", "GET"),
    (":scheme", "https"),
    (":authority", "a.test"),
    (":path", "/x"),
];

fn frame(kind: u64, payload: &[u8]) -> Vec<u8> {
    frames::whole(kind, payload).into()
}

/// With literal names and values, which must be short.
fn headers(fields: &[(&str, &str)]) -> Vec<u8> {
    let mut section = vec![0, 0];
    for (name, value) in fields {
        match name.len() as u8 {
            length @ ..7 => section.push(0x20 | length),
            length => section.extend([0x27, length - 7]),
        }
        section.extend([name.as_bytes(), &[value.len() as u8], value.as_bytes()].concat());
    }
    frame(HEADERS, &section)
}

/// Each is `age: 0`, in one byte.
fn many_fields(count: usize) -> Vec<u8> {
    frame(HEADERS, &[vec![0, 0], vec![0xc2; count]].concat())
}

fn get_with(more: &[(&str, &str)]) -> Vec<u8> {
    headers(&[&GET, more].concat())
}

/// The whole request as text, from a stream that comes in pieces of `size`.
fn read(stream: &[u8], size: usize) -> Result<String, Fault> {
    let lines = |fields: &Fields| {
        let line = |(name, value): (&[u8], &[u8])| [name, b": ", value, b"\n"].concat();
        fields.iter().flat_map(line).collect::<Vec<_>>()
    };
    let mut session = Session::new(LIMIT)?;
    let (mut codec, mut text) = (RequestCodec::new(&session), Vec::new());
    for mut input in stream.chunks(size).map(Bytes::copy_from_slice) {
        if text.is_empty()
            && let Some(mut request) = codec.read_headers(&mut input, &mut session)?
        {
            validate::request(&mut request, ([127, 0, 0, 1], 1).into())?;
            text = [request.target(), b"\n", &lines(&request.fields)].concat();
        }
        while !input.is_empty() {
            text.extend(codec.read_body(&mut input)?.unwrap_or_default());
        }
    }
    text.extend(codec.read_end()?.iter().flat_map(|it| lines(it)));
    Ok(text.escape_ascii().to_string())
}

fn read_control(streams: &[&[u8]]) -> Result<(), Code> {
    let mut session = Session::new(LIMIT)?;
    streams.iter().try_for_each(|bytes| {
        let mut stream = ClientStream::default();
        (bytes.chunks(1)).try_for_each(|it| session.read(&mut stream, &mut it.to_vec().into()))
    })
}

fn whole_request() -> Vec<u8> {
    let fields = [
        ("cookie", "a=1"),
        ("cookie", "b=2"),
        ("content-length", "5"),
    ];
    let (unknown, trailers) = (frame(0x41, b"skip"), headers(&[("sum", "7")]));
    let body = [frame(DATA, b"he"), frame(DATA, b""), frame(DATA, b"llo")].concat();
    [
        &unknown[..],
        &get_with(&fields),
        &unknown,
        &body,
        &trailers,
        &unknown,
    ]
    .concat()
}

#[test]
fn any_split_gives_the_same_request() {
    let stream = whole_request();
    for size in 1..=stream.len() {
        let expected = r"/x\nHost: a.test\nCookie: a=1; b=2\nhelloSum: 7\n";
        assert_eq!(read(&stream, size).unwrap(), expected);
    }
}

#[test]
fn a_refused_request_gets_our_response_and_not_that_of_h3() {
    let mut session = Session::new(LIMIT).unwrap();
    let mut codec = RequestCodec::new(&session);
    let refused = codec.read_headers(&mut many_fields(30).into(), &mut session);
    assert_eq!(refused.unwrap_err(), Invalid::TooLarge.into());
    assert!(codec.output().is_empty());
    let response = Response::new(http::StatusCode::BAD_REQUEST, Framing::Empty);
    codec.write_response(&response).unwrap();
    assert_eq!(*codec.output(), frame(HEADERS, &[0, 0, 0xff, 4]));
}

#[test]
fn what_a_server_could_misread_is_refused() {
    let with_path = |path| headers(&[GET[0], GET[1], GET[2], (":path", path)]);
    for stream in [
        headers(&GET[..3]),
        headers(&GET[1..]),
        with_path("/a HTTP/1.1"),
        with_path("/a\r\nb"),
        with_path("http://b.test/"),
        get_with(&[("A", "b")]),
        get_with(&[(":protocol", "webtransport")]),
        get_with(&[("host", "b.test")]),
        get_with(&[("a b", "c")]),
        get_with(&[("a", "b\r\nc: d")]),
        get_with(&[("a", " b")]),
        get_with(&[("transfer-encoding", "chunked")]),
        get_with(&[("connection", "close")]),
        get_with(&[("te", "gzip")]),
        get_with(&[("content-length", "1"), ("content-length", "2")]),
        [get_with(&[("content-length", "1")]), frame(DATA, b"ab")].concat(),
        [get_with(&[("content-length", "3")]), frame(DATA, b"ab")].concat(),
    ] {
        let fault = Err(Invalid::Malformed.into());
        assert_eq!(read(&stream, 100), fault, "{}", stream.escape_ascii());
    }
}

#[test]
fn headers_are_bounded_before_and_after_decoding() {
    let too_large = Err(Invalid::TooLarge.into());
    assert_eq!(read(&[1, 0xbf, 0xff, 0xff, 0xff], 5), too_large);
    assert_eq!(read(&many_fields(30), 100), too_large);
    let in_trailers = [get_with(&[]), many_fields(30)].concat();
    assert_eq!(read(&in_trailers, 100), too_large);
}

#[test]
fn no_limit_admits_more_fields_than_h3_can_hold() {
    let mut session = Session::new(1 << 20).unwrap();
    let mut codec = RequestCodec::new(&session);
    let refused = codec.read_headers(&mut many_fields(29_000).into(), &mut session);
    assert_eq!(refused.unwrap_err(), Invalid::TooLarge.into());
    let refused = codec.read_body(&mut many_fields(29_000).into());
    assert_eq!(refused, Err(Invalid::TooLarge.into()));
}

#[test]
fn broken_framing_ends_the_connection() {
    let (get, data) = (get_with(&[]), frame(DATA, b"ab"));
    for (stream, code) in [
        (data.clone(), Code::H3_FRAME_UNEXPECTED),
        (
            [&get[..], &frame(SETTINGS, b"")].concat(),
            Code::H3_FRAME_UNEXPECTED,
        ),
        (
            [&get[..], &headers(&[]), &data].concat(),
            Code::H3_FRAME_UNEXPECTED,
        ),
        ([&get[..], &data[..2]].concat(), Code::H3_FRAME_ERROR),
        (
            frame(HEADERS, &[0, 0, 0x80]),
            Code::QPACK_DECOMPRESSION_FAILED,
        ),
        (
            frame(HEADERS, &[0, 0, 0xff, 36]),
            Code::QPACK_DECOMPRESSION_FAILED,
        ),
    ] {
        assert_eq!(read(&stream, 100), Err(code.into()), "{stream:?}");
    }
}

#[test]
fn the_unidirectional_streams_are_checked() {
    let control = [0, 4, 2, 6, 9, 0x21, 1, 0, 13, 1, 0];
    let good: [&[u8]; 4] = [&control, &[2, 0x20], &[3, 0x40], &[0x40, 0x21, 9]];
    assert_eq!(read_control(&good), Ok(()));
    let bad: [(&[&[u8]], _); 8] = [
        (&[&control, &control], Code::H3_STREAM_CREATION_ERROR),
        (&[&[1]], Code::H3_STREAM_CREATION_ERROR),
        (&[&[0, 7, 1, 0]], Code::H3_MISSING_SETTINGS),
        (&[&[0, 4, 0, 4, 0]], Code::H3_FRAME_UNEXPECTED),
        (&[&[0, 4, 2, 2, 0]], Code::H3_SETTINGS_ERROR),
        (&[&[0, 4, 0, 7, 0]], Code::H3_FRAME_ERROR),
        (&[&[0, 4, 0x7f, 0xff]], Code::H3_EXCESSIVE_LOAD),
        (&[&[0, 4, 0, 7, 1, 0x40]], Code::H3_FRAME_ERROR),
    ];
    for (streams, code) in bad {
        assert_eq!(read_control(streams), Err(code), "{streams:?}");
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(9114),
        failure_persistence: None,
        ..ProptestConfig::with_cases(1000)
    })]

    #[test]
    fn a_damaged_stream_reads_the_same_in_any_split(
        changes in vec((0..whole_request().len(), any::<u8>()), 1..4),
        size in 1..20usize,
    ) {
        let mut stream = whole_request();
        changes.into_iter().for_each(|(at, byte)| stream[at] = byte);
        prop_assert_eq!(read(&stream, size), read(&stream, stream.len()));
    }

    #[test]
    fn no_field_section_panics(section in vec(any::<u8>(), 0..40), is_huffman: bool) {
        let start: &[u8] = if is_huffman { &[0, 0, 0x51, 0x80 | section.len() as u8] } else { &[] };
        let stream = frame(HEADERS, &[start, &section].concat());
        prop_assert!(read(&stream, 100).is_err());
    }
}
