"""A whole study, from its config to its report."""

import warnings
from pathlib import Path
from typing import Any

from workbench.report.draw import Report, draw_report
from workbench.study.planning.config import Source, load_source
from workbench.study.planning.plan import make_plan
from workbench.study.storage.folder import fill, locked
from workbench.study.storage.results import Results


def run_study(study: Any, /, *overrides: str, **options: Any) -> Results:
    """Run a study, or resume it, write its result folder, and return its tables as DataFrames.

    Args:
        study: A built-in experiment's name, the path of a study's folder, or a config as a dict.
        overrides: As on the command line, such as `"sweep.m=[100,200]"`.
        options: The same as keywords, such as `replicates=50` or `methods=[my_method, "lmm"]`.
    """
    results, report = run_source(load_source(study, overrides, options))
    for problem in report.problems:
        warnings.warn(problem, stacklevel=2)
    return results


def run_source(source: Source) -> tuple[Results, Report]:
    plan, folder = make_plan(source), Path(source.config["out"])
    with locked(folder):
        results = fill(plan, folder)
        return results, draw_report(results)
