"""Plain HTTP/1.1 with the headers and bodies of everyday traffic."""

import exchanges
import turns
from bench import Bench
from figure import Figure
from job import Job
from loads import Wrk
from origin import Origin
from proxy import start_all


def _compare(bench: Bench, title: str, exchange: exchanges.Exchange, target: float) -> list[Figure]:
    origin = Origin(bench, exchange)
    proxies = start_all(bench, Job("http", origin.servers(), exchange=exchange))
    return [Figure(title, "requests/CPU-s", turns.rates(bench, proxies, Wrk, origin), at_least=target)]


def browser(bench: Bench) -> list[Figure]:
    return _compare(bench, "HTTP/1.1, a browser's headers", exchanges.BROWSER, 1.1)


def download(bench: Bench) -> list[Figure]:
    return _compare(bench, "HTTP/1.1, 1 MiB downloads", exchanges.DOWNLOAD, 1)


def upload(bench: Bench) -> list[Figure]:
    return _compare(bench, "HTTP/1.1, 16 KiB uploads", exchanges.UPLOAD, 1)


def chunked(bench: Bench) -> list[Figure]:
    return _compare(bench, "HTTP/1.1, 32 KiB in chunks", exchanges.CHUNKED, 1)
