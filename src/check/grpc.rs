//! The `grpc` check: one call of `grpc.health.v1.Health/Check`.

use h2::RecvStream;
use http::{
    HeaderMap, HeaderValue, Method, Response, StatusCode,
    header::{CONTENT_TYPE, TE},
    uri::PathAndQuery,
};
use prost::Message;

use super::{
    http::{http2, request::Head},
    probe::Probe,
    reply::{MAX_SEARCH, quote},
    verdict::{Step, Verdict},
};
use crate::config::GrpcCheck;

#[derive(Message)]
struct HealthCheckRequest {
    #[prost(string, tag = "1")]
    service: String,
}

#[derive(Message)]
struct HealthCheckResponse {
    #[prost(int32, tag = "1")]
    status: i32,
}

pub async fn probe(probe: &Probe<'_>, check: &GrpcCheck) -> Step<()> {
    let host = check.host.as_deref();
    let head = Head {
        method: &Method::POST,
        path: &PathAndQuery::from_static("/grpc.health.v1.Health/Check"),
        host,
        user_agent: &check.user_agent,
        headers: &check.headers,
    };
    let service = check.service.clone();
    let message = HealthCheckRequest { service }.encode_to_vec();
    let framed = [&[0][..], &(message.len() as u32).to_be_bytes(), &message].concat();
    let mut request = head.request(probe)?.map(|()| framed.into());
    let headers = request.headers_mut();
    headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/grpc"));
    headers.insert(TE, HeaderValue::from_static("trailers"));
    let secure = probe.settings.tls.is_some();
    http2::exchange(probe, secure, host, request, async |response| {
        probe.decide(judge(response).await.unwrap_or_else(|verdict| verdict));
        Ok(())
    })
    .await
}

async fn judge(response: Response<RecvStream>) -> Step<Verdict> {
    let (head, mut body) = response.into_parts();
    if head.status != StatusCode::OK {
        let code = head.status.as_u16();
        return Err(Verdict::fail(format!("status {code}, wanted gRPC's 200")));
    }
    let mut framed = Vec::new();
    while let Some(piece) = http2::piece(&mut body).await? {
        framed.extend_from_slice(&piece);
        if framed.len() > MAX_SEARCH {
            return Err(Verdict::fail("the gRPC answer is longer than 64 KiB"));
        }
    }
    // A call that fails at once has its status in the head.
    let trailers = body.trailers().await.map_err(http2::failure)?;
    call_succeeded(&trailers.unwrap_or(head.headers))?;
    let status = match decode(&framed).map(|answer| answer.status) {
        Some(1) => return Ok(Verdict::pass("SERVING")),
        Some(2) => "NOT_SERVING",
        Some(3) => "SERVICE_UNKNOWN",
        Some(_) => "UNKNOWN",
        None => return Err(Verdict::fail("the answer is not a gRPC health response")),
    };
    Ok(Verdict::fail(format!("{status}, wanted SERVING")))
}

fn call_succeeded(trailers: &HeaderMap) -> Step<()> {
    let field = |name| trailers.get(name).map(HeaderValue::as_bytes);
    Err(match field("grpc-status") {
        Some(b"0") => return Ok(()),
        Some(b"5") => Verdict::fail("gRPC status NOT_FOUND: the server does not know the service"),
        Some(b"12") => Verdict::fail("gRPC status UNIMPLEMENTED: the server has no grpc.health.v1"),
        Some(code) => {
            let message = quote(field("grpc-message").unwrap_or_default());
            Verdict::fail(format!("gRPC status {}: {message}", quote(code)))
        }
        None => Verdict::fail("the answer is not gRPC: it has no grpc-status"),
    })
}

/// One message, not compressed, since we offered no compression.
fn decode(framed: &[u8]) -> Option<HealthCheckResponse> {
    let (length, rest) = framed.strip_prefix(&[0])?.split_first_chunk()?;
    HealthCheckResponse::decode(rest.get(..u32::from_be_bytes(*length) as usize)?).ok()
}
