"""What was measured of a case, and whether it is a regression."""

from dataclasses import dataclass, field

import numpy as np
from scipy.stats import mannwhitneyu, wilcoxon

from workbench.bench.answers import discrepancy
from workbench.errors import InputError, require_choice

CHECKS = ("answers", "iterations", "memory", "time")
SIGNIFICANCE = 0.01
_MEMORY_RATIO = 1.25
_MEMORY_SLACK = 2**18  # bytes: caches of the interpreter and of libraries move a peak by less


@dataclass
class Reading:
    answer: list[float] = field(default_factory=list)
    tolerance: float = 0.0
    iterations: int = 0
    peak_bytes: int = 0
    seconds: list[float] = field(default_factory=list)  # a sample from each round
    yardsticks: list[float] = field(default_factory=list)  # the same, over the yardstick's time
    error: str | None = None


@dataclass(frozen=True)
class Rules:
    checks: tuple[str, ...] = CHECKS
    threshold: float = 1.1

    def __post_init__(self) -> None:
        for check in self.checks:
            require_choice("check", check, CHECKS)
        if not 1 < self.threshold < np.inf:
            raise InputError(f"--threshold is a ratio of times above 1, such as 1.1, not {self.threshold}.")


@dataclass(frozen=True)
class Verdict:
    now: Reading
    before: Reading | None = None
    ratio: float | None = None  # of the times, now over before
    p_value: float | None = None
    faults: dict[str, str] = field(default_factory=dict)  # by check, or "error"
    note: str = ""


def time_ratio(now: Reading, before: Reading, paired: bool) -> float:
    if paired:
        return float(np.median(np.divide(now.seconds, before.seconds)))
    return float(np.median(now.yardsticks) / np.median(before.yardsticks))


def _p_slower(now: Reading, before: Reading, paired: bool) -> float:
    """One-sided: Wilcoxon's signed-rank test of interleaved samples, else the Mann-Whitney test."""
    if not paired:
        return float(mannwhitneyu(now.yardsticks, before.yardsticks, alternative="greater").pvalue)
    logs = np.log(np.divide(now.seconds, before.seconds))
    return float(wilcoxon(logs, alternative="greater").pvalue) if logs.any() else 1.0


def judge(now: Reading, before: Reading | None, paired: bool, rules: Rules) -> Verdict:
    if now.error:
        return Verdict(now, faults={"error": now.error})
    if before is None or before.error:
        return Verdict(now, note=f"did not run before: {before.error}" if before else "new")
    ratio, p_value = time_ratio(now, before, paired), _p_slower(now, before, paired)
    faults = {}
    has_answer = paired or len(before.answer) > 0  # an earlier release found numbers in fewer kinds of result
    if has_answer and (gap := discrepancy(now.answer, before.answer)) > now.tolerance:
        how = f"by a relative {gap:.2g}" if np.isfinite(gap) else "in its length or its missing values"
        faults["answers"] = f"the answer changed {how}"
    if now.iterations != before.iterations:
        faults["iterations"] = f"iterations went from {before.iterations} to {now.iterations}"
    if now.peak_bytes > max(_MEMORY_RATIO * before.peak_bytes, before.peak_bytes + _MEMORY_SLACK):
        faults["memory"] = (
            f"peak memory went from {before.peak_bytes / 1e6:.2f} to {now.peak_bytes / 1e6:.2f} MB"
        )
    if ratio > rules.threshold and p_value < SIGNIFICANCE:
        faults["time"] = f"{ratio - 1:.0%} slower"
    checked = {check: fault for check, fault in faults.items() if check in rules.checks}
    unchecked = (fault for check, fault in faults.items() if check not in (*checked, "time"))
    notes = [f"{fault} (not checked)" for fault in unchecked]
    if "answers" in rules.checks and not (has_answer and len(now.answer)):
        notes.append("its answer has no numbers to check")
    note = "; ".join(notes)
    return Verdict(now, before, ratio, p_value, checked, note)
