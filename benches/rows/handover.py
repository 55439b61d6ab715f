"""An upgrade under as many open TCP connections as the limit on open files allows."""

import contextlib
import json
import os
import resource
import selectors
import signal
import socket
import time
from collections.abc import Iterator

from bench import Bench
from exchanges import SMALL
from figure import Figure
from job import Job
from origin import Origin
from process import require
from proxy import Proxy

MAX_CONNECTIONS = 50_000
# These ask again as soon as they have a response. They are spread among the idle ones.
BUSY = 100
# Each source address has only so many ports.
PER_SOURCE = 10_000
REQUEST = b"GET / HTTP/1.1\r\nHost: localhost\r\n\r\n"


def run(bench: Bench) -> list[Figure]:
    # A connection takes two descriptors, and evenkeel keeps an eighth of them from new clients.
    limit = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    count = min(MAX_CONNECTIONS, (limit - 1000) * 7 // 16 // 100 * 100)
    require(count >= BUSY, f"a limit of {limit} open files is too low")
    times, pauses = zip(*(_round(bench, count) for _ in range(bench.rounds)), strict=True)
    title = f"Handing over {count:,} TCP connections"
    return [
        Figure(f"{title}: time", "ms", {"evenkeel": list(times)}, at_most=2000, absolute=True),
        Figure(f"{title}: longest pause", "ms", {"evenkeel": list(pauses)}, at_most=50, absolute=True),
    ]


def _round(bench: Bench, count: int) -> tuple[float, float]:
    origin = Origin(bench)
    proxy = Proxy(bench, "evenkeel", Job("tcp", origin.servers())).ready()
    with contextlib.ExitStack() as stack:
        clients = []
        for number in range(count):
            # The kernel is slow to find a free port, and those of earlier rounds are in TIME_WAIT.
            source = (f"127.1.{proxy.address[1] % 256}.{1 + number // PER_SOURCE}", 10_000 + number % PER_SOURCE)
            clients.append(stack.enter_context(socket.create_connection(proxy.address, 5, source)))
            _ask(clients[-1])
        stack.enter_context(_stopping_successor(proxy))
        figures = _upgrade(proxy, clients[:: count // BUSY])
        for client in clients:
            _ask(client)
    origin.process.stop()
    return figures


def _upgrade(proxy: Proxy, busy: list[socket.socket]) -> tuple[float, float]:
    """Milliseconds from the signal until the old process has ended, and of the slowest response meanwhile."""
    with selectors.DefaultSelector() as selector:
        asked = {}
        for client in busy:
            selector.register(client, selectors.EVENT_READ, client)
            asked[client] = time.monotonic()
            client.sendall(REQUEST)
        began, ended, pause = time.monotonic(), None, 0.0
        os.kill(proxy.process.pid, signal.SIGUSR2)
        while asked:
            require(time.monotonic() < began + 25, f"the handover did not end:\n{proxy.process.output()[-2000:]}")
            if ended is None and proxy.process.child.poll() is not None:
                ended = time.monotonic()
            for key, _ in selector.select(0.1):
                _receive(key.data)
                pause = max(pause, time.monotonic() - asked.pop(key.data))
                if ended is None:
                    asked[key.data] = time.monotonic()
                    key.data.sendall(REQUEST)
    require(proxy.process.child.returncode == 0, f"the old process failed:\n{proxy.process.output()[-2000:]}")
    return ((ended or began) - began) * 1000, pause * 1000


@contextlib.contextmanager
def _stopping_successor(proxy: Proxy) -> Iterator[None]:
    """The new process is no child of the benchmark, so nothing else would stop it."""
    try:
        yield
    finally:
        with contextlib.suppress(OSError):
            os.kill(json.loads(proxy.admin("GET", "/api/v1/status"))["pid"], signal.SIGKILL)


def _ask(client: socket.socket) -> None:
    client.sendall(REQUEST)
    _receive(client)


def _receive(client: socket.socket) -> None:
    response = b""
    while not response.endswith(SMALL.response_body):
        part = client.recv(4096)
        require(part, "a connection was closed")
        response += part
    require(response == SMALL.response(), f"a response was changed: {response!r}")
