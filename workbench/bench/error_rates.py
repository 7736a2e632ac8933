"""Estimate the gate's own error rates on this machine, by running it on code whose speed is known.

A failure on unchanged code is a false alarm. A pass with a slowdown planted on purpose is a miss.
"""

import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import numpy as np

from workbench.bench.gate import GateRun
from workbench.bench.markdown import hardware, table
from workbench.bench.process import CaseError
from workbench.console import say

SLOWDOWN = 0.25
_MIN_SHARE_CAUGHT = 0.9
# Arithmetic on arrays that outgrow the caches, until the parent closes the pipe or dies.
_BUSY_LOOP = """
import numpy, sys, threading
parent = threading.Thread(target=sys.stdin.read)
parent.start()
values = numpy.ones(4_000_000)
while parent.is_alive():
    numpy.sqrt(values, out=values)
"""

# Of one run of the gate: whether another core was kept busy, and the names of the cases that failed.
Trial = tuple[bool, list[str]]


@dataclass
class GateTrials:
    """The runs on unchanged code, and those with a planted slowdown."""

    unchanged: list[Trial] = field(default_factory=list)
    planted: list[Trial] = field(default_factory=list)
    ratios: list[float] = field(default_factory=list)  # of the times of every case, on unchanged code

    @property
    def passed(self) -> bool:
        share_caught = np.mean([bool(failed) for _, failed in self.planted])
        has_false_alarm = any(failed for _, failed in self.unchanged)
        return bool(share_caught >= _MIN_SHARE_CAUGHT) and not has_false_alarm


def try_gate(gate: GateRun, words: Sequence[str], runs: int) -> GateTrials:
    """`runs` whole runs of a version against itself, then half as many of one case that is slowed down.

    In every second run, another core is kept busy.
    """
    trials = GateTrials()
    for number in range(runs):
        busy = number % 2 == 1
        with _other_core(busy):
            verdicts = gate.verdicts(words)
        errors = [f"{name}: {verdict.now.error}" for name, verdict in verdicts.items() if verdict.now.error]
        if errors:
            raise CaseError("; ".join(errors))
        failed = [name for name, verdict in verdicts.items() if verdict.faults]
        trials.unchanged.append((busy, failed))
        trials.ratios += [verdict.ratio for verdict in verdicts.values() if verdict.ratio]
        say(f"Unchanged code, run {number + 1} of {runs}: {', '.join(failed) or 'passed'}")

    for number, name in enumerate(_evenly_spaced(list(verdicts), runs // 2)):
        busy = number % 2 == 1
        slowed = replace(gate, planted={name: SLOWDOWN})
        with _other_core(busy):
            faults = slowed.verdicts(only=[name])[name].faults
        trials.planted.append((busy, [name] if "time" in faults else []))
        say(f"Slowdown planted in {name}: {faults.get('time', 'missed')}")
    return trials


def error_rates_report(trials: GateTrials) -> str:
    """A Markdown table of how many runs failed, with and without a slowdown and a busy core."""
    runs_by_title = {"Unchanged": trials.unchanged, f"One case {SLOWDOWN:.0%} slower": trials.planted}
    rows = []
    for title, runs in runs_by_title.items():
        for busy in (False, True):
            has_failed = [bool(failed) for was_busy, failed in runs if was_busy == busy]
            if has_failed:
                rows.append([title, "yes" if busy else "no", str(len(has_failed)), str(sum(has_failed))])
    low, high = np.quantile(trials.ratios, [0.025, 0.975])
    spread = f"95% of the {len(trials.ratios)} time ratios lay between {low:.2f} and {high:.2f}"
    counts = table(["Code", "Another core kept busy", "Runs", "Runs that failed"], rows)
    return f"{counts}\n\nOn unchanged code, {spread}. {hardware()}"


def _evenly_spaced(names: list[str], count: int) -> list[str]:
    return [names[round(position)] for position in np.linspace(0, len(names) - 1, count)]


@contextmanager
def _other_core(busy: bool) -> Iterator[None]:
    """If `busy`, keep another core at work during the block."""
    if not busy:
        yield
        return
    with subprocess.Popen([sys.executable, "-c", _BUSY_LOOP], stdin=subprocess.PIPE):
        yield
