use super::{Coding::*, *};

const GZIP: &str = "accept-encoding: gzip";
const HTML: &str = "content-type: text/html";

fn fields(lines: &[&str]) -> Fields {
    let mut fields = Fields::default();
    for (name, value) in lines.iter().map(|line| line.split_once(": ").unwrap()) {
        fields.push_named(name, value.as_bytes());
    }
    fields
}

/// The coding, and the response's `Vary`.
fn choose(request: &[&str], status: u16, length: u64, lines: &[&str]) -> (Option<Coding>, String) {
    let mut response = Response::new(status.try_into().unwrap(), Framing::Length(length));
    response.fields = fields(lines);
    let coding = Negotiation::new(&fields(request)).choose(&mut response);
    let vary = response.fields.find("vary").unwrap_or_default();
    (coding, String::from_utf8_lossy(vary).into())
}

#[test]
fn the_clients_weights_choose_the_coding() {
    for (offer, wanted) in [
        ("gzip, deflate, br, zstd", Some(Zstd)),
        ("GZIP", Some(Gzip)),
        ("x-gzip", Some(Gzip)),
        ("zstd;q=0.5, gzip ; Q=0.501", Some(Gzip)),
        ("zstd;q=0, gzip;q=0.001", Some(Gzip)),
        ("*", Some(Gzip)),
        ("zstd, *;q=0", Some(Zstd)),
        ("gzip;q=0.000, *", None),
        ("gzip;q=0.5, identity", None),
        ("gzip;q=0.5, *", None),
        ("gzip;q=x, zstd;q=NaN", None),
        ("gzip;q=2", None),
        ("br, gzipped", None),
        (",;", None),
        ("", None),
    ] {
        let line = format!("accept-encoding: {offer}");
        assert_eq!(preferred_coding(&fields(&[&line])), wanted, "{offer}");
    }
    assert_eq!(
        preferred_coding(&fields(&["accept-encoding: br", GZIP])),
        Some(Gzip)
    );
}

#[test]
fn only_text_like_types_are_compressed() {
    let yes = "TEXT/CSS text/html;charset=utf-8 application/json image/svg+xml application/ld+json";
    assert!(yes.split(' ').all(|kind| is_text_like(kind.as_bytes())));
    let no = "text/event-stream;a=b application/grpc+json application/grpc-web-text image/png \
              font/woff2 application/octet-stream multipart/byteranges;a=text/html ;";
    assert!(!no.split(' ').any(|kind| is_text_like(kind.as_bytes())));
}

#[test]
fn a_response_that_can_never_be_compressed_is_left_alone() {
    for (status, length, lines) in [
        (200, 1023, &[HTML][..]),
        (200, 1024, &[]),
        (204, 1024, &[HTML]),
        (205, 1024, &[HTML]),
        (200, 1024, &[HTML, "content-encoding: br"]),
        (200, 1024, &[HTML, "cache-control: public, No-Transform"]),
    ] {
        assert_eq!(
            choose(&[GZIP], status, length, lines),
            (None, String::new()),
            "{lines:?}"
        );
    }
}

#[test]
fn one_that_depends_on_the_request_gets_vary() {
    let varies = |coding| (coding, "Accept-Encoding".to_owned());
    assert_eq!(choose(&[GZIP], 404, 1024, &[HTML]), varies(Some(Gzip)));
    assert_eq!(choose(&[GZIP], 206, 10, &[HTML]), varies(None));
    for request in [
        &[][..],
        &[GZIP, "range: bytes=0-"],
        &[GZIP, "cache-control: no-transform"],
    ] {
        assert_eq!(choose(request, 200, 1024, &[HTML]), varies(None));
    }
    for (lines, wanted) in [
        (&[HTML, "vary: A", "vary: B"][..], "A, B, Accept-Encoding"),
        (&[HTML, "vary: a, accept-encoding"], "a, accept-encoding"),
        (&[HTML, "vary: *"], "*"),
    ] {
        assert_eq!(choose(&[GZIP], 200, 1024, lines).1, wanted);
    }
    assert_eq!(
        choose(&[GZIP], 304, 0, &["vary: A"]).1,
        "A, Accept-Encoding"
    );
}
