"""The load generators. Each starts when made; `finish` fails on any error, else returns its count."""

import json
import math
import re
import signal

import newer
from job import SLOW_MS
from process import libc, require
from tools import BIN, CHAIN, SOURCE

WARM_UP = 0.1


class Wrk:
    in_flight = 64

    def __init__(self, bench, proxy, seconds):
        scheme = "https" if proxy.job.protocol == "https" else "http"
        self.exchange = exchange = proxy.job.exchange
        headers = {"Host": "localhost", **exchange.request_headers}
        self.process = bench.spawn("wrk", [
            "wrk", "-t1", "--timeout=20s", f"-c{self.in_flight}", f"-d{math.ceil(seconds) + 5}", "-s", SOURCE / "wrk.lua",
            *(f"--header={name}: {value}" for name, value in headers.items()),
            "{}://{}:{}{}".format(scheme, *proxy.address, exchange.target), exchange.request_body.decode(),
        ])

    def finish(self):
        # Its duration is in whole seconds, so it is given too long and interrupted.
        # Only its main thread wakes from that, and just after a pause another may take the signal.
        libc.tgkill(self.process.pid, self.process.pid, int(signal.SIGINT))
        report = json.loads(self.process.finish().splitlines()[-1])
        require(not any(report["errors"].values()), f"wrk saw errors: {report['errors']}")
        least = report["answers"] * len(self.exchange.response_body) / (10 if self.exchange.gzip else 1)
        require(report["bytes"] > least, f"answers were too short: {report}")
        return report["answers"]


class H2load:
    # As it stops, it may send one more request on each stream than it reports.
    in_flight = 2 * 64

    def __init__(self, bench, proxy, seconds):
        self.body_size = len(proxy.job.exchange.response_body)
        self.process = bench.spawn("h2load", [
            "h2load", "-c8", "-m8", f"-D{seconds * 1000:.0f}ms", "--npn-list=h2", "--groups=X25519",
            "--tls13-ciphers=TLS_AES_128_GCM_SHA256", "--connect-to={}:{}".format(*proxy.address),
            "https://localhost/",
        ])

    def finish(self):
        report = self.process.finish()
        for words in "protocol: h2", " 0 failed, 0 errored, 0 timeout", " 0 3xx, 0 4xx, 0 5xx":
            require(words in report, f"h2load did not report {words!r}:\n{report}")
        answers = _number(r"(\d+) succeeded", report)
        require(_number(r"\((\d+)\) data", report) >= answers * self.body_size, f"answers were too short:\n{report}")
        return answers


class Http3:
    in_flight = 64

    def __init__(self, bench, proxy, seconds):
        streams = newer.command(BIN / "streams")
        self.process = bench.spawn("streams", [*streams, *proxy.address, 8, self.in_flight // 8, seconds, CHAIN])

    def finish(self):
        return json.loads(self.process.finish())["answers"]


class Churn:
    in_flight = 32

    def __init__(self, bench, proxy, seconds):
        mode = "tls" if proxy.job.protocol == "https" else "plain"
        self.process = bench.spawn("churn", [BIN / "churn", *proxy.address, self.in_flight, seconds, mode])

    def finish(self):
        return json.loads(self.process.finish())["answers"]


class Dnsperf:
    in_flight = 100

    def __init__(self, bench, proxy, seconds):
        queries = bench.folder / "queries.txt"
        queries.write_text("".join(f"host{number}.example.test A\n" for number in range(1000)))
        host, port = proxy.address
        self.process = bench.spawn("dnsperf", [
            "dnsperf", "-s", host, "-p", port, "-d", queries, "-c", 16, "-q", self.in_flight, "-t", 5, "-l", seconds,
        ])

    def finish(self):
        report = self.process.finish()
        answers = _number(r"Queries completed:\s+(\d+)", report)
        clean = _number(r"Queries lost:\s+(\d+)", report) == 0 and _number(r"NOERROR (\d+)", report) == answers
        require(clean, f"dnsperf saw errors:\n{report[-1000:]}")
        return answers


class Iperf:
    """Four streams sent without copying: one plain stream leaves both cores partly idle."""

    # Bytes that may still be in buffers when it stops.
    in_flight = 256 * 2**20

    def __init__(self, bench, proxy, seconds):
        host, port = proxy.address
        self.process = bench.spawn("iperf3", [
            "iperf3", "-c", host, "-p", port, "-t", math.ceil(seconds), "--parallel", 4, "--zerocopy", "--json",
        ])

    def finish(self):
        report = json.loads(self.process.finish())
        require("error" not in report, f"iperf3: {report.get('error')}")
        return report["end"]["sum_sent"]["bytes"]


class Paced:
    def __init__(self, bench, proxy, rate, seconds, connections=64, warm_up=WARM_UP):
        self.seconds = seconds
        self.process = bench.spawn(
            "paced", [BIN / "paced", *proxy.address, connections, rate, warm_up, seconds, SLOW_MS / 1000]
        )

    def report(self):
        # A proxy that cannot keep up needs longer for the same requests.
        return json.loads(self.process.finish(30 + 5 * self.seconds))

    def p99(self):
        report = self.report()
        require(report["failed"] == 0, f"{report['failed']} of {report['sent']} requests failed")
        return report["p99_us"]


def _number(pattern, report):
    found = re.search(pattern, report)
    require(found, f"nothing matches {pattern!r} in:\n{report[-1000:]}")
    return int(found[1])
