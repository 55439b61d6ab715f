//! One HTTP/2 request, with the connection driven from the probe's own task.

use std::pin::pin;

use bytes::Bytes;
use h2::RecvStream;
use http::{Request, Response, Uri, header::HOST};

use super::response::{Body, MAX_HEAD, malformed};
use crate::{
    check::{
        probe::Probe,
        stream::{self, ConnectionUse, Stream},
        tls,
        verdict::{Step, Verdict},
    },
    tls::Alpn,
};

/// Connects, sends the request, lets `judge` read the response, and closes.
pub async fn exchange(
    probe: &Probe<'_>,
    secure: bool,
    host: Option<&str>,
    request: Request<Bytes>,
    judge: impl AsyncFnOnce(Response<RecvStream>) -> Step<()>,
) -> Step<()> {
    let line = (&request).into();
    let (mut head, body) = request.into_parts();
    let authority = head.headers.remove(HOST);
    let uri = Uri::builder()
        .scheme(if secure { "https" } else { "http" })
        .authority(authority.as_ref().map_or(&[][..], |host| host.as_bytes()))
        .path_and_query(head.uri.to_string());
    head.uri = (uri.build()).map_err(|error| malformed("bad check.host", &error))?;

    let mut stream: Box<dyn Stream> = match secure {
        true => Box::new(tls::connect(probe, host, Alpn::Http2).await?),
        false => Box::new(stream::connect(probe, ConnectionUse::Freely).await?),
    };
    probe.sending(line);
    probe.waiting_for("HTTP/2 response");
    {
        let mut builder = h2::client::Builder::new();
        builder.enable_push(false);
        builder.max_header_list_size(MAX_HEAD as u32);
        let handshake = builder.handshake::<_, Bytes>(&mut stream);
        let (sender, connection) = handshake.await.map_err(failure)?;
        let mut talk = pin!(async {
            let mut sender = sender.ready().await.map_err(failure)?;
            let sent = sender.send_request(Request::from_parts(head, ()), body.is_empty());
            let (response, mut upload) = sent.map_err(failure)?;
            if !body.is_empty() {
                upload.send_data(body, true).map_err(failure)?;
            }
            judge(response.await.map_err(failure)?).await
        });
        // A connection error also shows in the response or its body.
        let mut drive = pin!(async { drop(connection.await) });
        tokio::select! {
            biased;
            done = &mut talk => {
                done?;
                // With its last handle gone, the connection says GOAWAY and ends.
                drive.await;
            }
            () = &mut drive => talk.await?,
        }
    }
    stream::close(stream).await;
    Ok(())
}

impl Body for RecvStream {
    async fn piece(&mut self) -> Step<Option<Bytes>> {
        piece(self).await
    }
}

pub async fn piece(body: &mut RecvStream) -> Step<Option<Bytes>> {
    let piece = body.data().await.transpose().map_err(failure)?;
    if let Some(piece) = &piece {
        let _ = body.flow_control().release_capacity(piece.len());
    }
    Ok(piece)
}

pub fn failure(error: h2::Error) -> Verdict {
    match error.reason() {
        Some(h2::Reason::FRAME_SIZE_ERROR) if error.is_library() => {
            Verdict::fail("the answer is not HTTP/2")
        }
        _ => malformed("HTTP/2 failed", &error),
    }
}
