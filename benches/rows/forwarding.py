"""Work per CPU-second of the proxy, and latency at a fixed rate."""

from statistics import median

import measure
import turns
from bench import column
from figure import NGINX, PEERS, Figure
from job import Job
from loads import Churn, Dnsperf, H2load, Paced, Wrk
from origin import Origin
from proxy import start_all

# HAProxy does not forward UDP.
UDP_PROGRAMS = ("evenkeel", *NGINX, "envoy")
P99_TURNS = 5


def _rates(bench, protocol, generator):
    origin = Origin(bench)
    return turns.rates(bench, start_all(bench, Job(protocol, origin.servers())), generator, origin)


def http(bench):
    return [Figure("HTTP/1.1", "requests/CPU-s", _rates(bench, "http", Wrk), at_least=1.1)]


def https(bench):
    return [Figure("HTTP/1.1 over TLS", "requests/CPU-s", _rates(bench, "https", Wrk), at_least=1.2)]


def h2(bench):
    return [Figure("HTTP/2 over TLS", "requests/CPU-s", _rates(bench, "https", H2load), at_least=1.05)]


def tls_new(bench):
    return [Figure("New TLS connections", "connections/CPU-s", _rates(bench, "https", Churn), at_least=2)]


def tcp(bench):
    return [Figure("TCP, small messages", "exchanges/CPU-s", _rates(bench, "tcp", Wrk), at_least=1.05)]


def tcp_new(bench):
    return [Figure("New TCP connections", "connections/CPU-s", _rates(bench, "tcp", Churn), at_least=1.1)]


def udp(bench):
    rates = _rates(bench, "udp", Dnsperf)
    return [Figure("UDP (DNS)", "queries/CPU-s", rates, at_least=1.5, against=UDP_PROGRAMS[1:])]


def bulk(bench):
    origin, sink = Origin(bench), measure.Sink(bench)
    proxies = start_all(bench, Job("tcp", [("127.0.0.1", sink.port)], bulk=True, check_port=origin.ports[0]))
    samples = bench.paired(lambda name: sink.stream(proxies[name]))
    return [Figure("TCP bulk", "Gbit/CPU-s", column(samples, lambda s: s.per_cpu_second() * 8e-9), at_least=1)]


def _top_rate(bench, proxy, origin):
    return median(measure.requests(bench, proxy, Wrk, origin, 0.25).per_second() for _ in range(3))


def p99(bench):
    origin = Origin(bench)
    proxies = start_all(bench, Job("http", origin.servers()))
    peers = [proxy for name, proxy in proxies.items() if name in PEERS] or proxies.values()
    top = max(_top_rate(bench, proxy, origin) for proxy in peers)
    rate = round(top / 200) * 100
    # A stall of the machine decides the p99 of whoever is running, so a round is the median of short turns.
    samples = {name: [] for name in proxies}
    for number in range(bench.rounds):
        p99s = {name: [] for name in proxies}
        for name in (name for _ in range(P99_TURNS) for name in bench.shuffled(proxies)):
            with bench.blaming(name, number):
                p99s[name].append(Paced(bench, proxies[name], rate, bench.seconds / 10, warm_up=0.02).p99())
        for name, values in p99s.items():
            samples[name].append(median(values))
    return [Figure(f"p99 latency at {rate:,} requests/s", "µs", samples, at_most=1)]
