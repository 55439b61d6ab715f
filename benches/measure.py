"""One round: the work that reached the servers in a window of steady load, and what it cost."""

import os
import time
from dataclasses import dataclass
from pathlib import Path

from loads import WARM_UP, Iperf
from origin import listening
from process import BOTH_CORES, LOAD_CORE, PROXY_CORE, require

# How much longer than the window a generator runs: its start, the warm-up and a margin.
OVERRUN = 0.25


@dataclass
class Sample:
    work: float
    seconds: float
    proxy_cpu: float
    machine_cpu: float

    def per_cpu_second(self):
        return self.work / self.proxy_cpu

    def per_second(self):
        return self.work / self.seconds

    def cpu_microseconds(self):
        return self.proxy_cpu / self.work * 1e6


def window(proxy, count, seconds):
    before = _reading(proxy, count)
    time.sleep(seconds)
    sample = Sample(*(end - start for start, end in zip(before, _reading(proxy, count))))
    require(sample.work > 0, "no work reached the servers")
    return sample


def _reading(proxy, count):
    # A running thread's time is only brought up to date at a tick or when it leaves its core.
    os.sched_setaffinity(0, PROXY_CORE)
    try:
        work, now, cpu = count(), time.monotonic(), proxy.process.cpu_seconds()
        return work, now, cpu, now * len(BOTH_CORES) - _unused_seconds()
    finally:
        os.sched_setaffinity(0, LOAD_CORE)


def _unused_seconds():
    """Idle, waiting and stolen time. Idle time is clocked, whereas busy time is only sampled."""
    names = {f"cpu{core}" for core in BOTH_CORES}
    lines = (line.split() for line in Path("/proc/stat").read_text().splitlines())
    ticks = sum(int(words[index]) for words in lines if words[0] in names for index in (4, 5, 8))
    return ticks / os.sysconf("SC_CLK_TCK")


def under_load(bench, proxy, generator, count, seconds):
    """Measures a window that opens after the generator's connections are up."""
    first = count()
    load = generator(bench, proxy, seconds + OVERRUN)
    load.process.wait_until(lambda: count() > first, "reach the servers", 5)
    time.sleep(WARM_UP)
    load.process.require_running()
    sample = window(proxy, count, seconds)
    load.process.require_running()
    require_same_count(load, load.finish(), count() - first)
    return sample


def requests(bench, proxy, generator, origin, seconds=None):
    accepted = origin.accepted()
    sample = under_load(bench, proxy, generator, origin.requests, seconds or bench.seconds)
    require_kept_alive(proxy, generator, origin.accepted() - accepted, sample.work)
    return sample


def require_same_count(load, done, received):
    require(abs(received - done) <= load.in_flight, f"the client counted {done}, the servers {received}")


def require_kept_alive(proxy, load, opened, work):
    kept_alive = not proxy.job.http or opened <= 4 * load.in_flight + work / 20
    require(kept_alive, f"server connections were not kept alive: {opened} for {work} requests")


class Sink:
    """An iperf3 server, whose count is the bytes it has read."""

    def __init__(self, bench):
        self.bench, self.port = bench, next(bench.ports)
        self.process = bench.spawn("iperf3-server", ["iperf3", "-s", "-4", "-i0", "-p", self.port])
        self.process.wait_until(lambda: listening(("127.0.0.1", self.port)), "listen")

    def stream(self, proxy):
        # The server listens anew after each client.
        time.sleep(0.05)
        # iperf3 runs for whole seconds; the window takes all it can of them.
        seconds = max(1, round(self.bench.seconds)) - OVERRUN
        return under_load(self.bench, proxy, Iperf, self.process.bytes_read, seconds)
