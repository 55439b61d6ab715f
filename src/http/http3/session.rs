//! What the requests of a connection share: its settings and control streams (RFC 9114, 6.2).

use std::{
    cell::RefMut,
    task::{Context, Poll, Waker},
};

use bytes::Bytes;
use h3::{
    error::Code,
    frame::FrameStream,
    proto::{frame::Frame, varint::VarInt},
    quic::StreamId,
    server::{Connection, RequestStream},
    stream::BufRecvStream,
};

use super::{
    fault::{Fault, code_of},
    frames::{self, CANCEL_PUSH, Frames, GOAWAY, MAX_PUSH_ID, Payload, SETTINGS},
    pipe::{Pipe, Streams, at_once},
};

/// In a GOAWAY, this asks for no new requests and yet refuses none.
pub const LAST_STREAM: u64 = (1 << 62) - 4;
/// A field counts as 32 bytes or more, so this admits 4,096. With 6,554 whose names collide, h3's
/// `HeaderMap` would outgrow its capacity and panic.
const MOST_HEADER_BYTES: usize = 128 * 1024;
/// The longest frame on a control stream. Those of real clients have a few dozen bytes.
const MOST_CONTROL_BYTES: u64 = 4096;

const CONTROL: u64 = 0;
const PUSH: u64 = 1;
const QPACK_ENCODER: u64 = 2;
const QPACK_DECODER: u64 = 3;

pub type Stream = RequestStream<Pipe, Bytes>;

pub struct Session {
    h3: Connection<Streams, Bytes>,
    control: Pipe,
    last_goaway: Option<StreamId>,
    pub(super) header_limit: usize,
}

/// One of the client's unidirectional streams.
#[derive(Default)]
pub struct ClientStream {
    kind: Option<u64>,
    /// The start of its type.
    partial: Vec<u8>,
    frames: Frames,
    pipe: Pipe,
}

impl ClientStream {
    /// Whether its end is the end of the connection.
    pub fn is_critical(&self) -> bool {
        matches!(self.kind, Some(CONTROL | QPACK_ENCODER | QPACK_DECODER))
    }

    /// Whether it belongs to an extension that we do not know.
    pub fn is_unknown(&self) -> bool {
        self.kind.is_some() && !self.is_critical()
    }
}

impl Session {
    pub fn new(max_header_size: usize) -> Result<Self, Code> {
        let (control, header_limit) = (Pipe::default(), max_header_size.min(MOST_HEADER_BYTES));
        let streams = Streams {
            control: Some(control.clone()),
            incoming: None,
        };
        let mut builder = h3::server::builder();
        (builder.max_field_section_size(header_limit as u64)).send_grease(false);
        Ok(Self {
            h3: at_once(builder.build(streams))?.map_err(code_of)?,
            control,
            last_goaway: None,
            header_limit,
        })
    }

    /// What is to be sent on our control stream.
    pub fn output(&self) -> RefMut<'_, Vec<u8>> {
        self.control.0.output.borrow_mut()
    }

    /// Requests on this stream and later ones are not served.
    pub fn write_goaway(&mut self, first_refused: u64) -> Result<(), Code> {
        let id = VarInt::from_u64(first_refused).map_err(|_| Code::H3_INTERNAL_ERROR)?;
        at_once(self.h3.inner.shutdown(&mut self.last_goaway, id.into()))?.map_err(code_of)
    }

    /// Uses up `input`.
    pub fn read(&mut self, stream: &mut ClientStream, input: &mut Bytes) -> Result<(), Code> {
        if stream.kind.is_none()
            && let Some([kind]) = frames::take_integers(&mut stream.partial, input)
        {
            stream.kind = Some(kind);
            if kind == PUSH {
                return Err(Code::H3_STREAM_CREATION_ERROR);
            } else if stream.is_critical() {
                self.h3.inner.conn.incoming = Some(stream.pipe.clone());
                self.give(stream, vec![kind as u8].into())?;
            }
        }
        // Without a dynamic table, QPACK's streams have nothing to tell.
        if stream.kind != Some(CONTROL) {
            input.clear();
            return Ok(());
        }
        while let Some((kind, payload)) = stream.frames.next(input, judge_control_frame)? {
            // h3 would wait for the rest of the integer for ever, and keep all that follows.
            if kind != SETTINGS && VarInt::encoded_size(payload[0]) != payload.len() {
                return Err(Code::H3_FRAME_ERROR);
            }
            self.give(stream, frames::whole(kind, &payload))?;
        }
        Ok(())
    }

    fn give(&mut self, stream: &ClientStream, bytes: Bytes) -> Result<(), Code> {
        stream.pipe.0.input.borrow_mut().push_back(bytes);
        self.run()
    }

    /// h3 reads the control streams, and forgets the requests that have ended.
    fn run(&mut self) -> Result<(), Code> {
        match (self.h3).poll_accept_request_stream(&mut Context::from_waker(Waker::noop())) {
            Poll::Ready(Err(error)) => Err(code_of(error)),
            _ => Ok(()),
        }
    }

    /// Decodes the field section that starts a request.
    pub(super) fn resolve(
        &mut self,
        section: Bytes,
        pipe: &Pipe,
    ) -> Result<(http::Request<()>, Stream), Fault> {
        self.run()?;
        let frames = FrameStream::new(BufRecvStream::new(pipe.clone()));
        let resolver = self.h3.create_resolver(frames);
        let request = resolver.accept_with_frame(Ok(Some(Frame::Headers(section))))?;
        Ok(at_once(request.resolve())??)
    }
}

fn judge_control_frame(kind: u64, length: u64) -> Result<Payload, Code> {
    match kind {
        SETTINGS if length > MOST_CONTROL_BYTES => Err(Code::H3_EXCESSIVE_LOAD),
        CANCEL_PUSH | GOAWAY | MAX_PUSH_ID if !(1..=8).contains(&length) => {
            Err(Code::H3_FRAME_ERROR)
        }
        SETTINGS | CANCEL_PUSH | GOAWAY | MAX_PUSH_ID => Ok(Payload::Collect),
        _ if frames::is_known(kind) => Err(Code::H3_FRAME_UNEXPECTED),
        _ => Ok(Payload::Skip),
    }
}
