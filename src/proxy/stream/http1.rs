//! Bodies on an HTTP/1 connection.

use std::{
    io::{self, ErrorKind},
    task::{Context, Poll, ready},
};

use super::{
    body::{BodyError, Data, Event, Next, Raw, SPLICE_FROM, Sink, SinkClosed, Source},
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
    had_large_body: bool,
}

impl Http1 {
    pub fn new(transport: Transport) -> Self {
        Self {
            transport,
            decoder: Decoder::new(Framing::Empty),
            encoder: Encoder::new(Framing::Empty, None),
            had_large_body: false,
        }
    }

    /// Reads toward the next message's headers. After a body that could be spliced another is
    /// likely, so then it takes little more than the headers.
    pub fn poll_fill_head(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<usize>> {
        let most = if self.had_large_body { 4096 } else { READ_SIZE };
        self.transport.poll_fill(cx, most)
    }

    pub fn start_body(&mut self, framing: Framing) {
        self.decoder = Decoder::new(framing);
        self.had_large_body = matches!(framing, Framing::Length(SPLICE_FROM..));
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
