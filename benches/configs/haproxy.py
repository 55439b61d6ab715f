"""HAProxy, tuned for each job."""

from job import HSTS, RATE_LIMIT, SLOW_MS
from tools import CHAIN

HTTP = """\
    http-reuse always
    http-request set-header X-Forwarded-For %[src]
    http-request set-header X-Real-IP %[src]
    http-request set-header X-Forwarded-Proto {protocol}
    http-request set-header X-Forwarded-Host %[req.fhdr(host)]
    http-request add-header Via "1.1 haproxy"\
"""

# A timeout is the only way to make a slow answer count. Six passes keep the server out for 30 s.
EJECT = f"""\
    balance leastconn
    timeout server {SLOW_MS}ms
    option httpchk GET /health
    default-server check inter 5s rise 6 observe layer7 error-limit 1 on-error mark-down\
"""

GZIP = """\
    compression algo gzip
    compression type text/html\
"""

# A map finds the route in one step, where a list of use_backend rules would try each.
ROUTED = f"""\
    stick-table type ipv6 size 1m expire 10s store http_req_rate(1s)
    http-request track-sc0 src
    http-request deny deny_status 429 if {{{{ sc_http_req_rate(0) gt {RATE_LIMIT} }}}}
    http-request set-var(txn.path) path
    http-response set-header Strict-Transport-Security {HSTS}
    use_backend route0 if {{{{ path /echo }}}}
    use_backend %[req.hdr(x-tenant),concat(,txn.path),map_beg({{map}})] if {{{{ method GET POST }}}}\
"""

ROUTE = """\
backend route{n}
    mode http
    http-reuse always
    option tcp-smart-connect
    http-request set-header X-Route r{n}
    http-request del-header X-Debug\
"""


def configure(job, port, admin_port, folder):
    tls = f" ssl crt {CHAIN} alpn h2,http/1.1 no-tls-tickets" if job.protocol == "https" else ""
    splice, buffer_size = job.bulk or job.exchange.splice, job.exchange.buffer_size
    lines = [
        "global",
        "    nbthread 1",
        f"    maxconn {100 if job.probes else 5000}",
        "    tune.ssl.cachesize 0",
        splice and "    tune.pipesize 1048576",
        buffer_size and not splice and f"    tune.bufsize {buffer_size}",
        "defaults",
        "    timeout connect 4s",
        "    timeout client 75s",
        "    timeout server 75s",
        "listen main",
        f"    mode {'http' if job.http else 'tcp'}",
        f"    bind {job.host}:{port}{tls}",
        job.http3 and f"    bind quic4@{job.host}:{port} ssl crt {CHAIN} alpn h3",
        job.access_log and "    log stdout format raw local0\n    option httplog",
        "    balance roundrobin",
        "    option tcp-smart-accept",
        "    option tcp-smart-connect",
        job.bulk and "    option splice-request",
        splice and "    option splice-response",
        job.http and HTTP.format(protocol=job.protocol),
        job.eject and EJECT,
        job.exchange.gzip and GZIP,
        *(_routes(job, folder) if job.routes else _servers(job.servers)),
    ]
    if job.probes:
        lines += [
            "backend fleet",
            job.probes.kind == "http" and "    option httpchk GET /health",
            f"    default-server check inter {job.probes.interval_ms}ms",
            *_servers(job.probes.servers),
        ]
    path = folder / "haproxy.cfg"
    path.write_text("\n".join(filter(None, lines)) + "\n")
    return ["-db", "-f", path]


def _routes(job, folder):
    path = folder / "routes.map"
    path.write_text("".join(f"t{n}/service{n}/ route{n}\n" for n in range(job.routes)))
    yield ROUTED.format(map=path)
    for n in range(job.routes):
        yield ROUTE.format(n=n)
        yield from _servers(job.servers)


def _servers(servers):
    return [f"    server s{number} {host}:{port}" for number, (host, port) in enumerate(servers)]
