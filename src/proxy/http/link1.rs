//! An HTTP/1.1 connection to a server. It has no task: the request that holds it drives it.

mod tap;

use std::{
    rc::Rc,
    task::{Context, Poll, Waker, ready},
};

use bytes::Bytes;
use hyper::client::conn::http1::{Builder, Connection, SendRequest};
use hyper_util::rt::TokioIo;

use super::{server1::BUFFER, upload::Upload};
use crate::{
    net::{Stream, budget::Token},
    proxy::shelf::Owner,
};
use tap::{Signs, Tap};

pub struct Link1 {
    pub sender: SendRequest<Upload>,
    pub owner: Owner,
    /// The shelf's era when it was opened.
    pub era: u32,
    pub signs: Rc<Signs>,
    connection: Connection<TokioIo<Tap>, Upload>,
    closed: bool,
    token: Token,
}

/// A connection that has left HTTP behind.
pub struct Upgraded {
    pub stream: Stream,
    pub unread: Bytes,
    _token: Token,
}

impl Link1 {
    pub async fn open(
        stream: Stream,
        token: Token,
        owner: Owner,
        era: u32,
    ) -> hyper::Result<Box<Self>> {
        let signs = Rc::new(Signs::default());
        let mut builder = Builder::new();
        builder
            .preserve_header_case(true)
            .title_case_headers(true)
            .writev(false)
            .max_buf_size(BUFFER);
        // RFC 9112, 5.1 and 5.2: a proxy mends these in a response.
        builder.allow_spaces_after_header_name_in_responses(true);
        builder.allow_obsolete_multiline_headers_in_responses(true);
        let (sender, connection) = builder
            .handshake(TokioIo::new(Tap::new(stream, signs.clone())))
            .await?;
        Ok(Box::new(Self {
            sender,
            owner,
            era,
            signs,
            connection,
            closed: false,
            token,
        }))
    }

    /// Does its reading and writing. Ready once it has closed.
    pub fn poll(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        if !self.closed {
            // An error reaches whoever waits for the response or its body.
            let _ = ready!(self.connection.poll_without_shutdown(cx));
            self.closed = true;
        }
        Poll::Ready(())
    }

    /// Whether it is between requests, with all of the last one sent, and the server has not closed it.
    pub fn is_open(&mut self) -> bool {
        self.poll(&mut Context::from_waker(Waker::noop()))
            .is_pending()
            && self.sender.is_ready()
            && !self.signs.blocked.get()
    }

    pub fn into_upgraded(self) -> Upgraded {
        let parts = self.connection.into_parts();
        let unread = Bytes::copy_from_slice(&parts.read_buf);
        Upgraded {
            stream: parts.io.into_inner().stream,
            unread,
            _token: self.token,
        }
    }

    pub fn abort(self) {
        self.into_upgraded().stream.abort();
    }
}
