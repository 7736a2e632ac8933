"""The report of a run of the gate: what failed and why, what was not compared, and a row for each case."""

from collections.abc import Mapping

import numpy as np

from workbench.bench.markdown import duration, hardware, significant, table
from workbench.bench.verdict import NOT_COMPARED, CaseVerdict

_MEASURED_COLUMNS = ["Case", "Time", "Yardsticks", "Peak MB", "Resident MB", "Iterations"]
_COMPARED_COLUMNS = [*_MEASURED_COLUMNS, "Time ratio", "p", "Verdict"]


def gate_report(verdicts: Mapping[str, CaseVerdict], reference: str | None, differences: str = "") -> str:
    """Markdown: a headline, each failure by name, the `differences` in the code, and a row for each case."""
    n_failed = sum(bool(verdict.faults) for verdict in verdicts.values())
    header = _COMPARED_COLUMNS if reference else _MEASURED_COLUMNS
    rows = [_row(name, verdict)[: len(header)] for name, verdict in verdicts.items()]
    paragraphs = [
        f"### {_headline(len(verdicts), n_failed, reference)}",
        failure_list(verdicts),
        not_compared_list(verdicts),
        profile_tables(verdicts),
        differences,
        table(header, rows),
        hardware(),
    ]
    return "\n\n".join(paragraph for paragraph in paragraphs if paragraph)


def failure_list(verdicts: Mapping[str, CaseVerdict]) -> str:
    """A line for each case that failed, and how to accept those that were only not compared."""
    failed = {name: verdict.faults for name, verdict in verdicts.items() if verdict.faults}
    text = "\n".join(f"- **{name}**: {'; '.join(faults.values())}" for name, faults in failed.items())
    if any(NOT_COMPARED in faults for faults in failed.values()):
        text += (
            "\n\nA case that was not compared may have become slower. If it is added, renamed or removed on "
            "purpose, give `--accept NAME`, or `--accept-new` for all that are new."
        )
    return text


def not_compared_list(verdicts: Mapping[str, CaseVerdict]) -> str:
    """A line for each case that passed without a comparison."""
    lines = [
        f"- {name}: {verdict.not_compared}"
        for name, verdict in verdicts.items()
        if verdict.not_compared and not verdict.faults
    ]
    return "\n".join(["Not compared, and accepted:\n", *lines]) if lines else ""


def profile_tables(verdicts: Mapping[str, CaseVerdict]) -> str:
    """For each case that is slower, the functions whose time changed most."""
    tables = []
    for name, verdict in verdicts.items():
        rows = []
        for function, before, now in verdict.profile:
            sign = "+" if now > before else "−"
            rows.append([function, duration(before), duration(now), sign + duration(abs(now - before))])
        if rows:
            title = f"Where the time of {name} changed, by each function's own time under a profiler:"
            tables += [title, table(["Function", "Before", "Now", "Change"], rows)]
    return "\n\n".join(tables)


def _headline(n_cases: int, n_failed: int, reference: str | None) -> str:
    cases = "1 case" if n_cases == 1 else f"{n_cases} cases"
    against = f" against `{reference}`" if reference else ""
    if n_failed:
        return f"{n_failed} of {cases} failed{against}"
    return f"No regression in {cases}{against}" if reference else f"Timings of {cases}"


def _row(name: str, verdict: CaseVerdict) -> list[str]:
    """A cell for each of `_COMPARED_COLUMNS`."""
    now = verdict.now
    if now.error:
        blanks = [""] * (len(_COMPARED_COLUMNS) - 2)
        return [name, *blanks, NOT_COMPARED if verdict.not_compared else "ERROR"]
    measured = [
        name,
        duration(float(np.median(now.seconds))),
        significant(float(np.median(now.yardsticks))),
        f"{now.peak_bytes / 1e6:.2f}",
        "" if now.resident_bytes is None else f"{now.resident_bytes / 1e6:.1f}",
        str(now.iterations or ""),
    ]
    if verdict.ratio is None:
        return [*measured, "", "", NOT_COMPARED]
    status = f"FAILS on {', '.join(verdict.faults)}" if verdict.faults else "ok"
    remarks = f"{status}; {verdict.note}" if verdict.note else status
    return [*measured, f"{verdict.ratio:.2f}", f"{verdict.p_value:.2g}", remarks]
