//! The socket under hyper's end of a link, and what it shows that hyper does not tell.

use std::{
    cell::{Cell, RefCell},
    io::{self, ErrorKind},
    pin::Pin,
    rc::Rc,
    task::{Context, Poll, ready},
};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::{
    net::Stream,
    proxy::http::interim::{Ear, Hint},
};

/// Hints that are kept from one poll of the link.
const MOST_HINTS: usize = 16;

#[derive(Default)]
pub struct Signs {
    /// The server has begun to answer, so the request may not be sent again.
    pub heard: Cell<bool>,
    pub hints: RefCell<Vec<Hint>>,
    /// hyper holds bytes that the server has not taken, or never will.
    pub blocked: Cell<bool>,
    /// The next write, which is a whole head, goes to `copy` too.
    pub wants_copy: Cell<bool>,
    pub copy: Cell<Option<Vec<u8>>>,
}

pub struct Tap {
    pub stream: Stream,
    signs: Rc<Signs>,
    /// Until an answer's final head.
    ear: Option<Ear>,
    /// A write found the connection closed.
    broken: bool,
}

impl Tap {
    pub fn new(stream: Stream, signs: Rc<Signs>) -> Self {
        Self {
            stream,
            signs,
            ear: None,
            broken: false,
        }
    }

    fn hear(&mut self, bytes: &[u8]) {
        if !self.signs.heard.replace(true) {
            self.ear = Some(Ear::default());
        }
        let keep = |hint| {
            let mut hints = self.signs.hints.borrow_mut();
            if hints.len() < MOST_HINTS {
                hints.push(hint);
            }
        };
        self.ear.take_if(|ear| !ear.hear(bytes, keep));
    }

    /// A server may answer and close without reading the whole request. hyper would drop that
    /// answer at a failed write, so the write stalls instead, and reading decides.
    fn poll_out<T>(
        &mut self,
        write: impl FnOnce(Pin<&mut Stream>) -> Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
        self.signs.blocked.set(true);
        if !self.broken {
            match ready!(write(Pin::new(&mut self.stream))) {
                Err(error)
                    if matches!(
                        error.kind(),
                        ErrorKind::BrokenPipe | ErrorKind::ConnectionReset
                    ) =>
                {
                    self.broken = true;
                }
                result => {
                    self.signs.blocked.set(false);
                    return Poll::Ready(result);
                }
            }
        }
        Poll::Pending
    }
}

impl AsyncRead for Tap {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        // TLS that ends without close_notify is an error, which cuts a close-delimited body.
        ready!(Pin::new(&mut self.stream).poll_read(cx, buffer))?;
        if let bytes @ [_, ..] = &buffer.filled()[before..] {
            self.hear(bytes);
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Tap {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        if self.signs.wants_copy.take() {
            self.signs.copy.set(Some(bytes.to_vec()));
        }
        self.poll_out(|stream| stream.poll_write(cx, bytes))
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poll_out(|stream| stream.poll_flush(cx))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
