"""The request that an HTTP load sends, and the response that the servers give to it."""

from dataclasses import dataclass, field

import page

KIB = 1024


def letters(size: int) -> bytes:
    return (b"abcdefghijklmnopqrstuvwxyz" * (size // 26 + 1))[:size]


@dataclass(frozen=True)
class Exchange:
    target: str = "/"
    # Beside Host.
    request_headers: dict[str, str] = field(default_factory=dict)
    # With a body, the request is a POST.
    request_body: bytes = b""
    # Beside Content-Length or Transfer-Encoding.
    response_headers: dict[str, str] = field(default_factory=lambda: {"Content-Type": "text/plain"})
    response_body: bytes = letters(256)
    chunk_size: int | None = None
    # The proxy compresses the response.
    gzip: bool = False
    # What the peers are tuned to: a buffer larger than their default, and splicing.
    buffer_size: int | None = None
    splice: bool = False

    @property
    def method(self) -> str:
        return "POST" if self.request_body else "GET"

    def response(self) -> bytes:
        """As the servers send it."""
        body, size = self.response_body, self.chunk_size
        framing = "Transfer-Encoding: chunked" if size else f"Content-Length: {len(body)}"
        if size:
            chunks = [body[start : start + size] for start in range(0, len(body), size)]
            body = b"".join(b"%x\r\n%b\r\n" % (len(chunk), chunk) for chunk in [*chunks, b""])
        fields = [f"{name}: {value}" for name, value in self.response_headers.items()]
        return "\r\n".join(["HTTP/1.1 200 OK", *fields, framing, "", ""]).encode() + body


SMALL = Exchange()

BROWSER = Exchange(
    target="/shop/products/4711?colour=blue&size=m",
    request_headers={
        "Connection": "keep-alive",
        "sec-ch-ua": '"Chromium";v="140", "Not=A?Brand";v="24", "Google Chrome";v="140"',
        "sec-ch-ua-mobile": "?0",
        "sec-ch-ua-platform": '"Windows"',
        "User-Agent": "Mozilla/5.0 (Windows NT 10.0; Win64; x64) AppleWebKit/537.36 (KHTML, like Gecko) "
        "Chrome/140.0.0.0 Safari/537.36",
        "Accept": "text/html,application/xhtml+xml,application/xml;q=0.9,image/avif,image/webp,*/*;q=0.8",
        "Sec-Fetch-Site": "same-origin",
        "Sec-Fetch-Mode": "navigate",
        "Sec-Fetch-Dest": "document",
        "Referer": "http://localhost/shop/search?q=jacket",
        "Accept-Encoding": "gzip, deflate, br, zstd",
        "Accept-Language": "en-GB,en;q=0.9,de;q=0.8",
        "Cookie": f"session={'5f3a9c1e' * 8}; csrf={'b7d2' * 8}; visitor=1.2.1873456120.1766000000; "
        "consent=necessary%2Cstatistics; currency=EUR; theme=dark",
    },
    response_headers={
        "Date": "Mon, 21 Dec 2026 09:00:00 GMT",
        "Server": "origin",
        "Content-Type": "text/html; charset=utf-8",
        "Cache-Control": "private, max-age=0, must-revalidate",
        "ETag": '"c00-5f3a9c1e7b2d4"',
        "Last-Modified": "Sun, 20 Dec 2026 17:30:00 GMT",
        "Vary": "Accept-Encoding, Cookie",
        "X-Content-Type-Options": "nosniff",
        "Set-Cookie": "last_seen=4711; Path=/; Max-Age=86400; HttpOnly; SameSite=Lax",
    },
    response_body=letters(3 * KIB),
)

DOWNLOAD = Exchange(response_body=letters(1024 * KIB), buffer_size=256 * KIB, splice=True)

UPLOAD = Exchange(
    request_headers={"Content-Type": "application/octet-stream"},
    request_body=letters(16 * KIB),
    buffer_size=64 * KIB,
)

CHUNKED = Exchange(response_body=letters(32 * KIB), chunk_size=4 * KIB, buffer_size=64 * KIB)

ROUTED = Exchange(target="/service50/items/7", request_headers={"X-Tenant": "t50", "X-Debug": "1"})

PAGE = Exchange(
    request_headers={"Accept-Encoding": "gzip"},
    response_headers={"Content-Type": "text/html; charset=utf-8"},
    response_body=page.html(50_000),
    gzip=True,
    buffer_size=64 * KIB,
)
