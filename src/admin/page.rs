//! The status page: one document that holds no data and loads nothing but the API.

use http::{HeaderValue, StatusCode, header};

use super::response::{self, Failure, Response};

pub fn render(status: StatusCode) -> Response {
    let mut nonce = [0; 16];
    let random = aws_lc_rs::rand::fill(&mut nonce);
    let nonce = hex::encode(nonce);
    let policy = HeaderValue::try_from(format!(
        "default-src 'none'; script-src 'nonce-{nonce}'; style-src 'nonce-{nonce}'; \
         connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'; \
         frame-ancestors 'none'; require-trusted-types-for 'script'"
    ));
    let (Ok(()), Ok(policy)) = (random, policy) else {
        return Failure::new(StatusCode::INTERNAL_SERVER_ERROR, "cannot make a nonce").into();
    };
    let style = include_str!("page/style.css");
    let script = concat!(
        include_str!("page/draw.js"),
        include_str!("page/servers.js"),
        include_str!("page/rules.js"),
        include_str!("page/main.js"),
    );
    let style = format!("<style nonce=\"{nonce}\">{style}</style>");
    let script = format!("<script type=\"module\" nonce=\"{nonce}\">{script}</script>");
    let page = include_str!("page/index.html")
        .replacen("<!-- style -->", &style, 1)
        .replacen("<!-- script -->", &script, 1);
    let mut response = response::whole(status, "text/html; charset=utf-8", page);
    response
        .headers_mut()
        .insert(header::CONTENT_SECURITY_POLICY, policy);
    response
}
