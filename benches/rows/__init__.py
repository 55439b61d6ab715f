"""Every row, in the order they run and are shown."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import origin
from figure import HAPROXY, NGINX, PEERS

from . import bad_server, features, forwarding, growth, handover, kernel, memory, ordinary, probes

ALL = ("evenkeel", *PEERS)
ALONE = ("evenkeel",)
PROBERS = ("evenkeel", *HAPROXY, "envoy")
EJECTORS = ("evenkeel", *HAPROXY, *NGINX)


@dataclass
class Row:
    name: str
    section: str
    # Takes a Bench and returns figures.
    run: Callable
    rounds: int
    programs: tuple = ALL


ROWS = [
    Row("http", "peers", forwarding.http, 15, (*ALL, "relay")),
    Row("browser", "peers", ordinary.browser, 9, (*ALL, "relay")),
    Row("download", "peers", ordinary.download, 9),
    Row("upload", "peers", ordinary.upload, 5),
    Row("chunked", "peers", ordinary.chunked, 5),
    Row("https", "peers", forwarding.https, 9),
    Row("h2", "peers", forwarding.h2, 9),
    Row("tls-new", "peers", forwarding.tls_new, 5),
    Row("tcp", "peers", forwarding.tcp, 9, (*ALL, "relay")),
    Row("tcp-new", "peers", forwarding.tcp_new, 9),
    Row("bulk", "peers", forwarding.bulk, 11),
    Row("udp", "peers", forwarding.udp, 5, forwarding.UDP_PROGRAMS),
    Row("p99", "peers", forwarding.p99, 21),
    Row("idle-http", "peers", partial(memory.idle, protocol="http"), 2),
    Row("idle-tcp", "peers", partial(memory.idle, protocol="tcp"), 2),
    Row("probe-tcp", "peers", partial(probes.compare, kind="tcp"), 5, PROBERS),
    Row("probe-http", "peers", partial(probes.compare, kind="http"), 5, PROBERS),
    Row("probe-syn", "peers", probes.syn, 5, ("evenkeel", *HAPROXY)),
    Row("access-log", "features", features.access_log, 9, features.PROGRAMS),
    Row("routes", "features", features.routes, 9, features.PROGRAMS),
    Row("gzip", "features", features.gzip, 5, features.PROGRAMS),
    Row("h3", "features", features.h3, 9, features.HTTP3_PROGRAMS),
    Row("scale", "growth", growth.scale, 2, ALONE),
    Row("operations", "growth", growth.operations, 9, ALONE),
    Row("saturated", "growth", growth.saturated, 1, ALONE),
    Row("workers", "growth", growth.workers, 7, ALONE),
    Row("handover", "growth", handover.run, 5, ALONE),
    Row("bad-500", "bad-server", partial(bad_server.run, fault=origin.ALL_500), 3, EJECTORS),
    Row("bad-half", "bad-server", partial(bad_server.run, fault=origin.HALF_500), 3, EJECTORS),
    Row("bad-slow", "bad-server", partial(bad_server.run, fault=origin.DELAY), 5, EJECTORS),
    Row("kernel-bulk", "kernel", kernel.bulk, 3, (*ALL, "direct")),
    Row("kernel-new", "kernel", kernel.new_connections, 5, (*ALL, "direct")),
]
