"""Resident memory per connection that has carried one request and gone quiet."""

import contextlib
import socket
import time

from exchanges import SMALL
from figure import Figure
from job import Job
from origin import Origin
from process import require
from proxy import start_all

# All programs hold theirs at once, within the 20,000 descriptors that this process and the
# servers can count on.
CONNECTIONS = 3000
QUIET_SECONDS = 5


def idle(bench, protocol):
    samples = {name: [] for name in bench.programs}
    for _ in range(bench.rounds):
        for name, size in _round(bench, protocol).items():
            samples[name].append(size / 1000)
    return [Figure(f"Memory per idle {protocol.upper()} connection", "KB", samples, at_most=1.5, absolute=True)]


def _round(bench, protocol):
    # New processes, as a used one would fill the memory that it freed earlier.
    origin = Origin(bench)
    proxies = start_all(bench, Job(protocol, origin.servers()))
    before = {name: proxy.process.resident_bytes() for name, proxy in proxies.items()}
    with contextlib.ExitStack() as stack:
        clients = []
        for name in bench.shuffled():
            for _ in range(CONNECTIONS):
                client = stack.enter_context(socket.create_connection(proxies[name].address, timeout=5))
                clients.append((name, client))
                _ask(name, client)
        time.sleep(max(QUIET_SECONDS, bench.seconds))
        after = {name: proxy.process.resident_bytes() for name, proxy in proxies.items()}
        # Closing idle connections would be the cheapest way to hold them.
        for name, client in clients:
            _ask(name, client)
        for process in *(proxy.process for proxy in proxies.values()), origin.process:
            process.stop()
    return {name: (after[name] - before[name]) / CONNECTIONS for name in proxies}


def _ask(name, client):
    client.sendall(b"GET / HTTP/1.1\r\nHost: localhost\r\n\r\n")
    answer = b""
    while not answer.endswith(SMALL.response_body):
        part = client.recv(4096)
        answer += part
        require(part and answer.startswith(b"HTTP/1.1 200"), f"{name} closed or answered wrongly: {answer!r}")
