apiVersion: v1
kind: ConfigMap
metadata:
  name: evenkeel
data:
  evenkeel.toml: |
    # Without a CPU limit, the default would be every core of the node.
    workers = 2
    # A pod that is told to end accepts connections until no node sends here any more.
    stop_delay = "10s"
    drain_timeout = "30s"
    # A container that is restarted in its pod serves at once.
    state_file = "/var/lib/evenkeel/state.json"
    # Other hosts get only /metrics, /healthz and /readyz.
    admin.address = "0.0.0.0:9190"
    # Cluster DNS may give its records a TTL of 30 s.
    dns.refresh = "2s"

    [listeners.web]
    protocol = "http"
    address = "0.0.0.0:8080"
    pool = "app"

    [pools.app]
    # The headless Service in this namespace: each ready pod is a server.
    servers = ["app:8000"]
    strategy = "least_connections"
    check.interval = "1s"
