"""The report of `--history`: what it found in words, a table of the cases, and a figure with its points."""

import math
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from workbench.bench.gate_report import failure_list, not_compared_list, profile_tables
from workbench.bench.history import History, Step
from workbench.bench.markdown import hardware, table
from workbench.bench.verdict import CaseMeasurement, GateRules, ratio_limits
from workbench.display.style import COLORS, house_style, literal

_CASES_IN_A_FIGURE = 6
_MIN_AXIS_MEGABYTES = 0.25  # so that a page or two of memory do not look like a change
_POINT_COLUMNS = ["case", "position", "commit", "subject", "ratio", "ratio_lower", "ratio_upper"]
_MEMORY_COLUMNS = ["megabytes", "megabytes_lower", "megabytes_upper"]


def history_report(history: History, rules: GateRules) -> str:
    """Markdown: the verdict on the whole range, each step and drift, and a row for each case."""
    commits = history.commits
    span = f"`{commits[0].short}..{commits[-1].short}`"
    n_failed = sum(bool(verdict.faults) for verdict in history.overall.values())
    cases = "1 case" if len(history.overall) == 1 else f"{len(history.overall)} cases"
    outcome = f"{n_failed} of {cases} failed" if n_failed else f"No regression in {cases}"
    n_timed = len(history.against_start) - len(history.untimed)
    paragraphs = [
        f"### {outcome} over {span}",
        f"Commits after the start: {len(commits) - 1}. Timed: {n_timed}.",
        failure_list(history.overall),
        not_compared_list(history.overall),
        "\n".join([*(_step_line(history, step) for step in history.steps), *_drift_lines(history, rules)]),
        profile_tables({_step_title(history, step): step.verdict for step in history.steps}),
        "\n".join(_untimed_lines(history)),
        _table(history, rules) if history.cases else "",
        hardware(),
    ]
    return "\n\n".join(paragraph for paragraph in paragraphs if paragraph)


def _untimed_lines(history: History) -> list[str]:
    """The commits at which all of the cases, or some of them, were tried and did not run."""
    lines = []
    for position, verdicts in sorted(history.against_start.items()):
        commit = f"`{history.commits[position].short}`"
        if position in history.untimed:
            lines.append(f"- {commit} was not timed: {history.untimed[position]}")
        for case in history.cases:
            if case in verdicts and verdicts[case].now.error:
                lines.append(f"- {case} was not timed at {commit}: {verdicts[case].now.error}")
    return lines


def _step_title(history: History, step: Step) -> str:
    return f"{step.case} at {history.commits[step.suspects[-1]].short}"


def _step_line(history: History, step: Step) -> str:
    suspects = [history.commits[position] for position in step.suspects]
    named = " or ".join(f"`{commit.short}` ({commit.subject})" for commit in suspects)
    return f"- A step in {step.case} at {named}: {step.verdict.faults[step.check]}."


def _drift_lines(history: History, rules: GateRules) -> list[str]:
    return [
        f"- A drift in {case}: {history.drift(case) - 1:.0%} slower, with no one commit to blame."
        for case in history.cases
        if _has_drift(history, case, rules)
    ]


def _has_drift(history: History, case: str, rules: GateRules) -> bool:
    return "time" in history.overall[case].faults and history.drift(case) > rules.threshold


def _table(history: History, rules: GateRules) -> str:
    rows = []
    for case in history.cases:
        verdict = history.overall[case]
        assert verdict.before is not None
        lower, upper = ratio_limits(verdict.now, verdict.before)
        memory = f"{verdict.before.peak_bytes / 1e6:.2f} to {verdict.now.peak_bytes / 1e6:.2f}"
        limits = f"{lower:.2f} to {upper:.2f}"
        rows.append([case, f"{verdict.ratio:.2f}", limits, memory, _shape(history, case, rules)])
    return table(["Case", "Time ratio", "95% interval", "Peak MB", "Shape"], rows)


def _shape(history: History, case: str, rules: GateRules) -> str:
    """How a case's cost rose, in a word or two."""
    verdict = history.overall[case]
    checks_with_steps = {step.check for step in history.steps if step.case == case}
    has_step = bool(checks_with_steps)
    has_drift = _has_drift(history, case, rules) or bool(verdict.faults.keys() - checks_with_steps)
    if has_step or has_drift:
        return " and ".join(["step"] * has_step + ["drift"] * has_drift)
    return "faster" if verdict.ratio and verdict.ratio < 1 / rules.threshold else "no rise"


def history_points(history: History) -> pd.DataFrame:
    """A row for each case and commit that was timed: its time over the start's, and its memory."""
    rows = []
    for case in history.cases:
        first = history.overall[case].before
        assert first is not None
        start = history.commits[0]
        rows.append([case, 0, start.short, start.subject, 1.0, 1.0, 1.0, *_megabytes(first)])
        for position, verdict in history.timed(case).items():
            assert verdict.before is not None
            commit = history.commits[position]
            time = [verdict.ratio, *ratio_limits(verdict.now, verdict.before)]
            rows.append([case, position, commit.short, commit.subject, *time, *_megabytes(verdict.now)])
    points = pd.DataFrame(rows, columns=_POINT_COLUMNS + _MEMORY_COLUMNS + ["resident_megabytes"])
    return points.astype({"resident_megabytes": float})


def _megabytes(measurement: CaseMeasurement) -> list[float | None]:
    """The median, least and greatest of the measured peaks, and the resident peak."""
    peaks = np.array([measurement.peak_bytes, *measurement.more_peaks]) / 1e6
    resident = None if measurement.resident_bytes is None else measurement.resident_bytes / 1e6
    return [float(np.median(peaks)), peaks.min(), peaks.max(), resident]


def save_history(history: History, rules: GateRules, folder: Path) -> list[Path]:
    """Write the points as CSV, and their figures as PNG and PDF. Returns the PNG files."""
    points = history_points(history)
    points.to_csv(folder / "history.csv", index=False)
    slowest_first = sorted(history.cases, key=lambda case: -(history.overall[case].ratio or 0))
    files = []
    for page in range(math.ceil(len(slowest_first) / _CASES_IN_A_FIGURE)):
        cases = slowest_first[page * _CASES_IN_A_FIGURE : (page + 1) * _CASES_IN_A_FIGURE]
        file = folder / ("history.png" if page == 0 else f"history-{page + 1}.png")
        with house_style():
            figure = _draw(history, points, cases, rules)
            figure.savefig(file)
            figure.savefig(file.with_suffix(".pdf"))
        files.append(file)
    return files


def _draw(history: History, points: pd.DataFrame, cases: list[str], rules: GateRules) -> Figure:
    """A row of two panels for each case: its time, and its memory."""
    figure = Figure(figsize=(7.2, 0.9 + 1.5 * len(cases)), layout="constrained")
    grid = figure.subplots(len(cases), 2, sharex=True, squeeze=False)
    for case, (time_axes, memory_axes) in zip(cases, grid, strict=True):
        own = points[points["case"] == case]
        _draw_points(time_axes, own, "ratio", "Median, with its 95% interval or range")
        time_axes.axhline(1, color=COLORS[-1], linewidth=0.6)
        time_axes.axhline(rules.threshold, color=COLORS[-1], linestyle=":", label="The gate's threshold")
        time_axes.set_title(literal(case), loc="left")
        time_axes.set_ylabel("Time / start's")
        _draw_points(memory_axes, own, "megabytes", "")
        memory_axes.plot(own["position"], own["resident_megabytes"], "s--", color=COLORS[2], label="Resident")
        highest = np.nanmax(own[["megabytes_upper", "resident_megabytes"]].to_numpy())
        memory_axes.set(ylabel="Peak memory (MB)", ylim=(0, max(1.15 * highest, _MIN_AXIS_MEGABYTES)))
        for step in history.steps:
            if step.case == case:
                _mark_step(time_axes if step.check == "time" else memory_axes, history, step)
    for axes in grid[-1]:
        axes.set_xlabel(f"Commits after {history.commits[0].short}")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    handles = [handle for axes in grid[0] for handle in axes.get_legend_handles_labels()[0]]
    figure.legend(handles=handles, loc="outside lower center", ncols=3)
    return figure


def _draw_points(axes: Axes, points: pd.DataFrame, column: str, label: str) -> None:
    values = points[column]
    errors = [values - points[f"{column}_lower"], points[f"{column}_upper"] - values]
    axes.errorbar(points["position"], values, np.maximum(errors, 0), marker="o", color=COLORS[0], label=label)


def _mark_step(axes: Axes, history: History, step: Step) -> None:
    axes.axvspan(step.suspects[0] - 1, step.suspects[-1], color=COLORS[1], alpha=0.2, linewidth=0)
    suspects = [history.commits[position].short for position in step.suspects]
    is_in_left_half = step.suspects[0] + step.suspects[-1] <= len(history.commits)
    axes.annotate(
        suspects[0] if len(suspects) == 1 else f"{suspects[0]} to {suspects[-1]}",
        (step.suspects[-1], 0.3) if is_in_left_half else (step.suspects[0] - 1, 0.7),
        xycoords=axes.get_xaxis_transform(),
        xytext=(3 if is_in_left_half else -3, 0),
        textcoords="offset points",
        horizontalalignment="left" if is_in_left_half else "right",
        bbox={"facecolor": "white", "edgecolor": "none", "pad": 1},
        color=COLORS[1],
        fontsize=8,
    )
