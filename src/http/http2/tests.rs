use super::*;

fn frame(kind: u8, flags: u8, stream: u32, payload: &[u8]) -> Vec<u8> {
    let length = (payload.len() as u32).to_be_bytes();
    [&length[1..], &[kind, flags], &stream.to_be_bytes(), payload].concat()
}

fn goaway(reason: Reason) -> Vec<u8> {
    frame(
        7,
        0,
        0,
        &[[0, 0, 0, 1], u32::from(reason).to_be_bytes()].concat(),
    )
}

#[test]
fn the_code_is_the_same_however_the_bytes_are_cut() {
    let sound = [
        vec![b'P'; PREFACE],
        frame(SETTINGS, 0, 0, &[0, 3, 0xff, 0, 0, 0, 0, 4, 0x7f, 0, 0, 0]),
        frame(HEADERS, 4, 1, &frame(PING, 0, 0, &[])),
        frame(DATA, FIRST_FLAG, 1, &[]),
        frame(WINDOW_UPDATE, 0, 1, &[0, 0, 0, 1]),
    ]
    .concat();
    for (last, expected) in [
        (frame(PING, 0, 0, &[0; 8]), None),
        (frame(PING, 0, 0, &[0; 7]), Some(Reason::FRAME_SIZE_ERROR)),
        (
            frame(SETTINGS, FIRST_FLAG, 0, &[0; 6]),
            Some(Reason::FRAME_SIZE_ERROR),
        ),
        (
            frame(SETTINGS, 0, 0, &[0, 4, 0x80, 0, 0, 0]),
            Some(Reason::FLOW_CONTROL_ERROR),
        ),
        (frame(DATA, 0, 1, b"late"), Some(Reason::STREAM_CLOSED)),
    ] {
        let bytes = [&sound[..], &last].concat();
        for size in 1..=bytes.len() {
            let mut frames = Frames::new();
            bytes.chunks(size).for_each(|chunk| frames.watch(chunk));
            let (mut vague, mut kind) = (goaway(Reason::PROTOCOL_ERROR), goaway(Reason::NO_ERROR));
            frames.correct_goaway(&mut vague);
            frames.correct_goaway(&mut kind);
            assert_eq!(vague, goaway(expected.unwrap_or(Reason::PROTOCOL_ERROR)));
            assert_eq!(kind, goaway(Reason::NO_ERROR));
        }
    }
}
