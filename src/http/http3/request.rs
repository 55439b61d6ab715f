//! One request stream: a request's frames in, and its response's frames out (RFC 9114, 4.1).

use std::{cell::RefMut, future::poll_fn};

use bytes::Bytes;
use h3::{
    error::Code,
    ext::Protocol,
    proto::{coding::Encode, frame::Frame},
};
use http::{header::TE, request::Parts};

use super::{
    fault::Fault,
    frames::{self, DATA, Frames, HEADERS, Payload},
    pipe::{Pipe, at_once},
    session::{Session, Stream},
};
use crate::http::{
    convert,
    fields::Fields,
    head::{Request, Response},
    invalid::Invalid,
    names::{Name, Names},
};

/// `GET https://-/` in QPACK. h3 writes a response only to a request that it has accepted.
const STAND_IN: &[u8] = &[0, 0, 0xd1, 0xd7, 0xc1, 0x50, 1, b'-'];

/// A read that gives `None` has used up its input. After an error, read no more.
pub struct RequestCodec {
    frames: Frames,
    pipe: Pipe,
    /// From the request's headers on.
    stream: Option<Stream>,
    /// Bounds the headers, and the trailers.
    limit: usize,
    /// What `Content-Length` still promises, beyond the frames that have begun.
    left: Option<u64>,
    /// Set once their frame has come, even if it held nothing to pass on.
    trailers: Option<Option<Box<Fields>>>,
}

impl RequestCodec {
    pub fn new(session: &Session) -> Self {
        Self {
            frames: Frames::default(),
            pipe: Pipe::default(),
            stream: None,
            limit: session.header_limit,
            left: None,
            trailers: None,
        }
    }

    /// Its framing does not yet say whether a body of unknown length follows. After a
    /// [`Fault::Message`], a response can still be written.
    pub fn read_headers(
        &mut self,
        input: &mut Bytes,
        session: &mut Session,
    ) -> Result<Option<Request>, Fault> {
        let result = self.resolve(input, session);
        if matches!(result, Err(Fault::Message(_))) && self.stream.is_none() {
            // h3 may have written a 431 of its own.
            self.output().clear();
            self.stream = Some(session.resolve(STAND_IN.into(), &self.pipe)?.1);
        }
        result
    }

    fn resolve(
        &mut self,
        input: &mut Bytes,
        session: &mut Session,
    ) -> Result<Option<Request>, Fault> {
        let judge = |kind, length| judge_other_than_data(kind, length, self.limit);
        let Some((_, section)) = self.frames.next(input, judge)? else {
            return Ok(None);
        };
        let (request, stream) = session.resolve(section, &self.pipe)?;
        self.stream = Some(stream);
        let (head, ()) = request.into_parts();
        check(&head)?;
        let request = convert::from_request_head(head)?;
        self.left = request.framing.length();
        Ok(Some(request))
    }

    /// The next piece, which is never empty.
    pub fn read_body(&mut self, input: &mut Bytes) -> Result<Option<Bytes>, Fault> {
        loop {
            let judge = |kind, length| match kind {
                DATA | HEADERS if self.trailers.is_some() => Err(Code::H3_FRAME_UNEXPECTED.into()),
                DATA => {
                    if let Some(left) = &mut self.left {
                        *left = left.checked_sub(length).ok_or(Invalid::Malformed)?;
                    }
                    Ok(Payload::Pass)
                }
                _ => judge_other_than_data(kind, length, self.limit),
            };
            match self.frames.next(input, judge)? {
                Some((HEADERS, section)) => self.trailers = Some(self.read_trailers(&section)?),
                other => return Ok(other.map(|(_, piece)| piece)),
            }
        }
    }

    fn read_trailers(&mut self, section: &[u8]) -> Result<Option<Box<Fields>>, Fault> {
        (self.pipe.0.input.borrow_mut()).push_back(frames::whole(HEADERS, section));
        self.pipe.0.is_ended.set(true);
        let stream = self.stream()?;
        let trailers = at_once(poll_fn(|cx| stream.poll_recv_trailers(cx)))??;
        Ok(convert::from_trailers(&trailers.unwrap_or_default())?)
    }

    /// The stream has ended. Gives the trailers.
    pub fn read_end(&mut self) -> Result<Option<Box<Fields>>, Fault> {
        match self.left {
            _ if !self.frames.is_between_frames() => Err(Code::H3_FRAME_ERROR.into()),
            Some(1..) => Err(Invalid::Malformed.into()),
            _ => Ok(self.trailers.take().flatten()),
        }
    }

    /// The frames that have been written.
    pub fn output(&self) -> RefMut<'_, Vec<u8>> {
        self.pipe.0.output.borrow_mut()
    }

    /// Fails if the headers are more than the client takes.
    pub fn write_response(&mut self, response: &Response) -> Result<(), Fault> {
        let head = convert::to_response(response)?;
        Ok(at_once(self.stream()?.send_response(head))??)
    }

    pub fn write_data(&mut self, data: &[u8]) {
        if !data.is_empty() {
            let mut output = self.output();
            output.reserve(data.len() + 9);
            Frame::Data(data).encode(&mut *output);
            output.extend_from_slice(data);
        }
    }

    pub fn write_trailers(&mut self, trailers: &Fields) -> Result<(), Fault> {
        let trailers = convert::to_trailers(trailers)?;
        Ok(at_once(self.stream()?.send_trailers(trailers))??)
    }

    fn stream(&mut self) -> Result<&mut Stream, Code> {
        self.stream.as_mut().ok_or(Code::H3_INTERNAL_ERROR)
    }
}

fn judge_other_than_data(kind: u64, length: u64, limit: usize) -> Result<Payload, Fault> {
    match kind {
        HEADERS if length > limit as u64 => Err(Invalid::TooLarge.into()),
        HEADERS => Ok(Payload::Collect),
        _ if frames::is_known(kind) => Err(Code::H3_FRAME_UNEXPECTED.into()),
        _ => Ok(Payload::Skip),
    }
}

/// What RFC 9114, 4.2 and 4.3 forbid and h3 lets pass.
fn check(head: &Parts) -> Result<(), Invalid> {
    let is_allowed = |(name, value): (&http::HeaderName, &http::HeaderValue)| match name == TE {
        true => value.as_bytes().eq_ignore_ascii_case(b"trailers"),
        false => !Names::HOP_BY_HOP.contains(Name::of(name.as_ref())),
    };
    let is_valid =
        head.headers.iter().all(is_allowed) && head.extensions.get::<Protocol>().is_none();
    is_valid.then_some(()).ok_or(Invalid::Malformed)
}
