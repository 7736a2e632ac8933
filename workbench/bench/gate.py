"""The regression gate: measure each case, compare it, and measure again whatever looks slower."""

import math
import os
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass, field, replace

from workbench.bench.process import CaseError, Version, Worker
from workbench.bench.verdict import Reading, Rules, Verdict, judge, time_ratio
from workbench.errors import InputError

_FIRST_ROUNDS = 8  # both counts hold whole cycles of `_interleave`
_ALL_ROUNDS = 32  # for a case that looks slower after the first rounds, and for a new baseline
_SAMPLE_SECONDS = 0.003  # a shorter call is repeated within one sample
# When glibc hands memory back depends on a process's history, and the page faults can double a time.
_STEADY_HEAP = {"MALLOC_MMAP_THRESHOLD_": str(2**25), "MALLOC_TRIM_THRESHOLD_": str(2**30)}
_CORES = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else [None]

Readings = dict[str, Reading]


@dataclass(frozen=True)
class Comparison:
    """The current code against another version, against a baseline's readings, or against nothing."""

    current: Version
    reference: Version | Readings | None = None
    rules: Rules = field(default_factory=Rules)
    planted: Mapping[str, float] = field(default_factory=dict)  # slowdowns, to try the gate itself

    def run(
        self, words: Sequence[str] = (), only: Sequence[str] = (), thorough: bool = False
    ) -> dict[str, Verdict]:
        """Judge the cases that match `words`, or `only` those named. `thorough` gives each all the rounds."""
        verdicts = self._measure(words, only, thorough)
        suspects = [name for name, verdict in verdicts.items() if {"time", "memory"} & set(verdict.faults)]
        if suspects:
            # A process can be unlucky for life, in where its memory lies, so fresh ones must agree.
            again = self._measure(words, suspects, thorough=True)
            verdicts |= {name: _confirmed(verdicts[name], again[name]) for name in suspects}
        return verdicts

    def _measure(self, words: Sequence[str], only: Sequence[str], thorough: bool) -> dict[str, Verdict]:
        reference = self.reference
        paired = isinstance(reference, Version)
        versions = [self.current, reference] if isinstance(reference, Version) else [self.current]
        with ThreadPoolExecutor() as pool, ExitStack() as stack:
            sides = [_Side(stack.enter_context(Worker(each, _STEADY_HEAP))) for each in versions]
            list(pool.map(lambda side, version: side.prepare(version.study, words, only), sides, versions))
            now = sides[0].readings
            before = reference if isinstance(reference, dict) else sides[1].readings if paired else {}
            if not now:
                raise InputError(
                    f"No case matches -k {' '.join(words)}." if words else "There is no Gate case."
                )
            for name, share in self.planted.items():
                sides[0].worker.ask("plant", name, share)
            _interleave(sides, list(now), range(_FIRST_ROUNDS))
            unclear = [name for name in now if thorough or self._looks_slower(now[name], before.get(name))]
            _interleave(sides, unclear, range(_FIRST_ROUNDS, _ALL_ROUNDS))
        return {name: judge(now[name], before.get(name), paired, self.rules) for name in now}

    def _looks_slower(self, now: Reading, before: Reading | None) -> bool:
        """Whether a ratio has come halfway to the threshold."""
        if "time" not in self.rules.checks or now.error or before is None or before.error:
            return False
        return time_ratio(now, before, isinstance(self.reference, Version)) > math.sqrt(self.rules.threshold)


class _Side:
    """A worker, and what it has measured."""

    def __init__(self, worker: Worker) -> None:
        self.worker = worker
        self.readings: Readings = {}
        self.calls: dict[str, int] = {}

    def prepare(self, study: str | None, words: Sequence[str], only: Sequence[str]) -> None:
        try:
            names = self.worker.ask("load", study, list(words))
        except CaseError as error:
            raise InputError(f"The cases do not load: {error}") from None
        for name in only or names:
            try:
                facts = self.worker.ask("read", name)
                self.calls[name] = math.ceil(_SAMPLE_SECONDS / max(facts.pop("rough_seconds"), 1e-6))
                self.readings[name] = Reading(**facts)
            except CaseError as error:
                self.readings[name] = Reading(error=str(error))

    def sample(self, name: str, calls: int, core: int | None) -> None:
        if (reading := self.readings.get(name)) is None or reading.error:
            return
        try:
            seconds, yardstick = self.worker.ask("sample", name, calls, core)
            reading.seconds.append(seconds)
            reading.yardsticks.append(seconds / yardstick)
        except CaseError as error:
            reading.error = str(error)


def _interleave(sides: list[_Side], names: list[str], rounds: range) -> None:
    """A round samples every case on each side, back to back on one core.

    The core changes with every round and the order with every second, so that the sides fare alike. A side
    that ended one round and began the next on the same core would find its data still in the cache.
    """
    for number in rounds:
        core = _CORES[number % len(_CORES)]
        for name in names:
            for side in sides[:: -1 if number // 2 % 2 else 1]:
                side.sample(name, sides[0].calls.get(name, 1), core)


def _confirmed(first: Verdict, second: Verdict) -> Verdict:
    """The second verdict, less any fault of time or memory that only it found."""
    noisy = {"time", "memory"} - set(first.faults)
    faults = {check: fault for check, fault in second.faults.items() if check not in noisy}
    return replace(second, faults=faults, note="; ".join(filter(None, [second.note, "measured twice"])))
