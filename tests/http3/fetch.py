"""With aioquic: prints the page at /, then checks that /echo returns a body. Usage: CA PORT SIZE."""

import asyncio
import os
import sys

from aioquic.asyncio import QuicConnectionProtocol, connect
from aioquic.h3.connection import H3_ALPN, H3Connection
from aioquic.h3.events import DataReceived, HeadersReceived
from aioquic.quic.configuration import QuicConfiguration
from aioquic.quic.events import QuicEvent

PIECE = 1 << 16


class Client(QuicConnectionProtocol):
    def start(self) -> None:
        self.events: asyncio.Queue[object] = asyncio.Queue()
        self.http = H3Connection(self._quic)

    def quic_event_received(self, event: QuicEvent) -> None:
        for http_event in self.http.handle_event(event):
            self.events.put_nowait(http_event)

    async def request(self, method: bytes, path: bytes, body: bytes) -> bytes:
        stream = self._quic.get_next_available_stream_id()
        head = [(b":method", method), (b":scheme", b"https"), (b":authority", b"localhost"), (b":path", path)]
        self.http.send_headers(stream, head, end_stream=not body)
        for start in range(0, len(body), PIECE):
            self.http.send_data(stream, body[start : start + PIECE], end_stream=start + PIECE >= len(body))
        self.transmit()
        received = bytearray()
        while True:
            event = await self.events.get()
            assert isinstance(event, HeadersReceived | DataReceived), event
            if isinstance(event, HeadersReceived):
                assert (b":status", b"200") in event.headers, event
            else:
                received += event.data
            if event.stream_ended:
                return bytes(received)


async def main(ca: str, port: int, size: int) -> None:
    configuration = QuicConfiguration(alpn_protocols=H3_ALPN, server_name="localhost", cafile=ca)
    async with connect(
        "127.0.0.1", port, configuration=configuration, create_protocol=Client, wait_connected=False
    ) as client:
        assert isinstance(client, Client)
        client.start()
        print((await client.request(b"GET", b"/", b"")).decode(), end="")
        body = os.urandom(size)
        assert await client.request(b"POST", b"/echo", body) == body


asyncio.run(main(sys.argv[1], int(sys.argv[2]), int(sys.argv[3])))
