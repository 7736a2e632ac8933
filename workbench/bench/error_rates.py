"""Measure how often the gate errs, by running it on code whose speed is known."""

import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field, replace

import numpy as np

from workbench.bench.gate import Comparison
from workbench.bench.markdown import hardware, table
from workbench.bench.process import CaseError
from workbench.study.running.progress import say

SLOWDOWN = 0.25
_LEAST_CAUGHT = 0.9
# Arithmetic on arrays that outgrow the caches, until the parent closes the pipe or dies.
_LOAD = """
import numpy, sys, threading
parent = threading.Thread(target=sys.stdin.read)
parent.start()
values = numpy.ones(4_000_000)
while parent.is_alive():
    numpy.sqrt(values, out=values)
"""


@dataclass
class Trials:
    """For each run, whether another core was busy, and the cases that failed."""

    unchanged: list[tuple[bool, list[str]]] = field(default_factory=list)
    planted: list[tuple[bool, list[str]]] = field(default_factory=list)
    ratios: list[float] = field(default_factory=list)  # of every case in every run on unchanged code

    @property
    def passed(self) -> bool:
        caught = np.mean([bool(failed) for _, failed in self.planted])
        return bool(caught >= _LEAST_CAUGHT) and not any(failed for _, failed in self.unchanged)


def try_gate(comparison: Comparison, words: Sequence[str], runs: int) -> Trials:
    """`runs` whole runs of a version against itself, then half as many of one case, slowed down."""
    trials = Trials()
    for number in range(runs):
        with _busy_core() if (busy := number % 2 == 1) else nullcontext():
            verdicts = comparison.run(words)
        if broken := [f"{name}: {each.now.error}" for name, each in verdicts.items() if each.now.error]:
            raise CaseError("; ".join(broken))
        trials.unchanged.append((busy, [name for name, verdict in verdicts.items() if verdict.faults]))
        trials.ratios += [verdict.ratio for verdict in verdicts.values() if verdict.ratio]
        say(f"Unchanged code, run {number + 1} of {runs}: {', '.join(trials.unchanged[-1][1]) or 'passed'}")
    names = list(verdicts)
    for number, position in enumerate(np.linspace(0, len(names) - 1, runs // 2)):
        name = names[round(position)]
        with _busy_core() if (busy := number % 2 == 1) else nullcontext():
            verdict = replace(comparison, planted={name: SLOWDOWN}).run(only=[name])[name]
        trials.planted.append((busy, [name] if "time" in verdict.faults else []))
        say(f"Slowdown planted in {name}: {verdict.faults.get('time', 'missed')}")
    return trials


def error_rates_report(trials: Trials) -> str:
    rows = []
    for title, runs in [("Unchanged", trials.unchanged), (f"One case {SLOWDOWN:.0%} slower", trials.planted)]:
        for busy in sorted({busy for busy, _ in runs}):
            failures = [bool(failed) for loaded, failed in runs if loaded == busy]
            rows.append([title, "yes" if busy else "no", str(len(failures)), str(sum(failures))])
    low, high = np.quantile(trials.ratios, [0.025, 0.975])
    spread = f"95% of the {len(trials.ratios)} time ratios lay between {low:.2f} and {high:.2f}"
    counts = table(["Code", "Another core kept busy", "Runs", "Runs that failed"], rows)
    return f"{counts}\n\nOn unchanged code, {spread}. {hardware()}"


@contextmanager
def _busy_core() -> Iterator[None]:
    with subprocess.Popen([sys.executable, "-c", _LOAD], stdin=subprocess.PIPE):
        yield
