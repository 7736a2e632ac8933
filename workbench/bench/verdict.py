"""What the gate measures of a case, and the rules that decide whether it is a regression.

Nothing here runs a case, so the rules can be tested on made-up numbers.
"""

from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from typing import NamedTuple

import numpy as np
from scipy.stats import binom, mannwhitneyu, wilcoxon

from workbench.bench.answers import discrepancy
from workbench.bench.digests import ColumnDigests, changed_columns
from workbench.bench.process import CANNOT_RUN
from workbench.errors import InputError, require_choice
from workbench.wording import shortened

CHECKS = ("answers", "iterations", "memory", "time")
SIGNIFICANCE = 0.01
_MAX_MEMORY_RATIO = 1.25
_MEMORY_SLACK = 2**18  # bytes: caches of the interpreter and of libraries move a peak by less
_RESIDENT_SLACK = 2**22  # bytes: resident memory comes in pages, which may be of 2 MB
_MAX_COLUMNS_NAMED = 4
NOT_COMPARED = "not compared"  # a key of `CaseVerdict.faults`


@dataclass
class CaseMeasurement:
    """What was measured of one case, on one version of the code."""

    answer: list[float] = field(default_factory=list)
    tolerance: float = 0.0  # the relative change that is allowed in the answer
    iterations: int = 0
    peak_bytes: int = 0
    seconds: list[float] = field(default_factory=list)  # a sample from each round
    yardsticks: list[float] = field(default_factory=list)  # the same, divided by the yardstick's time
    error: str | None = None
    # An earlier release measured none of these.
    columns: ColumnDigests | None = None
    resident_bytes: int | None = None
    more_peaks: list[int] = field(default_factory=list)  # `peak_bytes` in other processes

    def include(self, other: "CaseMeasurement") -> None:
        """Add the samples of the same case from another process. Of the resident peaks, the lower is kept."""
        self.seconds += other.seconds
        self.yardsticks += other.yardsticks
        self.more_peaks += [other.peak_bytes, *other.more_peaks]
        if self.resident_bytes is not None and other.resident_bytes is not None:
            self.resident_bytes = min(self.resident_bytes, other.resident_bytes)


class FunctionChange(NamedTuple):
    """The own time of one function in a call of a case, on the two sides."""

    function: str
    seconds_before: float
    seconds_now: float


@dataclass(frozen=True)
class GateRules:
    """Which checks can fail a case, and the ratio of times above which it counts as slower."""

    checks: tuple[str, ...] = CHECKS
    threshold: float = 1.1
    accepted: tuple[str, ...] = ()  # names of cases that may go uncompared, with * and ? as in a shell
    accepts_new: bool = False  # whether any case that the reference lacks may

    def accepts(self, name: str) -> bool:
        return any(matches(name, pattern) for pattern in self.accepted)

    def __post_init__(self) -> None:
        for check in self.checks:
            require_choice("check", check, CHECKS)
        if not 1 < self.threshold < np.inf:
            raise InputError(f"--threshold is a ratio of times above 1, such as 1.1, not {self.threshold}.")


@dataclass(frozen=True)
class CaseVerdict:
    """The comparison of one case with its reference. The case passes if there are no faults."""

    now: CaseMeasurement
    before: CaseMeasurement | None = None
    ratio: float | None = None  # of the times, now over before
    p_value: float | None = None
    faults: dict[str, str] = field(default_factory=dict)  # a message for each failed check, or for "error"
    note: str = ""
    not_compared: str = ""  # why there was no comparison
    profile: tuple[FunctionChange, ...] = ()  # of a slower case, the functions whose time changed most


def matches(name: str, pattern: str) -> bool:
    """Whether a pattern of `--accept` stands for a case."""
    return name == pattern or fnmatchcase(name, pattern)


def judge_case(
    name: str, now: CaseMeasurement | None, before: CaseMeasurement | None, paired: bool, rules: GateRules
) -> CaseVerdict:
    """Judge a case that either side may lack. One that cannot be compared fails, unless it is accepted."""
    is_accepted = rules.accepts(name)
    if now is None:
        now = CaseMeasurement(error="absent")
        reason = "only the reference has it"
        if before and before.error:
            reason += f", where it did not run: {before.error}"
    elif now.error and now.error.startswith(CANNOT_RUN):
        reason = now.error
    elif now.error:
        return CaseVerdict(now, faults={"error": now.error})
    elif before is None:
        reason = "it is new"
        is_accepted |= rules.accepts_new
    elif before.error:
        reason = f"it did not run before: {before.error}"
    else:
        return judge(now, before, paired, rules)
    faults = {} if is_accepted else {NOT_COMPARED: f"{NOT_COMPARED}, since {reason}"}
    return CaseVerdict(now, faults=faults, not_compared=reason)


def judge_alone(now: CaseMeasurement) -> CaseVerdict:
    """With no reference, only an exception fails a case."""
    if now.error and now.error.startswith(CANNOT_RUN):
        return CaseVerdict(now, not_compared=now.error)
    return CaseVerdict(now, faults={"error": now.error} if now.error else {})


def judge(now: CaseMeasurement, before: CaseMeasurement, paired: bool, rules: GateRules) -> CaseVerdict:
    """Compare two measurements. They are `paired` if they were timed in turns, and not if one was saved."""
    ratio = time_ratio(now, before, paired)
    p_value = _p_value_of_slower(now, before, paired)
    # An earlier release found numbers in fewer kinds of result, so its baseline may hold an empty answer.
    has_old_answer = paired or len(before.answer) > 0
    changes = _changes_apart_from_time(now, before, has_old_answer)

    faults = {check: message for check, message in changes.items() if check in rules.checks}
    if "time" in rules.checks and ratio > rules.threshold and p_value < SIGNIFICANCE:
        faults["time"] = f"{ratio - 1:.0%} slower"
    notes = [f"{message} (not checked)" for check, message in changes.items() if check not in rules.checks]
    if "answers" in rules.checks and not (
        (has_old_answer and now.answer) or (now.columns and before.columns)
    ):
        notes.append("its answer has no numbers to check")
    return CaseVerdict(now, before, ratio, p_value, faults, "; ".join(notes))


def time_ratio(now: CaseMeasurement, before: CaseMeasurement, paired: bool) -> float:
    """The median of the paired ratios, or else the ratio of the medians in yardsticks."""
    if paired:
        return float(np.median(np.divide(now.seconds, before.seconds)))
    return float(np.median(now.yardsticks) / np.median(before.yardsticks))


def ratio_limits(now: CaseMeasurement, before: CaseMeasurement) -> tuple[float, float]:
    """A 95% interval for the median of the paired ratios, from their order statistics."""
    ratios = np.sort(np.divide(now.seconds, before.seconds))
    outside = max(int(binom.ppf(0.025, len(ratios), 0.5)) - 1, 0)
    return float(ratios[outside]), float(ratios[-1 - outside])


def _p_value_of_slower(now: CaseMeasurement, before: CaseMeasurement, paired: bool) -> float:
    """One-sided: Wilcoxon's signed-rank test of paired samples, or else the Mann-Whitney test."""
    if not paired:
        return float(mannwhitneyu(now.yardsticks, before.yardsticks, alternative="greater").pvalue)
    log_ratios = np.log(np.divide(now.seconds, before.seconds))
    if not log_ratios.any():
        return 1.0
    return float(wilcoxon(log_ratios, alternative="greater").pvalue)


def _changes_apart_from_time(
    now: CaseMeasurement, before: CaseMeasurement, compare_answers: bool
) -> dict[str, str]:
    """A message for each of the answer, the iteration count and the memory that has changed too much."""
    changes = {}
    if compare_answers:
        gap = discrepancy(now.answer, before.answer)
        if gap > now.tolerance:
            how = f"by a relative {gap:.2g}" if np.isfinite(gap) else "in its length or its missing values"
            changes["answers"] = f"the answer changed {how}"
    if now.columns is not None and before.columns is not None:
        changed = changed_columns(now.columns, before.columns, now.tolerance)
        if changed:
            columns = shortened((f"`{label}`" for label in changed), _MAX_COLUMNS_NAMED)
            changes["answers"] = f"{changes.get('answers', 'the answer changed')}, in {columns}"
    if now.iterations != before.iterations:
        changes["iterations"] = f"iterations went from {before.iterations} to {now.iterations}"
    growth = memory_change(now, before)
    if growth:
        changes["memory"] = growth
    return changes


def memory_change(now: CaseMeasurement, before: CaseMeasurement) -> str:
    """A message if the allocated or the resident memory has grown too much, and otherwise nothing."""
    kinds = [
        ("peak memory", now.peak_bytes, before.peak_bytes, _MEMORY_SLACK),
        ("resident memory", now.resident_bytes, before.resident_bytes, _RESIDENT_SLACK),
    ]
    for kind, new, old, slack in kinds:
        if new is not None and old is not None and new > max(_MAX_MEMORY_RATIO * old, old + slack):
            return f"{kind} went from {old / 1e6:.2f} to {new / 1e6:.2f} MB"
    return ""
