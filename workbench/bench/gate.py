"""The regression gate: measure each case, and compare it with a reference.

Times on a shared machine are noisy. So the two versions are timed in turns, a case that looks slower gets
more rounds, and a case that then fails must fail again in new processes. `verdict.py` has the rules.
"""

import math
import os
from collections import defaultdict
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from statistics import median

from workbench.bench.process import CaseError, CaseProcess, CodeVersion
from workbench.bench.redirect import within
from workbench.bench.suite import is_selected
from workbench.bench.verdict import (
    CaseMeasurement,
    CaseVerdict,
    FunctionChange,
    GateRules,
    judge_alone,
    judge_case,
    time_ratio,
)
from workbench.errors import InputError

_FIRST_ROUNDS = 8  # both counts hold whole cycles of `_interleave`
_ALL_ROUNDS = 32  # for a case that looks slower after the first rounds, and for a new baseline
_MIN_SAMPLE_SECONDS = 0.003  # a shorter call is repeated within one sample
_PROFILE_ROUNDS = 16
_FUNCTIONS_SHOWN = 5
_MIN_CHANGE_SHOWN = 0.05  # of the largest change in any function
_NOISY_CHECKS = frozenset({"time", "memory"})
# When glibc hands memory back depends on a process's history, and the page faults can double a time.
_STEADY_HEAP = {"MALLOC_MMAP_THRESHOLD_": str(2**25), "MALLOC_TRIM_THRESHOLD_": str(2**30)}
_CORES = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else [None]

Measurements = dict[str, CaseMeasurement]  # by the name of the case


@dataclass(frozen=True)
class GateRun:
    """The current code against another version, against a baseline's measurements, or against nothing."""

    current: CodeVersion
    reference: CodeVersion | Measurements | None = None
    rules: GateRules = field(default_factory=GateRules)
    planted: Mapping[str, float] = field(default_factory=dict)  # slowdowns by case, to test the gate itself

    @property
    def _is_paired(self) -> bool:
        """Whether the reference is timed too, so that each sample has a partner."""
        return isinstance(self.reference, CodeVersion)

    def verdicts(
        self, words: Sequence[str] = (), only: Sequence[str] = (), thorough: bool = False
    ) -> dict[str, CaseVerdict]:
        """Judge the cases that match `words`, or `only` those named. `thorough` gives each all the rounds."""
        verdicts = self._measure(words, only, thorough)
        to_repeat = [name for name, verdict in verdicts.items() if _NOISY_CHECKS & verdict.faults.keys()]
        if to_repeat:
            # A process can be slow all its life because of where its memory lies, so new ones must agree.
            repeated = self._measure(words, to_repeat, thorough=True, explain=True)
            verdicts |= {name: _confirmed(verdicts[name], repeated[name]) for name in to_repeat}
        return verdicts

    def pooled_verdicts(
        self, words: Sequence[str], only: Sequence[str], pairs: int
    ) -> dict[str, CaseVerdict]:
        """Judge the samples of several pairs of processes together, to average out each one's luck."""
        verdicts: dict[str, CaseVerdict] = {}
        for pair in range(pairs):
            verdicts = self._measure(words, only, thorough=True, explain=pair == pairs - 1, earlier=verdicts)
        return verdicts

    def _measure(
        self,
        words: Sequence[str],
        only: Sequence[str],
        thorough: bool,
        explain: bool = False,
        earlier: Mapping[str, CaseVerdict] | None = None,
    ) -> dict[str, CaseVerdict]:
        """Start a process for each version, time the cases in them, and judge each case.

        To `explain` is to profile both sides of each case that is slower. The samples of `earlier` verdicts
        are judged together with the new ones.
        """
        versions = [self.current]
        if isinstance(self.reference, CodeVersion):
            versions.append(self.reference)
        with ThreadPoolExecutor() as pool, ExitStack() as stack:
            processes = [stack.enter_context(CaseProcess(version, _STEADY_HEAP)) for version in versions]
            sides = [_Side(process) for process in processes]
            preparations = [pool.submit(side.prepare, words, only) for side in sides]  # both compile at once
            for preparation in preparations:
                preparation.result()

            now = sides[0].measurements
            before = self._reference_measurements(sides)
            if not now and words:
                raise InputError(f"No case matches -k {' '.join(words)}.")
            if not now:
                raise InputError("There is no Gate case.")
            for name, share in self.planted.items():
                sides[0].process.ask("plant", name, share)

            _interleave(sides, list(now), range(_FIRST_ROUNDS))
            unclear = [name for name in now if thorough or self._looks_slower(now[name], before.get(name))]
            _interleave(sides, unclear, range(_FIRST_ROUNDS, _ALL_ROUNDS))
            for name, verdict in (earlier or {}).items():
                if verdict.before is not None:
                    now[name].include(verdict.now)
                    before[name].include(verdict.before)

            verdicts = self._judge(now, before, words, only)
            for name, verdict in verdicts.items():
                if explain and self._is_paired and "time" in verdict.faults:
                    verdicts[name] = replace(verdict, profile=_changed_functions(sides, name))
        return verdicts

    def _judge(
        self, now: Measurements, before: Measurements, words: Sequence[str], only: Sequence[str]
    ) -> dict[str, CaseVerdict]:
        """A verdict for every case that was asked for, on whichever side it is."""
        if self.reference is None:
            return {name: judge_alone(measurement) for name, measurement in now.items()}
        asked_before = list(before)
        if not self._is_paired:  # a baseline holds every case, and does not know their families
            asked_before = [name for name in before if is_selected(name, words) and not only]
        names = dict.fromkeys([*now, *asked_before])
        return {
            name: judge_case(name, now.get(name), before.get(name), self._is_paired, self.rules)
            for name in names
        }

    def _reference_measurements(self, sides: list["_Side"]) -> Measurements:
        if isinstance(self.reference, CodeVersion):
            return sides[1].measurements
        return self.reference or {}

    def _looks_slower(self, now: CaseMeasurement, before: CaseMeasurement | None) -> bool:
        """Whether the ratio of times has come halfway to the threshold, on a log scale."""
        if "time" not in self.rules.checks or now.error or before is None or before.error:
            return False
        return time_ratio(now, before, self._is_paired) > math.sqrt(self.rules.threshold)


class _Side:
    """One side of the comparison: the process that runs a version, and what it has measured so far."""

    def __init__(self, process: CaseProcess) -> None:
        self.process = process
        self.measurements: Measurements = {}
        self.calls: dict[str, int] = {}  # for each case, how many calls make one sample

    def prepare(self, words: Sequence[str], only: Sequence[str]) -> None:
        """Load and warm up the cases, and record all but their times."""
        try:
            names = self.process.ask("load", self.process.version.study, list(words))
        except CaseError as error:
            revision = self.process.version.name
            where = f" in {revision}" if revision else ""
            raise InputError(f"The cases do not load{where}: {error}") from None
        for name in only or names:
            try:
                reply = self.process.ask("read", name)
            except CaseError as error:
                self.measurements[name] = CaseMeasurement(error=str(error))
                continue
            rough_seconds = max(reply.pop("rough_seconds"), 1e-6)
            self.calls[name] = math.ceil(_MIN_SAMPLE_SECONDS / rough_seconds)
            self.measurements[name] = CaseMeasurement(**reply)

    def sample(self, name: str, calls: int, core: int | None) -> None:
        """Time a case once more, unless this side lacks it or it has raised an exception."""
        measurement = self.measurements.get(name)
        if measurement is None or measurement.error:
            return
        try:
            seconds, yardstick_seconds = self.process.ask("sample", name, calls, core)
        except CaseError as error:
            measurement.error = str(error)
            return
        measurement.seconds.append(seconds)
        measurement.yardsticks.append(seconds / yardstick_seconds)

    def profile(self, name: str, calls: int) -> dict[str, float]:
        """The own seconds of each function in one call, under a label that is the same on both sides."""
        checkout = self.process.version.checkout
        seconds: dict[str, float] = defaultdict(float)
        for file, function, own_seconds in self.process.ask("profile", name, calls):
            in_repository = within(file, checkout.copy) if checkout and Path(file).is_absolute() else None
            place = in_repository.as_posix() if in_repository else "/".join(Path(file).parts[-2:])
            seconds[f"{function} ({place})" if file else function] += own_seconds
        return seconds


def _changed_functions(sides: list[_Side], name: str) -> tuple[FunctionChange, ...]:
    """The functions whose own time differs most between the sides, by the median of paired profiles."""
    calls = sides[0].calls[name]
    profiles: dict[_Side, list[dict[str, float]]] = {side: [] for side in sides}
    try:
        for number in range(_PROFILE_ROUNDS):
            for side in sides if number % 2 else sides[::-1]:
                profiles[side].append(side.profile(name, calls))
    except CaseError:  # the reference's worker is too old to profile
        return ()
    now, before = profiles.values()
    changes = []
    for function in sorted({*now[0], *before[0]}):
        old = [profile.get(function, 0.0) for profile in before]
        new = [profile.get(function, 0.0) for profile in now]
        change = median(second - first for first, second in zip(old, new, strict=True))
        changes.append(FunctionChange(function, median(old), max(median(old) + change, 0.0)))

    def size(change: FunctionChange) -> float:
        return abs(change.seconds_now - change.seconds_before)

    largest = sorted(changes, key=size, reverse=True)[:_FUNCTIONS_SHOWN]
    return tuple(change for change in largest if size(change) >= _MIN_CHANGE_SHOWN * size(largest[0]))


def _interleave(sides: list[_Side], names: list[str], rounds: range) -> None:
    """Time the cases in rounds. A round samples every case on each side, back to back on one core.

    The core changes with every round and the order with every second, so that the sides are treated alike.
    A side that ended one round and began the next on the same core would find its data still in the cache.
    """
    for number in rounds:
        core = _CORES[number % len(_CORES)]
        is_reversed = number // 2 % 2 == 1
        in_order = sides[::-1] if is_reversed else sides
        for name in names:
            calls = sides[0].calls.get(name, 1)
            for side in in_order:
                side.sample(name, calls, core)


def _confirmed(first: CaseVerdict, second: CaseVerdict) -> CaseVerdict:
    """The second verdict, without any fault of time or memory that the first did not find too."""
    unconfirmed = _NOISY_CHECKS - first.faults.keys()
    faults = {check: fault for check, fault in second.faults.items() if check not in unconfirmed}
    note = f"{second.note}; measured twice" if second.note else "measured twice"
    return replace(second, faults=faults, note=note)
