"""A running proxy: starting it, and checking that it does the work it is measured on."""

import gzip
import http.client
import re
import socket
import ssl
import sys
import time
from collections.abc import Callable
from functools import partial

import newer
from configs import envoy, evenkeel, haproxy, nginx, relay
from job import HSTS
from origin import listening
from process import PROXY_CORE, require
from tools import CHAIN, command

CONFIGURE: dict[str, Callable] = {
    "evenkeel": evenkeel.configure,
    "haproxy": haproxy.configure,
    "haproxy-new": haproxy.configure,
    "nginx": nginx.configure,
    "nginx-new": partial(nginx.configure, root=newer.ROOT),
    "envoy": envoy.configure,
    "relay": relay.configure,
}
QUERY = b"\x12\x34\x01\x00\x00\x01\x00\x00\x00\x00\x00\x00\x07example\x04test\x00\x00\x01\x00\x01"


class Proxy:
    def __init__(self, bench, program, job, cores=PROXY_CORE):
        self.program, self.job = program, job
        self.address, self.admin_port = (job.host, next(bench.ports)), next(bench.ports)
        self.folder = bench.folder / f"{program}-{self.address[1]}"
        self.folder.mkdir()
        words = [*command(program, bench.options.binary), *self.configure()]
        self.started = time.monotonic()
        self.process = bench.spawn(program, words, cores)
        if bench.options.hold:
            print(f"{program} pid {self.process.pid}", file=sys.stderr, flush=True)

    def configure(self):
        return CONFIGURE[self.program](self.job, self.address[1], self.admin_port, self.folder)

    def ready(self):
        """Waits until the proxy forwards, then checks what it forwards."""
        if self.job.bulk:
            self.process.wait_until(lambda: listening(self.address), "listen")
        elif self.job.protocol == "udp":
            self.process.wait_until(self._resolves, "forward a query")
        else:
            self.process.wait_until(self._forwards, "forward a request")
        if self.job.http and self.program != "relay":
            self._check_headers()
        if self.job.routes:
            self._check_routes()
        return self

    def _resolves(self):
        with socket.socket(type=socket.SOCK_DGRAM) as client:
            client.settimeout(0.2)
            client.connect(self.address)
            client.send(QUERY)
            return QUERY[12:] in client.recv(512)

    def _forwards(self) -> bool:
        load, (response, body) = self.job.exchange, self.fetch()
        return response.status == 200 and (gzip.decompress(body) if load.gzip else body) == load.response_body

    def fetch(self, **headers):
        """Sends the load's request once."""
        load = self.job.exchange
        return _exchange(self._connect(), load.method, load.target, load.request_headers | headers, load.request_body)

    def _check_routes(self):
        require(self.fetch()[0].getheader("Strict-Transport-Security") == HSTS, f"{self.program} did not add HSTS")
        require(self.fetch(**{"X-Tenant": "t1"})[0].status != 200, f"{self.program} ignored a route's condition")

    def _connect(self):
        client = http.client.HTTPConnection("localhost")
        client.sock = socket.create_connection(self.address, timeout=2)
        if self.job.protocol == "https":
            client.sock = ssl.create_default_context(cafile=CHAIN).wrap_socket(client.sock, server_hostname="localhost")
        return client

    def _check_headers(self):
        received = _exchange(self._connect(), "GET", "/echo", {})[1].decode().lower()
        for header in (
            "host: localhost\r",
            "x-forwarded-for: 127.0.0.1\r",
            "x-real-ip: 127.0.0.1\r",
            f"x-forwarded-proto: {self.job.protocol}\r",
            "x-forwarded-host: localhost\r",
            "via: 1.1 ",
        ):
            require(f"\n{header}" in received, f"{self.program} did not send {header.strip()!r}:\n{received}")

    def admin(self, method, path):
        client = http.client.HTTPConnection("127.0.0.1", self.admin_port, timeout=30)
        response, body = _exchange(client, method, path, {"Authorization": f"Bearer {evenkeel.TOKEN}"})
        require(response.status == 200, f"{self.program} gave {method} {path} a {response.status}: {body[:500]!r}")
        return body

    def total(self, metric, label=""):
        """The sum of the series of one of evenkeel's metrics that carry a label."""
        series = re.findall(rf"^{metric}{{(.*)}} (\S+)$", self.admin("GET", "/metrics").decode(), re.M)
        require(series, f"evenkeel exports no {metric}")
        return sum(float(value) for labels, value in series if label in labels)

    def require_passing_probes(self):
        if self.program == "evenkeel":
            failed = self.total("evenkeel_server_checks_total", 'result="fail"')
        elif self.program == "envoy":
            failed = self.admin("GET", "/clusters").count(b"failed_active_hc")
        else:
            failed = self.process.output().count(" is DOWN")
        require(not failed, f"{self.program} failed {failed:.0f} probes of healthy servers")


def start_all(bench, job):
    proxies = {program: Proxy(bench, program, job) for program in bench.programs}
    return {program: proxy.ready() for program, proxy in proxies.items()}


def _exchange(client, method, path, headers, body=b""):
    try:
        client.request(method, path, body or None, headers)
        response = client.getresponse()
        return response, response.read()
    finally:
        client.close()
