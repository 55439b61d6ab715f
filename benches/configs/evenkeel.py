"""evenkeel with its defaults, but for trusting servers from the start."""

import json

from job import HSTS, RATE_LIMIT, SLOW_MS
from tools import CHAIN, KEY

TOKEN = "benchmark"

EJECT = """
[pools.main.breaker]
consecutive_failures = 1
recover_on_check = false
"""

ROUTED = f"""\
rate_limit = {{ rate = {RATE_LIMIT} }}
response_headers.set = {{ Strict-Transport-Security = "{HSTS}" }}
[[listeners.main.routes]]
path = "/echo"
pool = "main"
"""

ROUTE = """\
[[listeners.main.routes]]
path = "/service{n}"
method = ["GET", "POST"]
header.X-Tenant = "t{n}"
request_headers = {{ set = {{ X-Route = "r{n}" }}, remove = ["X-Debug"] }}
pool = "main"
"""


def configure(job, port, admin_port, folder):
    (folder / "token").write_text(TOKEN)
    lines = [
        job.workers and f"workers = {job.workers}",
        job.access_log and 'log.access = "access.log"',
        "[admin]",
        f'address = "127.0.0.1:{admin_port}"',
        'token_file = "token"',
        "[listeners.main]",
        f'protocol = "{job.protocol}"',
        f'address = "{job.host}:{port}"',
        not job.routes and 'pool = "main"',
        job.http3 and "http3 = true",
        job.exchange.gzip and "compress = true",
        job.kernel and 'forwarding = "kernel"',
        job.protocol == "https" and f'tls.certificates = [{{ chain = "{CHAIN}", key = "{KEY}" }}]',
        job.routes and ROUTED + "".join(ROUTE.format(n=n) for n in range(job.routes)),
        "[pools.main]",
        _servers(job.servers),
        job.eject and f'strategy = "least_connections"\nresponse_timeout = "{SLOW_MS}ms"',
        "[pools.main.check]",
        'initial = "healthy"',
        job.http and 'path = "/health"',
        job.check_port and f"port = {job.check_port}",
        job.eject and EJECT,
    ]
    if job.probes:
        lines += [
            "[listeners.fleet]",
            'protocol = "tcp"',
            f'address = "127.0.0.2:{port}"',
            'pool = "fleet"',
            "[pools.fleet]",
            _servers(job.probes.servers),
            "[pools.fleet.check]",
            f'type = "{job.probes.kind}"',
            f'interval = "{job.probes.interval_ms}ms"',
            'initial = "healthy"',
            job.probes.kind == "http" and 'path = "/health"',
        ]
    path = folder / "evenkeel.toml"
    path.write_text("\n".join(filter(None, lines)) + "\n")
    return ["run", "-c", path]


def _servers(servers):
    return "servers = " + json.dumps([f"{host}:{port}" for host, port in servers], indent=2)
