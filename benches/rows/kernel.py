"""Kernel forwarding against the proxies, from a client through a balancer to a server."""

from types import SimpleNamespace

import measure
import network
from bench import column
from figure import Figure
from job import Job
from loads import Churn
from origin import Origin
from process import BOTH_CORES, run
from proxy import Proxy


def _balancers(bench, server, origin, job_for):
    """Gives each program a balancer host, so that no proxy pays for evenkeel's connection tracking."""
    client, proxies = network.Host(), {}
    for number, name in enumerate(bench.programs):
        balancer = network.Host.new()
        source, front = network.link(2 * number, client, balancer)
        gateway, back = network.link(2 * number + 1, balancer, server)
        job = job_for(back, host=front, kernel=True)
        with balancer.entered():
            network.sysctl("ipv4/ip_forward", 1)
            if name != "direct":
                proxies[name] = Proxy(bench, name, job)
        if name == "direct":
            # The host only routes. No figure here uses a process's own time, so the server's stands in.
            # Nothing runs on the host, so only this reference keeps it.
            run("ip", "route", "add", back, "via", front)
            with server.entered():
                run("ip", "route", "add", source, "via", gateway)
            proxies[name] = SimpleNamespace(address=job.servers[0], job=job, process=origin.process, host=balancer)
        else:
            proxies[name].ready()
    return proxies


def _server(bench):
    # The kernel forwards on the sender's core, so a core kept for the proxy would stand idle.
    bench.load_cores = BOTH_CORES
    return network.Host.new()


def bulk(bench):
    server = _server(bench)
    with server.entered():
        origin, sink = Origin(bench), measure.Sink(bench)

    def job(back, **place):
        return Job("tcp", [(back, sink.port)], bulk=True, check_port=origin.ports[0], **place)

    proxies = _balancers(bench, server, origin, job)
    samples = bench.paired(lambda name: sink.stream(proxies[name]))
    return [Figure("Kernel forwarding, bulk", "Gbit/s", column(samples, lambda s: s.per_second() * 8e-9), at_least=1.8)]


def new_connections(bench):
    server = _server(bench)
    with server.entered():
        origin = Origin(bench)
    proxies = _balancers(bench, server, origin, lambda back, **place: Job("tcp", origin.servers(back), **place))
    samples = bench.paired(lambda name: measure.requests(bench, proxies[name], Churn, origin))
    cost = column(samples, lambda sample: sample.machine_cpu / sample.work * 1e6)
    return [Figure("Kernel forwarding, machine CPU per connection", "µs", cost, at_most=1 / 1.6)]
