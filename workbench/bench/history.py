"""For `--history`: time a range of commits, and tell a step at one commit from a drift over many.

Every measurement is a run of the gate on two commits, so it has the gate's pairing. A few evenly spaced
commits are timed against the first. Where a case's cost rises between two of them, the commit halfway is
timed too, until the rise belongs to one commit or has split into parts that are too small to follow.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from workbench.bench.revision import Commit
from workbench.bench.verdict import CaseVerdict, GateRules, memory_change
from workbench.console import say
from workbench.errors import InputError

_FIRST_COMMITS = 7  # that are timed before any bisection, both ends included
# Two processes that run the same code can differ by 5% on a busy machine, so several pairs of them are timed.
_PAIRS_TO_SEARCH = 2
_PAIRS_TO_JUDGE = 4  # for the two ends of the range, and for a suspect against its parent

Verdicts = dict[str, CaseVerdict]  # by the name of the case
# Times a later commit against an earlier one, in so many pairs of processes. It takes the cases that are
# named, or all of them if none is.
Compare = Callable[[Commit, Commit, Sequence[str], int], Verdicts]


class Step(NamedTuple):
    """A rise in a case's cost that bisection could not divide, and that a direct comparison confirmed."""

    case: str
    check: str  # "time" or "memory"
    suspects: range  # positions of commits; more than one only if the others could not be timed
    verdict: CaseVerdict  # of the last suspect against the commit before the first


@dataclass
class History:
    """What was measured over a range of commits. Positions count from 0, which is the range's start."""

    commits: list[Commit]
    overall: Verdicts  # the end against the start
    against_start: dict[int, Verdicts] = field(default_factory=dict)  # for each position that was timed
    steps: list[Step] = field(default_factory=list)
    untimed: dict[int, str] = field(default_factory=dict)  # why some commits' cases did not load

    @property
    def cases(self) -> list[str]:
        """Those that ran at both ends."""
        return [name for name, verdict in self.overall.items() if verdict.ratio is not None]

    def timed(self, case: str) -> dict[int, CaseVerdict]:
        """A case's verdicts against the start, in the order of the commits."""
        verdicts = {
            position: self.against_start[position].get(case) for position in sorted(self.against_start)
        }
        return {position: verdict for position, verdict in verdicts.items() if verdict and verdict.ratio}

    def drift(self, case: str) -> float:
        """What is left of the whole range's ratio of times once its steps are taken out."""
        # A step's own ratio is from another pair of processes, whose noise would be left over as a drift.
        spans = [step.suspects for step in self.steps if (step.case, step.check) == (case, "time")]
        steps = math.prod(self.time_ratio(case, span[0] - 1, span[-1]) for span in spans)
        return (self.overall[case].ratio or 1.0) / steps

    def time_ratio(self, case: str, low: int, high: int) -> float:
        """Between two timed commits, from each one's ratio to the start."""
        timed = self.timed(case)
        return (timed[high].ratio or 1.0) / (1.0 if low == 0 else timed[low].ratio or 1.0)


class HistorySearch:
    """Chooses which commits to time."""

    def __init__(self, commits: list[Commit], compare: Compare, rules: GateRules) -> None:
        self._compare = compare
        self._rules = rules
        say(f"Timing the end of the range, {commits[-1].short}, against its start, {commits[0].short}")
        overall = compare(commits[-1], commits[0], (), _PAIRS_TO_JUDGE)
        self._history = History(commits, overall, {len(commits) - 1: overall})

    def run(self) -> History:
        history = self._history
        if not history.cases:
            return history
        spaced = np.linspace(0, len(history.commits) - 1, _FIRST_COMMITS).round().astype(int)
        for position in np.unique(spaced)[1:-1].tolist():
            self._time(position, history.cases)

        cases_by_gap: dict[tuple[int, int], list[str]] = {}
        for case in history.cases:
            for gap in pairwise([0, *history.timed(case)]):
                cases_by_gap.setdefault(gap, []).append(case)
        for (low, high), cases in sorted(cases_by_gap.items()):
            self._bisect(low, high, cases)
        return history

    def _bisect(self, low: int, high: int, cases: list[str], skipped: frozenset[int] = frozenset()) -> None:
        """Follow the cases whose cost rises between two timed commits. They do not run at those `skipped`."""
        rising = [case for case in cases if self._rises(case, low, high)]
        if not rising:
            return
        between = [position for position in range(low + 1, high) if position not in skipped]
        if not between:
            self._confirm(low, high, rising)
            return
        middle = min(between, key=lambda position: abs(2 * position - low - high))
        self._time(middle, rising)
        ran = [case for case in rising if middle in self._history.timed(case)]
        self._bisect(low, middle, ran, skipped)
        self._bisect(middle, high, ran, skipped)
        self._bisect(low, high, [case for case in rising if case not in ran], skipped | {middle})

    def _rises(self, case: str, low: int, high: int) -> bool:
        """Whether the memory grows too much, or the time comes halfway to the threshold on a log scale."""
        halfway = math.sqrt(self._rules.threshold)
        if "time" in self._rules.checks and self._history.time_ratio(case, low, high) > halfway:
            return True
        later = self._history.against_start[high][case]
        earlier = later.before if low == 0 else self._history.against_start[low][case].now
        return (
            "memory" in self._rules.checks and earlier is not None and bool(memory_change(later.now, earlier))
        )

    def _confirm(self, low: int, high: int, cases: list[str]) -> None:
        """Time the two commits against each other. A case that then fails has a step there."""
        commits = self._history.commits
        say(f"Timing {commits[high].short} against {commits[low].short}")
        verdicts = self._compare(commits[high], commits[low], cases, _PAIRS_TO_JUDGE)
        for case in cases:
            for check in ("time", "memory"):
                if check in verdicts[case].faults:
                    self._history.steps.append(Step(case, check, range(low + 1, high + 1), verdicts[case]))

    def _time(self, position: int, cases: list[str]) -> None:
        """Time a commit against the start, for those of the cases for which that has not been tried."""
        history = self._history
        known = history.against_start.setdefault(position, {})
        wanted = [case for case in cases if case not in known]
        if not wanted or position in history.untimed:
            return
        commit = history.commits[position]
        say(f"Timing {commit.short}, commit {position} of {len(history.commits) - 1}")
        try:
            known |= self._compare(commit, history.commits[0], wanted, _PAIRS_TO_SEARCH)
        except InputError as error:  # a commit that is broken, or does not build, is passed over
            history.untimed[position] = str(error)
