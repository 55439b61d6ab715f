//! Bodies on an HTTP/1 connection.

use std::{
    io::ErrorKind,
    task::{Context, Poll, ready},
};

use super::{
    body::{BodyError, Data, Event, Next, Raw, Sink, SinkClosed, Source},
    buffer::READ_SIZE,
    transport::Transport,
};
use crate::http::{
    Framing,
    http1::{Decoded, Decoder, Encoder},
};

pub struct Http1 {
    pub transport: Transport,
    pub decoder: Decoder,
    pub encoder: Encoder,
}

impl Http1 {
    /// For a start line and headers. Small, so that little of a body that can be spliced is copied.
    pub const HEAD_READ: usize = 16 * 1024;

    pub fn new(transport: Transport) -> Self {
        Self {
            transport,
            decoder: Decoder::new(Framing::Empty),
            encoder: Encoder::new(Framing::Empty, None),
        }
    }
}

impl Source for Http1 {
    fn poll_next(&mut self, cx: &mut Context<'_>) -> Next<'_> {
        let data = loop {
            let input = &mut self.transport.input;
            match (self.decoder.decode(input)).map_err(|_| BodyError::Incomplete)? {
                Decoded::Data(data) => break data,
                Decoded::More(used) => input.consume(used),
                Decoded::End(used, trailers) => {
                    input.consume(used);
                    return Poll::Ready(Ok(Event::End(trailers)));
                }
            };
            let ends_at_close = self.decoder.ends_at_close();
            return Poll::Ready(match ready!(self.transport.poll_fill(cx, READ_SIZE)) {
                Ok(1..) => continue,
                Ok(0) if ends_at_close => Ok(Event::End(None)),
                Err(error) if ends_at_close && error.kind() == ErrorKind::UnexpectedEof => {
                    Err(BodyError::NoCloseNotify)
                }
                _ => Err(BodyError::Incomplete),
            });
        };
        Poll::Ready(Ok(Event::Data {
            data: Data::Borrowed(&self.transport.input.consume(data.end)[data.start..]),
            is_last: self.decoder.is_done(),
        }))
    }

    fn raw_source(&mut self) -> Option<Raw<'_>> {
        let (transport, left) = (&mut self.transport, self.decoder.left()?);
        (transport.stream.is_plain() && transport.input.is_empty())
            .then_some(Raw { transport, left })
    }
}

impl Sink for Http1 {
    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), SinkClosed>> {
        self.transport.poll_ready(cx).map_err(SinkClosed::from)
    }

    fn write(&mut self, cx: &mut Context<'_>, event: Event<'_>) -> Result<(), SinkClosed> {
        let (transport, encoder) = (&mut self.transport, &mut self.encoder);
        let trailers = match event {
            Event::End(trailers) => trailers,
            Event::Data { data, is_last } => {
                let after = encoder.frame(data.len(), transport.output.tail())?;
                transport.write(cx, &data, encoder.is_done())?;
                transport.write(cx, after, false)?;
                if !is_last {
                    return Ok(());
                }
                None
            }
        };
        Ok(encoder.finish(trailers.as_deref(), transport.output.tail())?)
    }

    fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), SinkClosed>> {
        self.transport.poll_flush(cx).map_err(SinkClosed::from)
    }

    fn is_complete(&self) -> bool {
        self.encoder.is_done()
    }

    fn sent(&self) -> u64 {
        self.transport.sent
    }

    fn raw_sink(&mut self) -> Option<Raw<'_>> {
        let (transport, left) = (&mut self.transport, self.encoder.left()?);
        (transport.stream.is_plain()).then_some(Raw { transport, left })
    }
}
