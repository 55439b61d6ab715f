"""evenkeel against itself: more servers, more workers, and other work beside the traffic."""

import time

import measure
import turns
from bench import column
from figure import Figure
from job import Job, Probes
from loads import WARM_UP, Paced, Wrk
from origin import Origin
from process import BOTH_CORES, require
from proxy import Proxy

from . import probes

STEADY_RATE = 10_000


def scale(bench):
    origin = Origin(bench)
    small, large = "10,000 servers", "100,000 servers"
    sizes = {small: 10_000, large: 100_000}
    # What the process needs anyway would make the smaller pool look dearer.
    empty = Proxy(bench, "evenkeel", Job("tcp", origin.servers(), probes=Probes("syn", origin.fleet(1), 5000)))
    base = empty.ready().process.resident_bytes()
    empty.process.stop()

    samples = bench.paired(lambda name: probes.watch(bench, origin, "evenkeel", "syn", sizes[name], 5), sizes)
    schedule = column(samples, lambda probing: probing.on_schedule * 100)
    cpu = column(samples, lambda probing: probing.sample.cpu_microseconds())
    memory = {name: [(p.resident_bytes - base) / sizes[name] for p in samples[name]] for name in sizes}
    pair = {"subject": large, "against": (small,)}
    return [
        Figure(f"Probes sent of those due, {large}", "%", schedule, at_least=99, absolute=True, **pair),
        Figure(f"CPU per probe, {large}", "µs", cpu, at_most=1.5, **pair),
        Figure(f"Memory per server, {large}", "bytes", memory, at_most=1.5, **pair),
    ]


def operations(bench):
    origin = Origin(bench)
    times = {"Start-up": [], "Reload": [], "Scrape": []}
    p99 = {name: [] for name in (*times, "undisturbed")}
    for _ in range(bench.rounds):
        _operate(bench, origin, times, p99)
    titles = {"Start-up": "just after start-up", "Reload": "during a reload", "Scrape": "during a scrape"}
    return [
        Figure(f"{name}, 10,000 servers", "ms", {"evenkeel": values}, at_most=1000, absolute=True, against=())
        for name, values in times.items()
    ] + [
        Figure(f"Forwarding p99 {title}", "µs", p99, at_most=1.25, subject=name, against=("undisturbed",))
        for name, title in titles.items()
    ]


def _operate(bench, origin, times, p99):
    fleet = Probes("tcp", origin.fleet(probes.SERVERS), probes.INTERVAL * 1000)
    proxy = Proxy(bench, "evenkeel", Job("http", origin.servers(), probes=fleet)).ready()
    times["Start-up"].append((time.monotonic() - proxy.started) * 1000)
    seconds = max(1, bench.seconds)
    p99["Start-up"].append(Paced(bench, proxy, STEADY_RATE, seconds).p99())

    # The reload has a change to apply.
    fleet.servers = origin.fleet(probes.SERVERS + 1)[1:]
    proxy.configure()
    calls = {"Reload": ("POST", "/api/v1/reload"), "Scrape": ("GET", "/metrics")}
    for name in bench.shuffled([*calls, "undisturbed"]):
        load = Paced(bench, proxy, STEADY_RATE, seconds)
        if name in calls:
            time.sleep(2 * WARM_UP)
            began = time.monotonic()
            proxy.admin(*calls[name])
            times[name].append((time.monotonic() - began) * 1000)
        p99[name].append(load.p99())
    added = "{}:{}".format(*fleet.servers[-1])
    require(proxy.total("evenkeel_server_weight", f'server="{added}"'), "the reload added no server")
    proxy.process.stop()


def saturated(bench):
    origin = Origin(bench)
    # A stall of 600 ms is enough to take a server out.
    job = Job("http", origin.servers(), probes=Probes("tcp", origin.fleet(1000), 200))

    def one(name):
        proxy = Proxy(bench, name, job).ready()
        sample = measure.requests(bench, proxy, Wrk, origin, max(4, bench.seconds))
        busy = sample.proxy_cpu / sample.seconds
        require(busy >= 0.9, f"the load kept the proxy only {busy:.0%} busy")
        require(proxy.total("evenkeel_server_checks_total", 'pool="fleet"'), "no probe ran")
        changes = proxy.total("evenkeel_server_health_changes_total")
        proxy.process.stop()
        return changes

    title = "Healthy servers marked down, worker saturated"
    return [Figure(title, "changes", bench.paired(one), at_most=0, absolute=True, against=())]


def workers(bench):
    bench.load_cores = BOTH_CORES
    origin = Origin(bench)
    proxies = {
        name: Proxy(bench, "evenkeel", Job("http", origin.servers(), workers=count), BOTH_CORES).ready()
        for name, count in (("one worker", 1), ("two workers", 2))
    }
    samples = column(turns.rates(bench, proxies, Wrk, origin), lambda rate: 1e6 / rate)
    pair = {"subject": "two workers", "against": ("one worker",)}
    return [Figure("CPU per request, two workers", "µs", samples, at_most=1.1, **pair)]
