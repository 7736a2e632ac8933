"""`run_study`: a whole study, from its config to its report.

This file imports almost nothing at its top, so that a worker process can start while the rest is imported.
"""

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from workbench.imports import without_collecting
from workbench.study.running.launch import head_start
from workbench.study.running.termination import unwinding_on_sigterm

if TYPE_CHECKING:
    from workbench.report.draw import DrawnReport
    from workbench.study.storage.results import Results


def run_study(study: Any, /, *overrides: str, **options: Any) -> "Results | Any":
    """Run a simulation study, or resume it, and write its result folder.

    Parameters
    ----------
    study : str, path or dict
        A built-in experiment's name, the path of a study's folder or YAML file, or a config as a dict.
    *overrides : str
        Changes to the config, as on the command line, such as `"sweep.m=[100,200]"`.
    **options
        The same as keywords, such as `replicates=50`, `methods=[my_method, "lmm"]` or `fresh=True`.

    Returns
    -------
    Results
        The summary, and the estimates and scores of each replicate, as DataFrames. With `part="3/20"` it is
        None, unless that part is the last to end in its folder.

    Examples
    --------
    >>> import workbench as wb
    >>> @wb.register_dgp
    ... def normal_sample(rng, n: int = 25):
    ...     return rng.normal(size=n), {"mu": 0.0}
    >>> @wb.register_method
    ... def sample_mean(y):
    ...     return {"mu": (y.mean(), y.std(ddof=1) / len(y) ** 0.5)}
    >>> study = {"sweep": {"dgp": normal_sample, "n": [25, 100]}, "methods": [sample_mean]}
    >>> results = wb.run_study(study, measures=["empirical_se"], replicates=200, jobs=1, plots=[])
    >>> results.summary[["n", "value", "mcse"]].round(2)
         n  value  mcse
    0   25   0.19  0.01
    1  100   0.10  0.01
    """
    finished = run_and_report(study, overrides, options)
    if finished is None:
        return None
    results, report = finished
    for problem in report.problems:
        warnings.warn(problem, stacklevel=2)
    return results


def run_and_report(
    study: Any, overrides: Sequence[str], options: Mapping[str, Any]
) -> "tuple[Results, DrawnReport] | None":
    """As `run_study`, and also what was drawn, for `workbench run` to print."""
    with unwinding_on_sigterm(), head_start() as load_ahead:
        with without_collecting():
            from workbench.report.draw import draw_report
            from workbench.study.code.loading import load_code, loading_once
            from workbench.study.planning.config import load_source
            from workbench.study.planning.plan import make_plan
            from workbench.study.storage.folder import locked
            from workbench.workflows.execute import execute_plan
            from workbench.workflows.merged_cells import keeping_merged
            from workbench.workflows.run_part import run_part

        source = load_source(study, overrides, options)
        with loading_once():
            load_code(source.folder, source.config["code"])
            load_ahead(source.config["methods"])
            with without_collecting():  # it imports the methods
                plan = make_plan(source)
            folder = Path(source.config["out"])
            if source.config["part"] is not None:
                return run_part(keeping_merged(plan, folder), folder)
            with locked(folder):
                results = execute_plan(keeping_merged(plan, folder), folder)
                return results, draw_report(results)
