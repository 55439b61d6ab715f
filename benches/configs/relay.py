"""The byte relay (c/relay.c), which reads no HTTP."""

from pathlib import Path

from job import Job


def configure(job: Job, port: int, admin_port: int, folder: Path) -> list[object]:
    return [job.host, port, job.servers[0][1], len(job.servers)]
