"""What clients see when one of four servers turns bad while its check still passes."""

import time
from statistics import median

from bench import column
from figure import HAPROXY, NGINX, Figure
from job import Job
from loads import Paced
from origin import ALL_500, DELAY, HALF_500, Origin
from process import require
from proxy import Proxy

TITLES = {ALL_500: "Every answer a 500", HALF_500: "Half the answers 500s", DELAY: "Every answer 1 s late"}
RATE, GOOD_SECONDS, BAD_SECONDS = 1000, 0.5, 3


def run(bench, fault):
    samples = {name: [] for name in bench.programs}
    for _ in range(bench.rounds):
        for name, report in _round(bench, fault).items():
            samples[name].append(report)
    notes = {
        name: ", ".join(f"{median(report[kind] for report in reports):g} {kind}" for kind in ("failed", "slow"))
        for name, reports in samples.items()
    }
    harmed = column(samples, lambda report: report["failed"] + report["slow"])
    return [Figure(TITLES[fault], "requests", harmed, at_most=1, against=HAPROXY + NGINX, notes=notes)]


def _round(bench, fault):
    # The load is light, so the programs run side by side, each with servers of its own.
    origins = {name: Origin(bench) for name in bench.shuffled()}
    proxies = {
        name: Proxy(bench, name, Job("http", origin.servers(), eject=True)).ready() for name, origin in origins.items()
    }
    seconds = GOOD_SECONDS + max(BAD_SECONDS, bench.seconds)
    # Enough connections that no request waits for one behind a slow answer.
    loads = {name: Paced(bench, proxy, RATE, seconds, connections=512) for name, proxy in proxies.items()}
    time.sleep(GOOD_SECONDS)
    for origin in origins.values():
        origin.break_first_server(fault)
    reports = {name: load.report() for name, load in loads.items()}
    for name, report in reports.items():
        require(report["failed"] + report["slow"], f"the bad server got no request from {name}")
        # One request came from `ready`; any other would be a retry.
        received = origins[name].requests() - 1
        require(received == report["sent"], f"{name} turned {report['sent']} requests into {received}")
        proxies[name].process.stop()
        origins[name].process.stop()
    return reports
