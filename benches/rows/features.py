"""Routes, compression and HTTP/3, against today's HAProxy and nginx too."""

import exchanges
import turns
from bench import Bench
from figure import HAPROXY, NEWER, NGINX, Figure
from job import Job
from loads import Http3, Wrk
from origin import Origin
from proxy import start_all

PEERS = *HAPROXY, *NGINX
PROGRAMS = "evenkeel", *PEERS
HTTP3_PROGRAMS = "evenkeel", *NEWER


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
