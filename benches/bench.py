"""What a row is given: the options, a network and a folder of its own, and its processes."""

import contextlib
import itertools
import random
import shutil

import network
from process import LOAD_CORE, Failure, Process
from tools import WORK


class Bench:
    def __init__(self, row, options):
        self.options, self.seconds = options, options.seconds
        self.programs = [name for name in row.programs if name in options.programs]
        self.rounds = options.rounds or row.rounds
        self.folder = WORK / "run" / row.name
        self.load_cores = LOAD_CORE
        self.ports = itertools.count(8000)
        self.processes = []

    def __enter__(self):
        shutil.rmtree(self.folder, ignore_errors=True)
        self.folder.mkdir(parents=True)
        network.start_afresh()
        return self

    def __exit__(self, *_):
        for process in reversed(self.processes):
            process.stop()

    def spawn(self, name, command, cores=None):
        log = self.folder / f"{len(self.processes):03}-{name}.log"
        self.processes.append(Process(name, command, cores or self.load_cores, log))
        return self.processes[-1]

    def shuffled(self, names=None):
        names = list(names or self.programs)
        return random.sample(names, len(names))

    def paired(self, measure, names=None):
        """Measures each name once a round, in a new order each time, and returns their samples."""
        samples = {name: [] for name in names or self.programs}
        for number in range(self.rounds):
            for name in self.shuffled(samples):
                with self.blaming(name, number):
                    samples[name].append(measure(name))
        return samples

    @contextlib.contextmanager
    def blaming(self, name, number):
        try:
            yield
        except (Failure, OSError) as error:
            raise Failure(f"{name}, round {number + 1}: {error}") from error


def column(samples, pick):
    """One quantity out of samples that hold several."""
    return {name: [pick(sample) for sample in rounds] for name, rounds in samples.items()}
