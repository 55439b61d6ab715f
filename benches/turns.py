"""Rounds in which the programs take short turns, so that the machine's drift hits them all alike."""

import contextlib
import signal
import time

import measure
from loads import WARM_UP

TURN = 0.025
# What a turn costs beyond its length, and a generator's start, both with a margin.
CHANGEOVER, START = 0.008, 0.1


class Player:
    """One program and its own load generator, which is paused between turns."""

    def __init__(self, bench, proxy, generator, origin, seconds):
        self.proxy, self.origin = proxy, origin
        self.work = self.cpu = self.received = self.opened = 0
        with self._counted():
            first = origin.requests()
            self.load = generator(bench, proxy, seconds)
            self.load.process.wait_until(lambda: origin.requests() > first, "reach the servers", 5)
            self._run_for(WARM_UP)

    @contextlib.contextmanager
    def _counted(self):
        requests, accepted = self.origin.requests(), self.origin.accepted()
        yield
        self.received += self.origin.requests() - requests
        self.opened += self.origin.accepted() - accepted

    def _run_for(self, seconds):
        """Returns once the requests in flight are answered, so none counts for the next program."""
        self.load.process.child.send_signal(signal.SIGCONT)
        time.sleep(seconds)
        self.load.process.require_running()
        self.load.process.child.send_signal(signal.SIGSTOP)
        self._wait_for_quiet()

    def _wait_for_quiet(self):
        processes = self.load.process, self.proxy.process, self.origin.process, self.proxy.process
        self.proxy.process.wait_until(lambda: all(each.is_asleep() for each in processes), "go idle", 5, 0.001)

    def take_turn(self):
        received, cpu = self.received, self.proxy.process.cpu_seconds()
        with self._counted():
            self._run_for(TURN)
        self.work += self.received - received
        self.cpu += self.proxy.process.cpu_seconds() - cpu

    def finish(self):
        """Checks the round, and gives the work per CPU-second."""
        with self._counted():
            self.load.process.child.send_signal(signal.SIGCONT)
            done = self.load.finish()
            self._wait_for_quiet()
        measure.require_same_count(self.load, done, self.received)
        measure.require_kept_alive(self.proxy, self.load, self.opened, self.work)
        return self.work / self.cpu


def rates(bench, proxies, generator, origin):
    """Each program's work per CPU-second, round by round."""
    if len(proxies) == 1:
        return bench.paired(lambda name: measure.requests(bench, proxies[name], generator, origin).per_cpu_second(), proxies)
    samples, turns = {name: [] for name in proxies}, max(1, round(bench.seconds / TURN))
    for number in range(bench.rounds):
        end = time.monotonic() + len(proxies) * (START + WARM_UP + turns * (TURN + CHANGEOVER))
        players = {}
        for name in bench.shuffled(proxies):
            with bench.blaming(name, number):
                players[name] = Player(bench, proxies[name], generator, origin, end - time.monotonic())
        for _ in range(turns):
            for name in bench.shuffled(players):
                with bench.blaming(name, number):
                    players[name].take_turn()
        for name, player in players.items():
            with bench.blaming(name, number):
                samples[name].append(player.finish())
    return samples
