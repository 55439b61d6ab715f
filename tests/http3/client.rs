//! A blocking HTTP/3 client, on quinn and h3, which can also send any bytes on a stream.

use std::{
    error::Error,
    net::{SocketAddr, UdpSocket},
    sync::{Arc, LazyLock},
};

use bytes::{Buf, Bytes};
use h3::client::{RequestStream, SendRequest};
use http::HeaderMap;
use quinn::{ConnectionError, crypto::rustls::QuicClientConfig};
use tokio::runtime::{Builder, Runtime};

use super::support::{Message, PATIENCE, Response, TlsClient, trusting_client};

pub type Outcome<T> = Result<T, Box<dyn Error>>;

pub const NO_ERROR: u64 = 0x100;
/// A HEADERS frame for `GET https://a/`.
pub const GET: &[u8] = &[1, 8, 0, 0, 0xd1, 0xd7, 0xc1, 0x50, 1, b'a'];

static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| {
    let mut builder = Builder::new_multi_thread();
    builder.worker_threads(1).enable_all().build().unwrap()
});

#[track_caller]
pub fn block_on<F: IntoFuture>(work: F) -> F::Output {
    let result = RUNTIME.block_on(async { tokio::time::timeout(PATIENCE, work).await });
    result.expect("gave up waiting for QUIC")
}

pub fn quic_config(tls: TlsClient) -> quinn::ClientConfig {
    let crypto = QuicClientConfig::try_from(tls.alpn(&["h3"]).config).unwrap();
    quinn::ClientConfig::new(Arc::new(crypto))
}

/// A connection on which nothing has been said.
pub fn connect_quic(
    source: &str,
    address: SocketAddr,
    config: quinn::ClientConfig,
) -> Outcome<(quinn::Endpoint, quinn::Connection)> {
    let _inside = RUNTIME.enter();
    let endpoint = quinn::Endpoint::client(SocketAddr::new(source.parse()?, 0))?;
    let connecting = endpoint.connect_with(config, address, "localhost")?;
    Ok((endpoint, block_on(connecting)?))
}

/// Waits for evenkeel to close the connection, and gives its HTTP/3 error code.
#[track_caller]
pub fn close_code(quic: &quinn::Connection) -> u64 {
    match block_on(quic.closed()) {
        ConnectionError::ApplicationClosed(close) => close.error_code.into(),
        other => panic!("{other}"),
    }
}

pub struct H3Client {
    pub quic: quinn::Connection,
    endpoint: quinn::Endpoint,
    sender: SendRequest<h3_quinn::OpenStreams, Bytes>,
}

impl H3Client {
    #[track_caller]
    pub fn connect(address: SocketAddr) -> Self {
        Self::try_connect(address).unwrap()
    }

    pub fn try_connect(address: SocketAddr) -> Outcome<Self> {
        Self::with("127.0.0.1", address, quic_config(trusting_client()))
    }

    pub fn with(source: &str, address: SocketAddr, config: quinn::ClientConfig) -> Outcome<Self> {
        let (endpoint, quic) = connect_quic(source, address, config)?;
        let (mut driver, sender) =
            block_on(h3::client::new(h3_quinn::Connection::new(quic.clone())))?;
        RUNTIME.spawn(async move { driver.wait_idle().await });
        Ok(Self {
            quic,
            endpoint,
            sender,
        })
    }

    /// Goes on from a new port of this address.
    pub fn move_to(&self, ip: &str) {
        let _inside = RUNTIME.enter();
        let socket = UdpSocket::bind((ip, 0)).unwrap();
        self.endpoint.rebind(socket).unwrap();
    }

    pub fn has_goaway(&self) -> bool {
        h3::ConnectionState::is_closing(&self.sender)
    }

    /// Sends the headers.
    pub fn begin(&self, method: &str, path: &str, headers: &[(&str, &str)]) -> Outcome<H3Stream> {
        let uri = format!("https://localhost{path}");
        let mut head = http::Request::builder().method(method).uri(uri).body(())?;
        *head.headers_mut() = header_map(headers);
        Ok(H3Stream(block_on(self.sender.clone().send_request(head))?))
    }

    /// Sends a whole GET.
    #[track_caller]
    pub fn ask(&self, path: &str) -> H3Stream {
        let mut stream = self.begin("GET", path, &[]).unwrap();
        stream.end(&[]).unwrap();
        stream
    }

    pub fn request(
        &self,
        method: &str,
        path: &str,
        headers: &[(&str, &str)],
        body: &[u8],
    ) -> Outcome<Response> {
        let mut stream = self.begin(method, path, headers)?;
        // An early response may stop the stream; it is what counts.
        let _ = stream.send(body).and_then(|()| stream.end(&[]));
        stream.whole()
    }

    #[track_caller]
    pub fn get(&self, path: &str) -> Response {
        self.request("GET", path, &[], b"").unwrap()
    }

    /// Opens a request stream that starts with these bytes.
    pub fn raw(&self, bytes: &[u8]) -> (quinn::SendStream, quinn::RecvStream) {
        let (mut send, receive) = block_on(self.quic.open_bi()).unwrap();
        // It may be stopped before the end.
        let _ = block_on(send.write_all(bytes));
        (send, receive)
    }

    /// The same, ending the stream. Gives the frames of the response as text.
    pub fn raw_request(&self, bytes: &[u8]) -> Outcome<String> {
        let (_, mut receive) = self.raw(bytes);
        let frames = block_on(receive.read_to_end(1 << 20))?;
        Ok(frames.escape_ascii().to_string())
    }
}

pub struct H3Stream(pub RequestStream<h3_quinn::BidiStream<Bytes>, Bytes>);

impl H3Stream {
    pub fn send(&mut self, body: &[u8]) -> Outcome<()> {
        for piece in body.chunks(1 << 16) {
            block_on(self.0.send_data(Bytes::copy_from_slice(piece)))?;
        }
        Ok(())
    }

    pub fn end(&mut self, trailers: &[(&str, &str)]) -> Outcome<()> {
        if !trailers.is_empty() {
            block_on(self.0.send_trailers(header_map(trailers)))?;
        }
        Ok(block_on(self.0.finish())?)
    }

    /// The next headers, which may be those of an interim response.
    pub fn head(&mut self) -> Outcome<Response> {
        let head = block_on(self.0.recv_response())?;
        let message = Message {
            headers: pairs(head.headers()),
            ..Message::default()
        };
        let status = head.status().as_u16();
        Ok(Response { status, message })
    }

    pub fn piece(&mut self) -> Outcome<Option<Bytes>> {
        let piece = block_on(self.0.recv_data())?;
        Ok(piece.map(|mut piece| piece.copy_to_bytes(piece.remaining())))
    }

    pub fn rest(&mut self) -> Outcome<Vec<u8>> {
        let mut body = Vec::new();
        while let Some(piece) = self.piece()? {
            body.extend_from_slice(&piece);
        }
        Ok(body)
    }

    pub fn whole(&mut self) -> Outcome<Response> {
        let mut response = self.head()?;
        response.message.body = self.rest()?;
        let trailers = block_on(self.0.recv_trailers())?;
        response.message.trailers = pairs(&trailers.unwrap_or_default());
        Ok(response)
    }
}

fn header_map(pairs: &[(&str, &str)]) -> HeaderMap {
    let field = |(name, value): &(&str, &str)| (name.parse().unwrap(), value.parse().unwrap());
    pairs.iter().map(field).collect()
}

fn pairs(headers: &HeaderMap) -> Vec<(String, String)> {
    let fields = headers.iter();
    (fields.map(|(name, value)| (name.to_string(), value.to_str().unwrap().into()))).collect()
}
