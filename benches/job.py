"""The work a proxy is set up for, in terms that fit every program."""

from dataclasses import dataclass

from exchanges import SMALL, Exchange

# An answer that takes longer is slow, in the bad-server rows.
SLOW_MS = 500
HSTS = "max-age=31536000"
# Requests a second, which no load reaches.
RATE_LIMIT = 1_000_000


@dataclass
class Probes:
    """A pool that gets probes and no traffic."""

    kind: str
    servers: list
    interval_ms: int


@dataclass
class Job:
    protocol: str
    servers: list
    host: str = "127.0.0.1"
    exchange: Exchange = SMALL
    bulk: bool = False
    http3: bool = False
    access_log: bool = False
    # Route N takes a GET or POST under /serviceN/ with `X-Tenant: tN`, sets a request header and
    # removes one. Every response gets HSTS, and each client address has a rate limit.
    routes: int = 0
    # Take a server out as soon as real traffic shows that it is bad.
    eject: bool = False
    probes: Probes | None = None
    # The rest apply to evenkeel alone.
    check_port: int | None = None
    kernel: bool = False
    workers: int | None = None

    @property
    def http(self):
        return self.protocol in ("http", "https")
