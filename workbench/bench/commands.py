"""The modes of `workbench bench`. Each returns its Markdown, and whether all was well."""

import re
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

from workbench.bench.baseline import load_baseline, save_baseline
from workbench.bench.case import Gate, Scaling, Target
from workbench.bench.error_rates import error_rates_report, try_gate
from workbench.bench.first_run import first_run_report, of_estimators
from workbench.bench.gate import Comparison
from workbench.bench.markdown import gate_report
from workbench.bench.process import Version
from workbench.bench.revision import side_by_side
from workbench.bench.suite import find_cases
from workbench.bench.targets import has_peer, measure_targets, targets_report
from workbench.bench.verdict import Rules
from workbench.errors import InputError, unknown
from workbench.study.running.progress import say
from workbench.study.storage.provenance import environment

_LACKS_A_FILE = re.compile(r"did not run before: (FileNotFound|ModuleNotFound|Import|OS)Error")


class Report(NamedTuple):
    markdown: str
    passed: bool = True


def gate(
    study: str | None,
    words: Sequence[str],
    rules: Rules,
    against: str | None,
    baseline: Path | None,
    save: Path | None,
) -> Report:
    stored = load_baseline(baseline) if baseline else None
    # Saving a selection renews those cases and keeps the others.
    kept = load_baseline(save).readings if save and save.exists() else {}
    if stored and "time" in rules.checks and stored.cpu != environment()["cpu"]:
        say(f"Warning: the baseline is from another CPU ({stored.cpu}), so its times may not carry over.")
    with ExitStack() as stack:
        if against:
            now, then, differences = stack.enter_context(side_by_side(against, study))
            comparison = Comparison(now, then, rules)
        else:
            comparison = Comparison(Version(study), stored.readings if stored else None, rules)
        say("Timing the cases. A first run compiles their kernels, which takes a few minutes.")
        try:
            verdicts = comparison.run(words, thorough=save is not None)
        finally:  # code from the wrong place may also be why the cases did not load
            modules = differences() if against else ""
    reference = against or (str(baseline) if baseline else None)
    passed = not any(verdict.faults for verdict in verdicts.values())
    if reference and passed and not any(verdict.before for verdict in verdicts.values()):
        name, verdict = next(iter(verdicts.items()))
        raise InputError(f"{reference} has none of these cases to compare with ({name}: {verdict.note}).")
    for name, verdict in verdicts.items() if against and study and passed else ():
        if _LACKS_A_FILE.match(verdict.note):
            raise InputError(
                f"{name} was not tested, since {against} lacks a file or module that it needs "
                f"({verdict.note}). Commit that file, or use --save and --baseline."
            )
    markdown = gate_report(verdicts, reference and f"`{reference}`", modules)
    if stored and not words and (gone := [name for name in stored.readings if name not in verdicts]):
        markdown += f"\n\nIn the baseline, but not run: {', '.join(gone)}."
    if save and passed:
        save_baseline(save, (kept if words else {}) | {name: each.now for name, each in verdicts.items()})
    if save:
        say(f"Saved {save}." if passed else f"{save} is not saved, because a case failed.")
    return Report(markdown, passed)


def targets(study: str | None, words: Sequence[str], peers_only: bool, slow: bool) -> Report:
    chosen = [target for target in _cases(Target, study, words) if has_peer(target) or not peers_only]
    if not chosen:
        raise InputError("None of these cases has a peer. Try --targets.")
    outcomes = measure_targets(chosen, study, slow)
    failures = ("disagrees", "error") if peers_only else ("disagrees", "error", "missed")
    return Report(targets_report(outcomes), not any(each.verdict in failures for each in outcomes))


def scaling(study: str | None, words: Sequence[str], folder: Path) -> Report:
    from workbench.bench.scaling import measure_scaling, save_scaling, scaling_report  # loads Matplotlib

    curves = _cases(Scaling, study, words)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make the folder {folder}: {error.strerror}.") from None
    save_scaling(points := measure_scaling(curves), folder)
    say(f"Wrote {folder / 'scaling.png'}, with a PDF and a CSV.")
    return Report(scaling_report(points))


def first_run(study: str | None, words: Sequence[str]) -> Report:
    return Report(first_run_report(of_estimators(_cases(Gate, study, words)), study))


def error_rates(study: str | None, words: Sequence[str], rules: Rules, runs: int) -> Report:
    trials = try_gate(Comparison(Version(study), Version(study), rules), words, runs)
    return Report(error_rates_report(trials), trials.passed)


def _cases(kind: Any, study: str | None, words: Sequence[str]) -> list[Any]:
    if found := [entry.case for entry in find_cases(study, words) if isinstance(entry.case, kind)]:
        return found
    if names := [entry.name for entry in find_cases(study) if isinstance(entry.case, kind)]:
        raise unknown("case", " ".join(words), names)
    raise InputError(f"{study} declares no such cases. List them as CASES in a Python file.")
