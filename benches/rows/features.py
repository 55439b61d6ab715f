"""HTTP with more than forwarding: an access log, routes, compression and HTTP/3."""

import exchanges
import turns
from bench import Bench
from figure import HAPROXY, NEWER, NGINX, Figure
from job import Job
from loads import Http3, Wrk
from origin import Origin
from process import require
from proxy import start_all

PEERS = *HAPROXY, *NGINX
PROGRAMS = "evenkeel", *PEERS
HTTP3_PROGRAMS = "evenkeel", *NEWER


def access_log(bench: Bench) -> list[Figure]:
    origin = Origin(bench)
    proxies = start_all(bench, Job("http", origin.servers(), access_log=True))
    rates = turns.rates(bench, proxies, Wrk, origin)
    if "evenkeel" in proxies:
        metrics = proxies["evenkeel"].admin("GET", "/metrics")
        require(b"\nevenkeel_access_log_dropped_total 0\n" in metrics, "evenkeel dropped lines of its access log")
    return [Figure("HTTP/1.1 with an access log", "requests/CPU-s", rates, at_least=1.05, against=PEERS)]


def routes(bench: Bench) -> list[Figure]:
    origin = Origin(bench, exchanges.ROUTED)
    proxies = start_all(bench, Job("http", origin.servers(), exchange=exchanges.ROUTED, routes=100))
    rates = turns.rates(bench, proxies, Wrk, origin)
    return [Figure("100 routes, header edits, a rate limit", "requests/CPU-s", rates, at_least=1.1, against=PEERS)]


def gzip(bench: Bench) -> list[Figure]:
    origin = Origin(bench, exchanges.PAGE)
    proxies = start_all(bench, Job("http", origin.servers(), exchange=exchanges.PAGE))
    sizes = {name: [len(proxy.fetch()[1])] for name, proxy in proxies.items()}
    rates = turns.rates(bench, proxies, Wrk, origin)
    return [
        Figure("gzip of a 50 KB page", "requests/CPU-s", rates, at_least=1.5, against=NGINX),
        Figure("Size of that page, compressed", "bytes", sizes, at_most=1, against=NGINX),
    ]


def h3(bench: Bench) -> list[Figure]:
    origin = Origin(bench)
    proxies = start_all(bench, Job("https", origin.servers(), http3=True))
    return [Figure("HTTP/3", "requests/CPU-s", turns.rates(bench, proxies, Http3, origin), at_least=1, against=NEWER)]
