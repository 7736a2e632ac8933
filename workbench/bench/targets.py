"""Measure the speed and memory targets, and the ratios to other software."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from workbench.bench.answers import discrepancy
from workbench.bench.case import Cost, Measured, Memory, Peer, Setup, Speedup, Target, lstsq
from workbench.bench.markdown import duration, figure, hardware, table
from workbench.bench.meters import opened, peak_bytes, warm_timing
from workbench.bench.process import Version, Worker
from workbench.errors import InputError
from workbench.study.plugins import missing
from workbench.study.running.caught import describe
from workbench.study.running.progress import say


class Outcome(NamedTuple):
    title: str
    goal: str
    verdict: str  # met, missed, skipped, disagrees or error; empty where there is no goal
    measured: str = ""
    readings: str = ""


class _NoRatio(Exception):
    """The verdict and the reason, where a peer cannot be quoted."""


def has_peer(target: Target) -> bool:
    if isinstance(target, Measured):
        return bool(target.requires)
    return isinstance(target, Speedup) or (isinstance(target, Cost) and isinstance(target.yardstick, Peer))


def measure_targets(targets: Sequence[Target], study: str | None = None, slow: bool = False) -> list[Outcome]:
    meter, outcomes = _Meter(study), []
    for number, target in enumerate(targets, 1):
        say(f"[{number}/{len(targets)}] {target.title}")
        least, most, goal = _goal(target)
        try:
            if target.slow and not slow:
                raise _NoRatio("skipped", "needs --slow")
            value, measured, readings = meter.measure(target)
            verdict = ("met" if least <= value <= most else "missed") if goal else ""
            outcomes.append(Outcome(target.title, goal, verdict, measured, readings))
        except _NoRatio as reason:
            outcomes.append(Outcome(target.title, goal, reason.args[0], readings=reason.args[1]))
        except Exception as error:
            outcomes.append(Outcome(target.title, goal, "error", readings=describe(error)))
    return outcomes


def targets_report(outcomes: Sequence[Outcome]) -> str:
    def marked(verdict: str) -> str:
        return verdict.upper() if verdict in ("missed", "disagrees", "error") else verdict

    rows = [[each.title, each.goal, each.measured, marked(each.verdict), each.readings] for each in outcomes]
    return f"{table(['Case', 'Target', 'Measured', 'Verdict', 'Readings'], rows)}\n\n{hardware()}"


def _goal(target: Target) -> tuple[float, float, str]:
    """The least and the most that meet a target, and the target in words."""
    least, most = getattr(target, "at_least", None), getattr(target, "at_most", None)
    words = [f"{sign} {figure(limit)}" for sign, limit in (("≥", least), ("≤", most)) if limit is not None]
    if words and isinstance(target, Speedup):
        words.append(f"× {target.peer.name}" + ", whole call" * (target.judged == "whole"))
    elif words and not isinstance(target, Speedup):
        words.append(_unit(target))
    return -math.inf if least is None else least, math.inf if most is None else most, " ".join(words)


def _unit(target: Cost | Memory | Measured) -> str:
    if isinstance(target, Cost) and isinstance(target.yardstick, Peer) and target.unit == "lstsq":
        return f"{target.yardstick.name} fits"
    return target.unit


def _require(requirements: Sequence[str]) -> None:
    if reason := next(filter(None, map(missing, requirements)), None):
        raise _NoRatio("skipped", reason)


class _Meter:
    """Measures targets, and times each set-up and each peer only once."""

    def __init__(self, study: str | None) -> None:
        self._study = study
        self._times: dict[Setup, float] = {}
        self._peers: dict[Setup, tuple[float, Any]] = {}

    def measure(self, target: Target) -> tuple[float, str, str]:
        """The figure that is judged, the figures to quote, and the readings behind them."""
        _require(getattr(target, "requires", ()))
        if isinstance(target, Speedup):
            return self._speedup(target)
        if isinstance(target, Cost):
            value, readings = self._cost(target)
        else:
            value, readings = self._memory(target) if isinstance(target, Memory) else target.measure()
        return value, f"{figure(value)} {_unit(target)}", readings

    def _seconds(self, setup: Setup) -> float:
        if setup not in self._times:
            with opened(setup) as work:
                self._times[setup] = warm_timing(work).seconds
        return self._times[setup]

    def _peer_seconds(self, peer: Peer) -> float:
        _require(peer.requires)
        if peer.setup not in self._peers:
            with opened(peer.setup) as work:
                seconds, result = warm_timing(work, compiles=False)
                self._peers[peer.setup] = seconds, np.asarray(work.answer(result), dtype=float)
        seconds, answer = self._peers[peer.setup]
        with opened(peer.twin) as twin:
            gap = discrepancy(peer.shared(twin.call()), answer)
        if not gap <= peer.tolerance:
            raise _NoRatio("disagrees", f"{peer.name}'s answer differs from ours by a relative {gap:.2g}")
        return seconds

    def _speedup(self, target: Speedup) -> tuple[float, str, str]:
        theirs = self._peer_seconds(target.peer)
        setups = {"kernel": target.kernel, "whole": target.whole}
        ours = {part: self._seconds(setup) for part, setup in setups.items() if setup}
        if target.judged not in ours:
            raise InputError(f"This Speedup is judged on `{target.judged}`, and has no set-up for it.")
        ratios = ", ".join(f"{figure(theirs / seconds)} × {part}" for part, seconds in ours.items())
        times = ", ".join(
            f"{part} {duration(each)}" for part, each in {target.peer.name: theirs, **ours}.items()
        )
        return theirs / ours[target.judged], ratios, times

    def _cost(self, target: Cost) -> tuple[float, str]:
        if isinstance(target.yardstick, Peer):
            yardstick, ours = self._peer_seconds(target.yardstick), self._seconds(target.setup)
        elif target.yardstick:
            yardstick, ours = self._seconds(target.yardstick), self._seconds(target.setup)
        else:
            with opened(target.setup) as work:
                if work.panel is None:
                    raise InputError("A Cost needs a `yardstick`, or a Work with a `panel`.")
                ours = self._times[target.setup] = warm_timing(work).seconds
                yardstick = warm_timing(lstsq(work.panel.x, work.panel.y)).seconds / work.per
        return ours / yardstick, f"{duration(ours)} against {duration(yardstick)}"

    def _memory(self, target: Memory) -> tuple[float, str]:
        if target.unit == "GB":
            with Worker(Version(self._study)) as worker:
                worker.ask("load", self._study, [target.title])
                return worker.ask("resident", target.title) / 1e9, "resident, in a fresh process"
        with opened(target.setup) as work:
            if work.panel is None:
                raise InputError("Memory in Panels needs a Work with a `panel`.")
            work.call()  # the compiler's memory is not the call's
            data, extra = work.panel.nbytes, peak_bytes(work)
        return 1 + extra / data, f"the Panel's {figure(data / 1e6)} MB, and {figure(extra / 1e6)} MB more"
