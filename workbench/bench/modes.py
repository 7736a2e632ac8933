"""One function for each mode of `workbench bench`: the gate, --targets, --scaling, and so on.

Each selects its cases, has them measured, and returns a report. In all of them, `study` is the user's
study or Python file (None for the built-in cases), and `words` are the values of `-k`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import joblib

import workbench as wb
from workbench.bench.baseline import load_baseline, save_baseline
from workbench.bench.case import Gate, Scaling, Target
from workbench.bench.error_rates import error_rates_report, try_gate
from workbench.bench.gate import GateRun
from workbench.bench.gate_report import gate_report
from workbench.bench.history import HistorySearch
from workbench.bench.markdown import hardware, significant, table
from workbench.bench.process import CaseProcess, CodeVersion
from workbench.bench.revision import Commit, opened_repository
from workbench.bench.suite import find_cases
from workbench.bench.targets import has_peer, measure_targets, targets_report
from workbench.bench.verdict import CaseVerdict, GateRules, matches
from workbench.console import say
from workbench.errors import InputError, unknown
from workbench.study.storage.provenance import environment

_STARTING = "Timing the cases. A first run compiles their kernels, which takes a few minutes."


class BenchReport(NamedTuple):
    """What the command prints, and whether it exits with success."""

    markdown: str
    passed: bool = True


def gate(
    study: str | None,
    words: Sequence[str],
    rules: GateRules,
    against: Sequence[str],
    baseline: Path | None,
    save: Path | None,
    build: str | None = None,
) -> BenchReport:
    """Measure the `Gate` cases, and compare them with each revision of `against`, or with a `baseline`."""
    stored = load_baseline(baseline) if baseline else None
    # Read before anything is timed, so that a file which is not a baseline is refused and not overwritten.
    already_saved = load_baseline(save).measurements if save and save.exists() else {}
    if stored and "time" in rules.checks and stored.cpu != environment()["cpu"]:
        say(f"Warning: the baseline is from another CPU ({stored.cpu}), so its times may not carry over.")
    if stored and any(measurement.columns is None for measurement in stored.measurements.values()):
        say(
            f"Warning: {baseline} has cases from an earlier release, whose text, single columns and resident "
            "memory cannot be compared. Save it again to add them."
        )

    thorough = save is not None
    if against:
        runs = _run_against(against, study, words, rules, thorough, build)
    else:
        say(_STARTING)
        run = GateRun(CodeVersion(study), stored.measurements if stored else None, rules)
        runs = [_Comparison(str(baseline) if baseline else None, run.verdicts(words, thorough=thorough))]

    _report_unused_patterns(rules, [run.verdicts for run in runs])
    passed = not any(verdict.faults for run in runs for verdict in run.verdicts.values())
    if save and passed:
        kept = already_saved if words else {}  # with -k, only the selected cases are renewed
        measured = {name: verdict.now for name, verdict in runs[0].verdicts.items() if not verdict.now.error}
        save_baseline(save, kept | measured)
        say(f"Saved {save}.")
    elif save:
        say(f"{save} is not saved, because a case failed.")
    markdown = "\n\n".join(gate_report(run.verdicts, run.reference, run.differences) for run in runs)
    return BenchReport(markdown, passed)


class _Comparison(NamedTuple):
    """One run of the gate."""

    reference: str | None
    verdicts: dict[str, CaseVerdict]
    differences: str = ""  # a text that names the modules which differ


def _run_against(
    revisions: Sequence[str],
    study: str | None,
    words: Sequence[str],
    rules: GateRules,
    thorough: bool,
    build: str | None,
) -> list[_Comparison]:
    """The working tree against each revision in turn."""
    with opened_repository(study, build) as repository:
        references = {revision: repository.revision(revision) for revision in revisions}
        now = repository.working_tree()
        say(_STARTING)
        runs = []
        for revision, before in references.items():
            try:
                verdicts = GateRun(now, before, rules).verdicts(words, thorough=thorough)
            finally:  # code from the wrong place may be why the cases did not load
                repository.require_own_code(before)
                repository.require_own_code(now)
            runs.append(_Comparison(revision, verdicts, repository.differences(revision)))
    return runs


def _report_unused_patterns(rules: GateRules, runs: Sequence[Mapping[str, CaseVerdict]]) -> None:
    not_compared = [name for verdicts in runs for name, verdict in verdicts.items() if verdict.not_compared]
    for pattern in rules.accepted:
        if not any(matches(name, pattern) for name in not_compared):
            say(f"Warning: --accept {pattern} is not needed, since it matches no case that went uncompared.")


def history(
    study: str | None, words: Sequence[str], rules: GateRules, span: str, folder: Path, build: str | None
) -> BenchReport:
    """`--history`: time a range of commits, and write its figure and points to a folder.

    Only time and memory are judged, since over many commits answers change on purpose.
    """
    from workbench.bench.history_report import history_report, save_history  # loads Matplotlib

    rules = replace(rules, checks=tuple(check for check in rules.checks if check in ("time", "memory")))
    if not rules.checks:
        raise InputError("--history judges time and memory, so --check needs one of them.")
    with opened_repository(study, build) as repository:
        commits = repository.commits(span)
        _make_folder(folder)

        def compare(
            later: Commit, earlier: Commit, only: Sequence[str], pairs: int
        ) -> dict[str, CaseVerdict]:
            before = repository.revision(earlier.hash, earlier.short)
            now = repository.revision(later.hash, later.short)
            try:
                return GateRun(now, before, rules).pooled_verdicts(words, only, pairs)
            finally:
                repository.require_own_code(before)
                repository.require_own_code(now)

        found = HistorySearch(commits, compare, rules).run()
    _report_unused_patterns(rules, [found.overall])
    figures = save_history(found, rules, folder)
    if figures:
        say(f"Wrote {', '.join(map(str, figures))}, with PDFs and {folder / 'history.csv'}.")
    passed = not any(verdict.faults for verdict in found.overall.values())
    return BenchReport(history_report(found, rules), passed)


def _make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make the folder {folder}: {error.strerror}.") from None


def targets(study: str | None, words: Sequence[str], peers_only: bool, slow: bool) -> BenchReport:
    """`--targets` and `--peers`. A missed target fails only the first."""
    chosen = _cases_of_kind(Target, study, words)
    failing = {"disagrees", "error"}
    if peers_only:
        chosen = [target for target in chosen if has_peer(target)]
    else:
        failing.add("missed")
    if not chosen:
        raise InputError("None of these cases has a peer. Try --targets.")
    results = measure_targets(chosen, study, slow)
    passed = not any(result.verdict in failing for result in results)
    return BenchReport(targets_report(results), passed)


def scaling(study: str | None, words: Sequence[str], folder: Path) -> BenchReport:
    """`--scaling`: measure the curves, and write their figure and points to a folder."""
    from workbench.bench.scaling import measure_scaling, save_scaling, scaling_report  # loads Matplotlib

    curves = _cases_of_kind(Scaling, study, words)
    _make_folder(folder)
    points = measure_scaling(curves)
    save_scaling(points, folder)
    say(f"Wrote {folder / 'scaling.png'}, with a PDF and a CSV.")
    return BenchReport(scaling_report(points))


def first_run(study: str | None, words: Sequence[str]) -> BenchReport:
    """`--first-run`: the time of each estimator's case with nothing compiled, and then from the cache."""
    gates = _cases_of_kind(Gate, study, words)
    public_names = set(dir(wb))
    of_estimators = [case for case in gates if public_names.intersection(case.covers)]
    jobs = [joblib.delayed(_first_run_row)(case.name, study) for case in of_estimators or gates]
    rows = joblib.Parallel(n_jobs=-1, backend="threading")(jobs)
    header = ["Case, with its simulated data", "Kernels compiled", "First run (s)", "From the cache (s)"]
    return BenchReport(f"{table(header, rows)}\n\n{hardware()}")


def _first_run_row(name: str, study: str | None) -> list[str]:
    def run_in_new_process(cache: str) -> tuple[float, int]:
        with CaseProcess(CodeVersion(study), {"NUMBA_CACHE_DIR": cache}) as process:
            process.ask("load", study, [name])
            return process.ask("first_run", name)

    say(f"Compiling {name}")
    with TemporaryDirectory(prefix="workbench-") as cache:
        first_seconds, n_kernels = run_in_new_process(cache)
        cached_seconds, _ = run_in_new_process(cache)
    return [name, str(n_kernels), significant(first_seconds, 2), significant(cached_seconds, 2)]


def error_rates(study: str | None, words: Sequence[str], rules: GateRules, runs: int) -> BenchReport:
    """`--error-rates`: run the gate on the code against itself."""
    version = CodeVersion(study)
    trials = try_gate(GateRun(version, version, rules), words, runs)
    return BenchReport(error_rates_report(trials), trials.passed)


def _cases_of_kind(kind: Any, study: str | None, words: Sequence[str]) -> list[Any]:
    """The selected cases of a class. If there are none, the error suggests the nearest name."""
    selected = [listed.case for listed in find_cases(study, words) if isinstance(listed.case, kind)]
    if selected:
        return selected
    all_names = [listed.name for listed in find_cases(study) if isinstance(listed.case, kind)]
    if all_names:
        raise unknown("case", " ".join(words), all_names)
    raise InputError(f"{study} declares no such cases. List them as CASES in a Python file.")
