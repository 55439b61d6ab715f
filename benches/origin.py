"""The servers behind the proxy (c/origin.c) and their counts."""

import mmap
import socket

from exchanges import SMALL
from tools import BIN

ALL_500, HALF_500, DELAY = 1, 2, 3
SERVERS = 4


class Origin:
    def __init__(self, bench, exchange=SMALL):
        self.ports = [next(bench.ports) for _ in range(SERVERS)]
        path = bench.folder / f"origin-{self.ports[0]}.counts"
        path.write_bytes(bytes(32))
        with open(path, "r+b") as file:
            self.shared = memoryview(mmap.mmap(file.fileno(), 0)).cast("Q")
        response = path.with_suffix(".response")
        response.write_bytes(exchange.response())
        self.process = bench.spawn("origin", [BIN / "origin", path, response, self.ports[0], SERVERS])
        self.process.wait_until(lambda: listening(("127.0.0.1", self.ports[-1])), "listen")

    def servers(self, host="127.0.0.1"):
        return [(host, port) for port in self.ports]

    def fleet(self, count):
        """Many servers, each with a loopback address of its own."""
        return [(f"127.{1 + n // 62500}.{n // 250 % 250}.{1 + n % 250}", self.ports[0]) for n in range(count)]

    def requests(self):
        return self.shared[0]

    def accepted(self):
        return self.shared[1]

    def checks(self):
        return self.shared[2]

    def break_first_server(self, fault):
        self.shared[3] = fault


def listening(address):
    socket.create_connection(address, timeout=1).close()
    return True
