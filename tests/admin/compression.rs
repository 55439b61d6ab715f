//! A browser opens compressed responses.

use super::{browser::Browser, *};

#[test]
#[ignore = "run by make test-system"]
fn chromium_opens_zstd_and_gzip() {
    let server = scripted_http(|conn, _| {
        let page = format!("<p>{}<h1>the end</h1>", "many words ".repeat(30_000));
        conn.try_send(response_bytes(
            200,
            &[("Content-Type", "text/html")],
            page.as_bytes(),
        ))
    });
    let (lb, front) = Setup::new("http")
        .listener("compress = true")
        .server(&server)
        .start();
    // Without TLS, Chromium offers zstd only to a loopback address.
    for (host, coding) in [("127.0.0.1", "zstd"), (super::browser::OTHER_HOST, "gzip")] {
        let mut browser = Browser::open(&format!("http://{host}:{}/", front.port()));
        browser.wait_for_text("h1", "the end");
        let labels = [("encoding", coding)];
        assert!(lb.metric("evenkeel_compression_responses_total", &labels) >= 1.0);
    }
}
