"""The cost of checking a large pool."""

import math
import time
from dataclasses import dataclass

import measure
import network
from bench import column
from figure import HAPROXY, Figure
from job import Job, Probes
from origin import Origin
from process import require
from proxy import Proxy

SERVERS, INTERVAL = 10_000, 2


@dataclass
class Probing:
    sample: measure.Sample
    resident_bytes: int
    # Probes that arrived over probes that were due.
    on_schedule: float


def watch(bench, origin, program, kind, servers, interval):
    """Starts a program afresh, since it cannot be kept from probing, and measures whole intervals."""
    probes = Probes(kind, origin.fleet(servers), interval * 1000)
    count = origin.checks if kind == "http" else network.handshakes_answered
    first = count()
    proxy = Proxy(bench, program, Job("tcp", origin.servers(), probes=probes))
    proxy.process.wait_until(lambda: count() - first >= servers, "probe every server", 60)
    proxy.ready()
    time.sleep(0.1)
    sample = measure.window(proxy, count, math.ceil(bench.seconds / interval) * interval)
    resident = proxy.process.resident_bytes()
    proxy.require_passing_probes()
    proxy.process.stop()
    return Probing(sample, resident, sample.per_second() * interval / servers)


def _paired(bench, kind_for):
    origin = Origin(bench)

    def one(name):
        probing = watch(bench, origin, name, kind_for(name), SERVERS, INTERVAL)
        # Falling behind is no way for evenkeel to win.
        kept = name != "evenkeel" or 0.95 <= probing.on_schedule <= 1.05
        require(kept, f"{probing.on_schedule:.0%} of the probes that were due arrived")
        return probing

    return bench.paired(one)


def _rates(samples):
    return column(samples, lambda probing: probing.sample.per_cpu_second())


def compare(bench, kind):
    samples = _paired(bench, lambda _: kind)
    memory = column(samples, lambda probing: probing.resident_bytes / 1e6)
    return [
        Figure(f"`{kind}` probes", "probes/CPU-s", _rates(samples), at_least=1.1, against=(*HAPROXY, "envoy")),
        Figure(f"Memory with `{kind}` probes", "MB", memory, at_most=0.5, against=HAPROXY),
    ]


def syn(bench):
    rates = _rates(_paired(bench, lambda name: "syn" if name == "evenkeel" else "tcp"))
    return [Figure("`syn` probes against TCP probes", "probes/CPU-s", rates, at_least=2, against=HAPROXY)]
