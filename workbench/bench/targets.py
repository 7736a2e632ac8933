"""For `--targets` and `--peers`: measure each speed or memory target, and say whether it is met.

A target is a fixed limit, such as "at least 50 times faster than geepack". `case.py` has the four kinds.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from workbench.arrays import Floats
from workbench.bench.answers import discrepancy
from workbench.bench.case import Cost, Measured, Memory, Peer, Setup, Speedup, Target, lstsq
from workbench.bench.markdown import duration, hardware, significant, table
from workbench.bench.measuring import opened, peak_bytes, warm_timing
from workbench.bench.process import CaseProcess, CodeVersion
from workbench.console import say
from workbench.errors import InputError
from workbench.study.plugins import missing
from workbench.study.running.capture_warnings import describe_error

_SHOWN_IN_CAPITALS = ("missed", "disagrees", "error")


class TargetResult(NamedTuple):
    """One row of the report."""

    title: str
    goal: str  # the limit, in words
    verdict: str  # met, missed, skipped, disagrees or error; empty where there is no goal
    measured: str = ""
    readings: str = ""  # the times or sizes behind `measured`, or the reason that there are none


class _NotMeasured(Exception):
    """A target is skipped, or its peer's answer disagrees with ours."""

    def __init__(self, verdict: str, reason: str) -> None:
        super().__init__(reason)
        self.verdict = verdict


def has_peer(target: Target) -> bool:
    """Whether a target compares us with other software."""
    if isinstance(target, Measured):
        return bool(target.requires)
    if isinstance(target, Cost):
        return isinstance(target.yardstick, Peer)
    return isinstance(target, Speedup)


def measure_targets(
    targets: Sequence[Target], study: str | None = None, slow: bool = False
) -> list[TargetResult]:
    """Measure and judge each target. Those that are marked as slow are skipped unless `slow` is given."""
    measurer = _TargetMeasurer(study)
    results = []
    for number, target in enumerate(targets, 1):
        say(f"[{number}/{len(targets)}] {target.title}")
        results.append(_result_of(target, measurer, slow))
    return results


def targets_report(results: Sequence[TargetResult]) -> str:
    """The results as a Markdown table."""
    rows = []
    for result in results:
        verdict = result.verdict.upper() if result.verdict in _SHOWN_IN_CAPITALS else result.verdict
        rows.append([result.title, result.goal, result.measured, verdict, result.readings])
    header = ["Case", "Target", "Measured", "Verdict", "Readings"]
    return f"{table(header, rows)}\n\n{hardware()}"


def _result_of(target: Target, measurer: "_TargetMeasurer", slow: bool) -> TargetResult:
    goal = _goal_in_words(target)
    if target.slow and not slow:
        return TargetResult(target.title, goal, "skipped", readings="needs --slow")
    try:
        value, measured, readings = measurer.measure(target)
        verdict = _verdict(target, value)
    except _NotMeasured as reason:
        return TargetResult(target.title, goal, reason.verdict, readings=str(reason))
    except Exception as error:  # one broken target must not stop the others
        return TargetResult(target.title, goal, "error", readings=describe_error(error))
    return TargetResult(target.title, goal, verdict, measured, readings)


def _limits(target: Target) -> tuple[float | None, float | None]:
    """The lower and the upper limit, where the target has them."""
    return getattr(target, "at_least", None), getattr(target, "at_most", None)


def _verdict(target: Target, value: float) -> str:
    at_least, at_most = _limits(target)
    if at_least is None and at_most is None:
        return ""
    lower = -math.inf if at_least is None else at_least
    upper = math.inf if at_most is None else at_most
    return "met" if lower <= value <= upper else "missed"


def _goal_in_words(target: Target) -> str:
    at_least, at_most = _limits(target)
    limits = []
    if at_least is not None:
        limits.append(f"≥ {significant(at_least)}")
    if at_most is not None:
        limits.append(f"≤ {significant(at_most)}")
    return " ".join([*limits, _unit(target)]) if limits else ""


def _unit(target: Target) -> str:
    if isinstance(target, Speedup):
        unit = f"× {target.peer.name}"
        return f"{unit}, whole call" if target.judged == "whole" else unit
    if isinstance(target, Cost) and isinstance(target.yardstick, Peer) and target.unit == "lstsq":
        return f"{target.yardstick.name} fits"  # the default unit does not describe a peer
    return target.unit


def _skip_unless_installed(requirements: Sequence[str]) -> None:
    for requirement in requirements:
        reason = missing(requirement)
        if reason:
            raise _NotMeasured("skipped", reason)


class _TargetMeasurer:
    """Measures targets. It remembers times, so that a set-up that several targets share is timed once."""

    def __init__(self, study: str | None) -> None:
        self._study = study
        self._our_seconds: dict[Setup, float] = {}
        self._peer_runs: dict[Setup, tuple[float, Floats]] = {}  # the seconds and the answer

    def measure(self, target: Target) -> tuple[float, str, str]:
        """The number that is judged, its text for the report, and the readings behind it."""
        if isinstance(target, Speedup):
            return self._speedup(target)
        if isinstance(target, Cost):
            value, readings = self._cost(target)
        elif isinstance(target, Memory) and target.unit == "GB":
            value, readings = self._resident_gigabytes(target)
        elif isinstance(target, Memory):
            value, readings = _memory_in_panels(target)
        else:
            _skip_unless_installed(target.requires)
            value, readings = target.measure()
        return value, f"{significant(value)} {_unit(target)}", readings

    def _seconds(self, setup: Setup) -> float:
        if setup not in self._our_seconds:
            with opened(setup) as work:
                self._our_seconds[setup] = warm_timing(work).seconds
        return self._our_seconds[setup]

    def _peer_seconds(self, peer: Peer) -> float:
        """A peer's time, once we have seen that its answer agrees with ours."""
        _skip_unless_installed(peer.requires)
        if peer.setup not in self._peer_runs:
            with opened(peer.setup) as work:
                seconds, result = warm_timing(work, compiles=False)
                self._peer_runs[peer.setup] = seconds, np.asarray(work.answer(result), dtype=float)
        seconds, their_answer = self._peer_runs[peer.setup]
        with opened(peer.twin) as our_work:
            gap = discrepancy(peer.shared(our_work.call()), their_answer)
        if not gap <= peer.tolerance:
            raise _NotMeasured("disagrees", f"{peer.name}'s answer differs from ours by a relative {gap:.2g}")
        return seconds

    def _speedup(self, target: Speedup) -> tuple[float, str, str]:
        theirs = self._peer_seconds(target.peer)
        setups = {"kernel": target.kernel, "whole": target.whole}
        ours = {part: self._seconds(setup) for part, setup in setups.items() if setup}
        if target.judged not in ours:
            raise InputError(f"This Speedup is judged on `{target.judged}`, and has no set-up for it.")
        ratios = ", ".join(f"{significant(theirs / seconds)} × {part}" for part, seconds in ours.items())
        all_seconds = {target.peer.name: theirs, **ours}
        times = ", ".join(f"{name} {duration(seconds)}" for name, seconds in all_seconds.items())
        return theirs / ours[target.judged], ratios, times

    def _cost(self, target: Cost) -> tuple[float, str]:
        if isinstance(target.yardstick, Peer):
            yardstick = self._peer_seconds(target.yardstick)
        elif target.yardstick:
            yardstick = self._seconds(target.yardstick)
        else:
            yardstick = self._lstsq_seconds(target.setup)
        ours = self._seconds(target.setup)
        return ours / yardstick, f"{duration(ours)} against {duration(yardstick)}"

    def _lstsq_seconds(self, setup: Setup) -> float:
        """The time of least squares on a set-up's own data. The set-up is timed too, just before."""
        with opened(setup) as work:
            if work.panel is None:
                raise InputError("A Cost needs a `yardstick`, or a Work with a `panel`.")
            self._our_seconds[setup] = warm_timing(work).seconds
            return warm_timing(lstsq(work.panel.x, work.panel.y)).seconds / work.per

    def _resident_gigabytes(self, target: Memory) -> tuple[float, str]:
        with CaseProcess(CodeVersion(self._study)) as process:
            process.ask("load", self._study, [target.title])
            return process.ask("resident", target.title) / 1e9, "resident, in a fresh process"


def _memory_in_panels(target: Memory) -> tuple[float, str]:
    with opened(target.setup) as work:
        if work.panel is None:
            raise InputError("Memory in Panels needs a Work with a `panel`.")
        work.call()  # this compiles, and the compiler's memory must not count
        panel_bytes = work.panel.nbytes
        extra_bytes = peak_bytes(work)
    readings = (
        f"the Panel's {significant(panel_bytes / 1e6)} MB, and {significant(extra_bytes / 1e6)} MB more"
    )
    return 1 + extra_bytes / panel_bytes, readings
