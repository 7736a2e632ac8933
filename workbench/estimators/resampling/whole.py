"""Methods that hold all of the data in memory: the bootstrap, and subsampling."""

from typing import Any

import numpy as np

from workbench.arrays import Floats
from workbench.data.panel import Panel
from workbench.data.sources.source import PanelSource
from workbench.errors import InputError
from workbench.estimators.resampling.draws import Stratum, batch_sizes, require_resamples, resample, stream
from workbench.estimators.resampling.notes import few_subjects
from workbench.estimators.resampling.refitters import (
    NAMES,
    Estimator,
    Refitter,
    refitter_of,
    unweighted_panel,
    variance_formula,
)
from workbench.estimators.resampling.result import ResamplingFit
from workbench.estimators.resampling.subsets import choose_size
from workbench.estimators.resampling.workers import resampling
from workbench.estimators.threads import map_blocks


def bootstrap(
    formula: str | Panel,
    data: Any = None,
    *,
    resamples: int = 1000,
    estimator: Estimator = "lmm",
    variance: str | None = None,
    parametric: bool = False,
    seed: int = 1,
    jobs: int | None = None,
    progress: bool = True,
) -> ResamplingFit:
    """Percentile intervals from the cluster bootstrap, which resamples whole subjects.

    Parameters
    ----------
    formula
        The mean and the random effects, as in `y ~ x + (1 + t | id)`; or a Panel.
    data
        A table, or the path of a file.
    resamples
        How many times to refit.
    estimator
        `lmm`, the linear mixed model by maximum likelihood, or `wiser`.
    variance
        For `wiser`, the formula of the log within-subject variance, as in `~ w`.
    parametric
        Keep the subjects, and draw their responses from the fitted linear mixed model.
    seed
        Fixes every draw.
    jobs
        Threads; by default, one for each core. The answer does not depend on it.
    progress
        Show a bar, where there is a terminal or a notebook to show it on.

    Returns
    -------
    ResamplingFit
        The estimates from all of the data, with percentile intervals and the resampled estimates.

    Examples
    --------
    >>> import workbench as wb
    >>> fit = wb.bootstrap("Weight ~ Time + (1 | Pig)", wb.example("dietox"), resamples=200)
    >>> fit.table().loc[1, ["estimate", "lower", "upper"]].astype(float).round(1).tolist()
    [6.9, 6.8, 7.1]
    """
    require_resamples(resamples, 1, seed)
    panel = unweighted_panel(formula, data, variance_formula(estimator, variance, parametric))
    everyone = np.arange(panel.n_subjects)
    with resampling(resamples, progress) as advance:
        refitter = refitter_of(PanelSource(panel).take_all(), estimator)

        def run(batch: tuple[int, int]) -> Floats:
            number, count = batch
            draws = resample(
                stream(seed, number), refitter, [Stratum(everyone, len(everyone))], count, parametric
            )
            advance(count)
            return draws

        sizes = batch_sizes(resamples, panel.n_subjects, len(refitter.terms), panel.n_obs)
        batches = map_blocks(run, enumerate(sizes), jobs)
    title = f"{'Parametric' if parametric else 'Cluster'} bootstrap of {NAMES[estimator]}"
    return _fit(title, np.concatenate(batches), refitter, panel, *few_subjects(panel, estimator, parametric))


def subsampling(
    panel: Panel, subset_size: int, resamples: int, estimator: Estimator, seed: int
) -> ResamplingFit:
    """Politis and Romano's subsampling: fit subsets of b subjects, and shrink their spread to that of N.

    The factor is the root of b / (N - b), since the subsets are drawn without replacement.
    """
    require_resamples(resamples, 1, seed)
    source = PanelSource(unweighted_panel(panel, None, variance_formula(estimator, None, False)))
    n, size = source.n_subjects, choose_size(subset_size, source.n_subjects)
    if size == n:
        raise InputError(f"Subsampling needs a subset_size below the number of subjects, {n:,}.")
    whole, rng = refitter_of(source.panel, estimator), stream(seed)
    estimates = np.full((resamples, len(whole.terms)), np.nan)
    for row in estimates:
        try:
            part = refitter_of(source.take(np.sort(rng.choice(n, size, replace=False))), estimator)
        except InputError:  # the subset lacks a level, and counts as failed
            continue
        if part.converged:
            row[:] = part.estimate
    draws = whole.estimate - np.sqrt(size / (n - size)) * (estimates - whole.estimate)
    return _fit(f"Subsampling of {NAMES[estimator]}", draws, whole, source.panel)


def _fit(title: str, draws: Floats, refitter: Refitter, panel: Panel, *notes: str) -> ResamplingFit:
    return ResamplingFit.of(
        draws[None],
        refitter.terms,
        refitter.converged,
        notes if refitter.converged else ("The fit to all of the data did not converge.", *notes),
        title=title,
        estimate=refitter.estimate,
        n_obs=panel.n_obs,
        n_subjects=panel.n_subjects,
        n_dropped=panel.n_dropped,
        panel=panel,
    )
