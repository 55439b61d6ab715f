"""Child processes: where they run, what they cost, and that they end."""

import contextlib
import ctypes
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

_CORES = sorted(os.sched_getaffinity(0))
LOAD_CORE = {_CORES[0]}
PROXY_CORE = {_CORES[-1]}
BOTH_CORES = LOAD_CORE | PROXY_CORE

libc = ctypes.CDLL(None, use_errno=True)
PR_SET_PDEATHSIG = 1


class Failure(Exception):
    """Something went wrong that makes a row's figures worthless."""


def require(condition, message):
    if not condition:
        raise Failure(message)


def run_script(main):
    """Ends with a message for a failure, and quietly for Ctrl-C."""
    try:
        main()
    except Failure as failure:
        sys.exit(f"error: {failure}")
    except KeyboardInterrupt:
        sys.exit(130)


def run(*command):
    """Runs a command to its end and returns what it printed."""
    command = [str(word) for word in command]
    done = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    require(done.returncode == 0, f"{' '.join(command)} failed:\n{done.stdout[-2000:]}")
    return done.stdout


class Process:
    def __init__(self, name, command, cores, log):
        def prepare():
            os.sched_setaffinity(0, cores)
            libc.prctl(PR_SET_PDEATHSIG, int(signal.SIGKILL))

        self.name, self.log, self.thread_times = name, log, {}
        with open(log, "wb") as output:
            self.child = subprocess.Popen(
                [str(word) for word in command],
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                preexec_fn=prepare,
            )
        self.pid = self.child.pid

    def output(self):
        return self.log.read_text(errors="replace")

    def require_running(self):
        if self.child.poll() is not None:
            raise Failure(f"{self.name} ended early ({self.child.returncode}):\n{self.output()[-2000:]}")

    def wait_until(self, condition, what, seconds=30, pause=0.005):
        """Polls `condition`, for which a network error means "not yet"."""
        deadline, reason = time.monotonic() + seconds, ""
        while time.monotonic() < deadline:
            self.require_running()
            try:
                if condition():
                    return
            except OSError as error:
                reason = f" ({error})"
            time.sleep(pause)
        raise Failure(f"{self.name} did not {what} in {seconds} s{reason}:\n{self.output()[-2000:]}")

    def finish(self, seconds=30):
        """Waits for a clean exit and returns the output."""
        try:
            code = self.child.wait(seconds)
        except subprocess.TimeoutExpired:
            raise Failure(f"{self.name} did not end:\n{self.output()[-2000:]}") from None
        require(code == 0, f"{self.name} failed ({code}):\n{self.output()[-2000:]}")
        return self.output()

    def stop(self):
        # A clean exit lets an instrumented build write its profile.
        self.child.terminate()
        with contextlib.suppress(subprocess.TimeoutExpired):
            self.child.wait(2)
        self.child.kill()
        self.child.wait()

    def cpu_seconds(self):
        """Time on a core, in user and kernel mode, summed over threads."""
        self.require_running()
        for task in Path(f"/proc/{self.pid}/task").iterdir():
            # A thread that has ended keeps its last reading.
            with contextlib.suppress(FileNotFoundError, ProcessLookupError):
                self.thread_times[task.name] = int((task / "schedstat").read_text().split()[0])
        return sum(self.thread_times.values()) / 1e9

    def is_asleep(self):
        """Whether no thread is running or ready to."""
        with contextlib.suppress(FileNotFoundError, ProcessLookupError):
            stats = (task.read_text() for task in Path(f"/proc/{self.pid}/task").glob("*/stat"))
            return all(stat.rpartition(") ")[2][0] != "R" for stat in stats)
        return False  # A thread has just ended.

    def resident_bytes(self):
        return self._field("smaps_rollup", "Rss:") * 1024

    def bytes_read(self):
        return self._field("io", "rchar:")

    def _field(self, file, label):
        self.require_running()
        words = Path(f"/proc/{self.pid}/{file}").read_text().split()
        return int(words[words.index(label) + 1])
