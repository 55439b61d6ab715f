//! A connection's unidirectional streams: our control stream, and the client's streams.

use std::{collections::BTreeMap, task::Poll};

use quinn_proto::{Dir, StreamId};

use super::{link::Link, reader::Reader, writer::Writer};
use crate::http::http3::{ClientStream, Code, Session};

pub struct Control {
    id: StreamId,
    writer: Writer,
    theirs: BTreeMap<StreamId, (Reader, ClientStream)>,
}

impl Control {
    pub fn open(link: &Link) -> Result<Self, Code> {
        let mut quic = link.quic.borrow_mut();
        let id = (quic.streams().open(Dir::Uni)).ok_or(Code::H3_GENERAL_PROTOCOL_ERROR)?;
        // A GOAWAY must not wait behind responses.
        (quic.send_stream(id).set_priority(1)).map_err(|_| Code::H3_INTERNAL_ERROR)?;
        Ok(Self {
            id,
            writer: Writer::default(),
            theirs: BTreeMap::new(),
        })
    }

    pub fn flush(&mut self, link: &Link, session: &Session) -> Result<(), Code> {
        match self.writer.poll_flush(link, self.id, &mut session.output()) {
            Poll::Ready(Err(_)) => Err(Code::H3_CLOSED_CRITICAL_STREAM),
            _ => Ok(()),
        }
    }

    pub fn accept(&mut self, link: &Link, id: StreamId, session: &mut Session) -> Result<(), Code> {
        self.theirs.insert(id, Default::default());
        self.read(link, id, session)
    }

    pub fn read(&mut self, link: &Link, id: StreamId, session: &mut Session) -> Result<(), Code> {
        let Some((reader, stream)) = self.theirs.get_mut(&id) else {
            return Ok(());
        };
        while !stream.is_unknown() {
            match reader.poll(link, id) {
                Poll::Pending => return Ok(()),
                Poll::Ready(Ok(bytes)) => session.read(stream, bytes)?,
                Poll::Ready(Err(_)) if stream.is_critical() => {
                    return Err(Code::H3_CLOSED_CRITICAL_STREAM);
                }
                Poll::Ready(Err(_)) => break,
            }
        }
        link.stop(id, Code::H3_STREAM_CREATION_ERROR);
        self.theirs.remove(&id);
        Ok(())
    }
}
