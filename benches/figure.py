"""A measured quantity, its target and the verdict on it."""

import math
from dataclasses import dataclass, field
from statistics import median

NAMES = {
    "evenkeel": "evenkeel",
    "haproxy": "HAProxy",
    "haproxy-new": "newer HAProxy",
    "nginx": "nginx",
    "nginx-new": "newer nginx",
    "envoy": "Envoy",
    # Not peers: what no proxy can beat.
    "relay": "byte relay",
    "direct": "no balancer",
}
NEWER = ("haproxy-new", "nginx-new")
HAPROXY, NGINX = ("haproxy", "haproxy-new"), ("nginx", "nginx-new")
PEERS = (*HAPROXY, *NGINX, "envoy")


def spread(values):
    """Two of the values that hold their true median with 95% confidence, or of under 9 the extremes."""
    ordered, count, skipped = sorted(values), len(values), 0
    while sum(math.comb(count, below) for below in range(skipped + 2)) <= 0.025 * 2**count:
        skipped += 1
    return ordered[skipped], ordered[-1 - skipped]


@dataclass
class Figure:
    title: str
    unit: str
    # One value a round for each program, or for each condition that evenkeel ran in.
    samples: dict
    # Exactly one of these is the target. It bounds the ratio, or the value itself if `absolute`.
    at_least: float | None = None
    at_most: float | None = None
    absolute: bool = False
    subject: str = "evenkeel"
    against: tuple = PEERS
    # Words shown beside a program's value.
    notes: dict = field(default_factory=dict)

    def value(self, name):
        return median(self.samples[name])

    def rival(self):
        """The best of those that the subject is compared with."""
        best = min if self.at_least is None else max
        return best((name for name in self.against if name in self.samples), key=self.value, default=None)

    def ratios(self):
        """The subject's value over the rival's, round by round."""
        if self.subject not in self.samples or not self.rival():
            return []
        pairs = zip(self.samples[self.subject], self.samples[self.rival()])
        return [1.0 if ours == theirs else ours / theirs if theirs else math.inf for ours, theirs in pairs]

    def judged(self):
        """The values that the target bounds."""
        return self.samples.get(self.subject, []) if self.absolute else self.ratios()

    def met(self):
        value = median(self.judged())
        return value <= self.at_most if self.at_least is None else value >= self.at_least

    def verdict(self):
        if not self.judged():
            return "not judged"
        if not self.met():
            return "missed"
        if self.absolute:
            return "met"
        word = "tied" if median(self.ratios()) == 1 else "met"
        absent = [NAMES[name] for name in self.against if name not in self.samples]
        return f"{word}, without {' or '.join(absent)}" if absent else word

    def target(self):
        sign, bound = ("≤", self.at_most) if self.at_least is None else ("≥", self.at_least)
        return f"{sign} {bound:g} {self.unit}" if self.absolute else f"{sign} {bound:g}×"
