//! From a request to the function that handles it.

use std::sync::atomic::Ordering::Relaxed;

use http::{HeaderValue, Method, Request, StatusCode, header, request::Parts};
use hyper::body::Incoming;

use super::{
    access, changes,
    connection::Connection,
    events,
    forwarded::is_forwarded,
    metrics, overview, page, pools,
    response::{self, Failure, Response},
    url,
};

#[derive(Clone, Copy)]
enum Route<'a> {
    Page,
    Metrics,
    Alive,
    Ready,
    OpenApi,
    Overview,
    Search,
    Events,
    Pools,
    Pool(&'a str),
    Server(&'a str, &'a str),
    Reload,
    Upgrade,
}

impl<'a> Route<'a> {
    fn find(segments: &[&'a str]) -> Option<Self> {
        Some(match *segments {
            [""] => Self::Page,
            ["metrics"] => Self::Metrics,
            ["healthz"] => Self::Alive,
            ["readyz"] => Self::Ready,
            ["api", "v1", "openapi.json"] => Self::OpenApi,
            ["api", "v1", "status"] => Self::Overview,
            ["api", "v1", "servers"] => Self::Search,
            ["api", "v1", "events"] => Self::Events,
            ["api", "v1", "pools"] => Self::Pools,
            ["api", "v1", "pools", pool] => Self::Pool(pool),
            ["api", "v1", "pools", pool, "servers", server] => Self::Server(pool, server),
            ["api", "v1", "reload"] => Self::Reload,
            ["api", "v1", "upgrade"] => Self::Upgrade,
            _ => return None,
        })
    }

    fn methods(self) -> &'static str {
        match self {
            Self::Server(..) => "GET, HEAD, PATCH, PUT, DELETE",
            Self::Reload | Self::Upgrade => "POST",
            _ => "GET, HEAD",
        }
    }
}

pub async fn respond(client: &Connection, request: Request<Incoming>) -> Response {
    let (request, body) = request.into_parts();
    let verdict = {
        let snapshot = client.snapshot();
        let public_status = snapshot.config.admin.public_status;
        access::check(
            client.peer,
            &request,
            snapshot.token.as_deref(),
            public_status,
            |from, to| is_forwarded(&snapshot, from, to),
        )
    };
    match verdict {
        Ok(()) => dispatch(client, &request, body)
            .await
            .unwrap_or_else(Into::into),
        Err(failure) if failure.status == StatusCode::UNAUTHORIZED => challenge(&request, failure),
        Err(failure) => failure.into(),
    }
}

/// A browser cannot send a token when it opens a URL, so it gets the empty page, which asks for it.
fn challenge(request: &Parts, failure: Failure) -> Response {
    let accept = request.headers.get(header::ACCEPT);
    let wants_page = accept.is_some_and(|value| value.as_bytes().starts_with(b"text/html"));
    let mut response = match request.uri.path() {
        "/" if wants_page => page::render(failure.status),
        _ => failure.into(),
    };
    let scheme = HeaderValue::from_static("Bearer realm=\"evenkeel\"");
    response
        .headers_mut()
        .insert(header::WWW_AUTHENTICATE, scheme);
    response
}

async fn dispatch(
    client: &Connection,
    request: &Parts,
    body: Incoming,
) -> Result<Response, Failure> {
    let (method, path) = (&request.method, request.uri.path());
    let segments = path.split('/').skip(1).map(url::decode);
    let segments = segments.collect::<Result<Vec<_>, _>>()?;
    let route = Route::find(&segments.iter().map(String::as_str).collect::<Vec<_>>());
    let route = route.ok_or_else(|| {
        let why = format!("there is nothing at {path}; /api/v1/openapi.json lists the routes");
        Failure::new(StatusCode::NOT_FOUND, why)
    })?;
    let methods = route.methods();
    if !methods.split(", ").any(|allowed| allowed == method) {
        let why = format!("{path} takes {methods}, not {method}");
        let mut response = Response::from(Failure::new(StatusCode::METHOD_NOT_ALLOWED, why));
        let methods = HeaderValue::from_static(methods);
        response.headers_mut().insert(header::ALLOW, methods);
        return Ok(response);
    }
    let plain = |status, text: &'static str| response::whole(status, "text/plain", text);
    Ok(match route {
        Route::Page => page::render(StatusCode::OK),
        Route::Metrics => metrics::scrape(client).await,
        Route::Alive => plain(StatusCode::OK, "ok\n"),
        Route::Ready if client.handle.vitals.ready.load(Relaxed) => {
            plain(StatusCode::OK, "ready\n")
        }
        Route::Ready => plain(StatusCode::SERVICE_UNAVAILABLE, "not ready\n"),
        Route::OpenApi => {
            response::whole(StatusCode::OK, response::JSON, include_str!("openapi.json"))
        }
        Route::Overview => overview::summary(client),
        Route::Search => overview::search(client, request.uri.query().unwrap_or_default())?,
        Route::Events => events::follow(client).await,
        Route::Pools => pools::list(client).await,
        Route::Pool(pool) => pools::one(client, pool).await?,
        Route::Server(pool, server) => match *method {
            Method::PATCH => changes::edit(client, pool, server, body).await?,
            Method::PUT => changes::add(client, pool, server, body).await?,
            Method::DELETE => changes::remove(client, pool, server).await?,
            _ => pools::server(client, pool, server, StatusCode::OK)?,
        },
        Route::Reload => changes::reload(client).await?,
        Route::Upgrade => changes::upgrade(client).await?,
    })
}
