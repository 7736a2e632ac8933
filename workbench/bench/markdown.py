"""Benchmark results as Markdown, for a terminal or a pull request."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from workbench.bench.verdict import Verdict
from workbench.display.tables import to_markdown
from workbench.study.storage.provenance import environment


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    cells = [[cell.replace("`", "") for cell in row] for row in rows]
    return to_markdown(pd.DataFrame(cells, columns=header)).rstrip()


def figure(value: float, digits: int = 3) -> str:
    """A number to so many significant digits, without an exponent."""
    rounded = float(f"{value:.{digits}g}")
    return f"{rounded:,.0f}" if rounded >= 1000 else np.format_float_positional(rounded, trim="-")


def duration(seconds: float) -> str:
    scale, unit = next(
        (each for each in [(1, "s"), (1e-3, "ms"), (1e-6, "µs")] if seconds >= each[0]), (1e-9, "ns")
    )
    return f"{figure(seconds / scale)} {unit}"


def hardware() -> str:
    here = environment()
    versions = ", ".join(f"{name} {here['versions'][name]}" for name in ("python", "numba", "numpy"))
    return f"Measured on {here['cpu']}, {here['cores']} cores, {here['system']}; {versions}."


def gate_report(verdicts: Mapping[str, Verdict], reference: str | None, modules: str = "") -> str:
    """A headline, each failure by name, the `modules` that differ, and then every case."""
    failures = [f"- **{name}**: {'; '.join(v.faults.values())}" for name, v in verdicts.items() if v.faults]
    count = f"{len(verdicts)} case{'s' * (len(verdicts) != 1)}"
    against = f" against {reference}" if reference else ""
    if failures:
        headline = f"{len(failures)} of {count} failed{against}"
    else:
        headline = f"No regression in {count}{against}" if reference else f"Timings of {count}"
    header = ["Case", "Time", "Yardsticks", "Peak MB", "Iterations", "Time ratio", "p", "Verdict"]
    columns = len(header) if reference else header.index("Time ratio")
    rows = [_gate_row(name, verdict)[:columns] for name, verdict in verdicts.items()]
    parts = [f"### {headline}", "\n".join(failures), modules, table(header[:columns], rows), hardware()]
    return "\n\n".join(filter(None, parts))


def _gate_row(name: str, verdict: Verdict) -> list[str]:
    now = verdict.now
    if now.error:
        return [name, *[""] * 6, "ERROR"]
    measured = [duration(float(np.median(now.seconds))), figure(float(np.median(now.yardsticks)))]
    measured += [f"{now.peak_bytes / 1e6:.2f}", str(now.iterations or "")]
    if verdict.ratio is None:
        return [name, *measured, "", "", verdict.note]
    word = f"FAILS on {', '.join(verdict.faults)}" if verdict.faults else "ok"
    outcome = "; ".join(filter(None, [word, verdict.note]))
    return [name, *measured, f"{verdict.ratio:.2f}", f"{verdict.p_value:.2g}", outcome]
