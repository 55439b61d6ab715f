"""nginx as a single process, tuned for each job."""

from job import HSTS, RATE_LIMIT, SLOW_MS
from tools import CHAIN, KEY, NGINX_STREAM

TLS = f"""
        ssl_certificate {CHAIN};
        ssl_certificate_key {KEY};
        ssl_protocols TLSv1.3;
        ssl_ecdh_curve X25519;
        ssl_session_cache off;
        ssl_session_tickets off;"""

# A timeout is the only way to make a slow answer count. One try turns retries off.
EJECT = f"""
            proxy_read_timeout {SLOW_MS}ms;
            proxy_next_upstream error timeout http_500;
            proxy_next_upstream_tries 1;"""

# No body goes to a temporary file.
BUFFERS = """
    client_body_buffer_size {size};
    proxy_buffer_size {size};
    proxy_buffers 4 {size};
    proxy_max_temp_file_size 0;"""

# Level 1 is the default.
GZIP = """
    gzip on;
    gzip_vary on;"""

ROUTED = f"""
    limit_req_zone $binary_remote_addr zone=clients:10m rate={RATE_LIMIT}r/s;
    limit_req zone=clients burst={RATE_LIMIT} nodelay;
    add_header Strict-Transport-Security {HSTS} always;"""

ROUTE = """
            limit_except GET POST {{ deny all; }}
            if ($http_x_tenant != t{n}) {{ return 404; }}
            proxy_set_header X-Route r{n};
            proxy_set_header X-Debug "";"""


def configure(job, port, admin_port, folder, root=""):
    path = folder / "nginx.conf"
    path.write_text(f"""\
{"" if job.http else f"load_module {root}{NGINX_STREAM};"}
daemon off;
master_process off;
user root root;
pid {folder}/nginx.pid;
error_log stderr warn;
events {{ worker_connections 10000; {"multi_accept on;" if job.protocol == "udp" else ""} }}
{_http(job, port, folder) if job.http else _stream(job, port)}
""")
    return ["-e", "stderr", "-p", folder, "-c", path]


def _servers(job):
    options = " max_fails=1 fail_timeout=30s" if job.eject else ""
    return " ".join(f"server {host}:{port}{options};" for host, port in job.servers)


def _http(job, port, folder):
    tls = job.protocol == "https"
    buffers = BUFFERS.format(size=job.exchange.buffer_size) if job.exchange.buffer_size else ""
    kinds = "client_body", "proxy", "fastcgi", "uwsgi", "scgi"
    quic = f"\n        listen {job.host}:{port} quic; quic_gso on;" if job.http3 else ""
    log = f"{folder}/access.log combined buffer=64k flush=1s" if job.access_log else "off"
    routes = "".join(_location(job, f"/service{n}/", ROUTE.format(n=n)) for n in range(job.routes))
    return f"""\
http {{
    access_log {log};{buffers}{GZIP if job.exchange.gzip else ""}{ROUTED if job.routes else ""}
    {" ".join(f"{kind}_temp_path {folder}/temp;" for kind in kinds)}
    keepalive_requests 1000000000;
    upstream main {{
        {"least_conn;" if job.eject else ""}
        {_servers(job)}
        keepalive 512;
        keepalive_requests 1000000000;
    }}
    server {{
        listen {job.host}:{port} backlog=4096{" ssl http2" if tls else ""};{TLS if tls else ""}{quic}
        {_location(job, "/", EJECT if job.eject else "")}{routes}
    }}
}}"""


def _location(job, path, more):
    return f"""
        location {path} {{
            proxy_pass http://main;
            proxy_http_version 1.1;
            proxy_set_header Connection "";
            proxy_set_header Host $http_host;
            proxy_set_header X-Forwarded-For $remote_addr;
            proxy_set_header X-Real-IP $remote_addr;
            proxy_set_header X-Forwarded-Proto {job.protocol};
            proxy_set_header X-Forwarded-Host $http_host;
            proxy_set_header Via "1.1 nginx";{more}
        }}"""


def _stream(job, port):
    return f"""\
stream {{
    upstream main {{ {_servers(job)} }}
    server {{
        listen {job.host}:{port} {"udp" if job.protocol == "udp" else "backlog=4096"};
        proxy_pass main;
        proxy_buffer_size {"256k" if job.bulk else "4k"};
    }}
}}"""
