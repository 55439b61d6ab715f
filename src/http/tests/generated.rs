//! The codec's properties, on seeded messages that are nearly right.

use fastrand::Rng;
use http::{Method, Version};

use crate::http::properties;

const CASES: u64 = 4000;

const REQUEST_LINES: &[&str] = &[
    "GET / HTTP/1.1",
    "POST /a?b={\"c\":1} HTTP/1.1",
    "PUT http://b.test:8?q HTTP/1.1",
    "POST /a#b HTTP/1.1",
    "OPTIONS * HTTP/1.1",
    "POST /é HTTP/1.0",
];
const STATUS_LINES: &[&str] = &[
    "HTTP/1.1 200 OK",
    "HTTP/1.1 200",
    "HTTP/1.1  404  Non trouvé ",
    "HTTP/1.0 200 OK",
    "HTTP/1.1 204 No Content",
    "HTTP/1.1 304 Not Modified",
    "HTTP/1.1 103 Hints\r\nLink: <a>\r\n\r\nHTTP/1.1 200 OK",
];
const FIELDS: &[&str] = &[
    "A: 1",
    "a:2",
    "Empty:",
    "Wide: é\t é ",
    "Spaced : 1",
    "Folded: one\r\n\ttwo",
    "Connection: close",
    "Connection: keep-alive, A, Content-Length",
    "Connection: upgrade\r\nUpgrade: websocket",
    "TE: trailers",
    "Trailer: Sum, Content-Length",
    "Expect: 100-continue",
    "Content-Length: 5",
    "Content-Length: 5, 5",
    "Transfer-Encoding: gzip",
];
const BODIES: &[&str] = &[
    "\r\n",
    "Content-Length: 0\r\n\r\n",
    "Content-Length: 5\r\n\r\nhello",
    "Transfer-Encoding: chunked\r\n\r\n0\r\n\r\n",
    "Transfer-Encoding: Chunked\r\n\r\n02 ;a=\"b\"\r\nhe\r\nA\r\n0123456789\r\n0\r\n\r\n",
    "Transfer-Encoding: chunked\r\n\r\n1\r\na\r\n0;x\r\nSum: 7\r\nContent-Length: 1\r\n\r\n",
];

fn message(rng: &mut Rng, start: &[&str]) -> Vec<u8> {
    let mut text = format!("{}\r\nHost: a\r\n", rng.choice(start).unwrap());
    for _ in 0..rng.usize(..4) {
        text += rng.choice(FIELDS).unwrap();
        text += if rng.u8(..8) == 0 { "\n" } else { "\r\n" };
    }
    text += rng.choice(BODIES).unwrap();
    text += rng.choice(["", "GET /next HTTP/1.1\r\n\r\n"]).unwrap();
    let mut bytes = text.into_bytes();
    for _ in 0..rng.usize(..3) {
        let at = rng.usize(..bytes.len());
        let odd = *rng.choice(b"\r\n \t\0;:,0f+\x0b\x7f\xff").unwrap();
        match rng.u8(..3) {
            0 => bytes[at] = odd,
            1 => bytes.insert(at, odd),
            _ => drop(bytes.remove(at)),
        }
    }
    bytes
}

fn check(start: &[&str], holds: impl Fn(&[u8], &mut Rng) -> bool + std::panic::RefUnwindSafe) {
    let accepted = (0..CASES).filter(|&seed| {
        let mut rng = Rng::with_seed(seed);
        let input = message(&mut rng, start);
        let verdict = std::panic::catch_unwind(|| holds(&input, &mut rng.clone()));
        verdict.unwrap_or_else(|_| panic!("seed {seed}: {}", input.escape_ascii()))
    });
    let share = accepted.count() as f64 / CASES as f64;
    assert!((0.2..0.8).contains(&share), "{share} were accepted");
}

#[test]
fn requests_read_the_same_in_pieces_and_to_hyper() {
    check(REQUEST_LINES, |input, _| properties::request(input));
}

#[test]
fn responses_read_the_same_in_pieces_and_to_hyper() {
    check(STATUS_LINES, |input, rng| {
        let method = rng
            .choice([Method::GET, Method::GET, Method::HEAD])
            .unwrap();
        let client = rng.choice([Version::HTTP_10, Version::HTTP_11]).unwrap();
        properties::response(input, &method, client)
    });
}
