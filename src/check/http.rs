//! The `http` and `https` checks.

mod http1;
pub mod http2;
pub mod request;
mod response;

use bytes::Bytes;

use self::{request::Head, response::judge};
use super::{
    probe::Probe,
    stream::{self, ConnectionUse},
    tls,
    verdict::Step,
};
use crate::{
    config::{HttpCheck, HttpVersion},
    tls::Alpn,
};

pub async fn probe(probe: &Probe<'_>, check: &HttpCheck, secure: bool) -> Step<()> {
    let host = check.host.as_deref();
    let head = Head {
        method: &check.method,
        path: &check.path,
        host,
        user_agent: &check.user_agent,
        headers: &check.headers,
    };
    let request = head.request(probe)?;
    // The rarer paths are boxed, to keep the future of a plain HTTP/1 probe small.
    match check
        .http_version
        .unwrap_or(probe.settings.config.http_version)
    {
        HttpVersion::Http1 if !secure => {
            let mut stream = stream::connect(probe, ConnectionUse::OneRequest).await?;
            // The whole response is read, so dropping the socket sends FIN.
            http1::exchange(probe, &mut stream, request, check).await
        }
        HttpVersion::Http1 => {
            Box::pin(async {
                let mut stream = tls::connect(probe, host, Alpn::Http1).await?;
                http1::exchange(probe, &mut stream, request, check).await?;
                stream::close(stream).await;
                Ok(())
            })
            .await
        }
        HttpVersion::Http2 => {
            let request = request.map(|()| Bytes::new());
            Box::pin(http2::exchange(
                probe,
                secure,
                host,
                request,
                async |response| judge(probe, check, response).await,
            ))
            .await
        }
    }
}
