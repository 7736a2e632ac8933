"""The cluster bootstrap and the parametric bootstrap, and subsampling, which studies compare with them.

All three hold the whole data in memory. For larger data, `estimator.py` has the bag of little bootstraps.
"""

from typing import Any

import numpy as np

from workbench.arrays import Floats
from workbench.data.panel import Panel
from workbench.data.sources.source import PanelSource
from workbench.errors import InputError
from workbench.estimators.common.fit import fitted_data
from workbench.estimators.common.threads import map_blocks
from workbench.estimators.lmm.multilevel_refit import MultilevelRefitter
from workbench.estimators.resampling.draws import (
    Stratum,
    batch_sizes,
    random_stream,
    require_resamples,
    resample,
    resampling_progress,
)
from workbench.estimators.resampling.notes import CROSSED_IS_PARAMETRIC, FULL_FIT_FAILED, sample_size_notes
from workbench.estimators.resampling.refitters import (
    ESTIMATOR_NAMES,
    Estimator,
    WholeDataRefitter,
    refitter_of,
    unweighted_panel,
    variance_formula,
)
from workbench.estimators.resampling.result import ResamplingFit
from workbench.estimators.resampling.subsets import choose_subset_size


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

    Of nested grouping factors it resamples the outermost. With crossed ones it is always parametric.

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
    panel = unweighted_panel(formula, data, variance_formula(estimator, variance, parametric), factors=True)
    notes = () if parametric or panel.is_nested else (CROSSED_IS_PARAMETRIC,)
    parametric = parametric or not panel.is_nested
    strata = [Stratum(np.arange(panel.n_subjects), panel.n_subjects)]
    with resampling_progress(resamples, progress) as advance:
        in_order = PanelSource(panel).take_all()
        refitter = MultilevelRefitter(in_order) if panel.several_factors else refitter_of(in_order, estimator)

        def run_batch(batch: tuple[int, int]) -> Floats:
            number, count = batch
            draws = resample(random_stream(seed, number), refitter, strata, count, parametric)
            advance(count)
            return draws

        sizes = batch_sizes(resamples, panel.n_subjects, len(refitter.terms), panel.n_obs)
        batches = map_blocks(run_batch, enumerate(sizes), jobs)
    title = f"{'Parametric' if parametric else 'Cluster'} bootstrap of {ESTIMATOR_NAMES[estimator]}"
    of_size = sample_size_notes(panel, estimator, parametric)
    return _as_fit(title, np.concatenate(batches), refitter, panel, (*notes, *of_size))


def subsampling(
    panel: Panel, subset_size: int, resamples: int, estimator: Estimator, seed: int
) -> ResamplingFit:
    """Politis and Romano's subsampling: fit subsets of b subjects, and shrink their spread to that of N.

    The factor is the root of b / (N - b), since the subsets are drawn without replacement.
    """
    require_resamples(resamples, 1, seed)
    source = PanelSource(unweighted_panel(panel, None, variance_formula(estimator, None, False)))
    n = source.n_subjects
    size = choose_subset_size(subset_size, source)
    if size == n:
        raise InputError(f"Subsampling needs a subset_size below the number of subjects, {n:,}.")
    full_fit = refitter_of(source.panel, estimator)
    rng = random_stream(seed)
    estimates = np.full((resamples, len(full_fit.terms)), np.nan)
    for number in range(resamples):
        chosen = np.sort(rng.choice(n, size, replace=False))
        try:
            subset_fit = refitter_of(source.take(chosen), estimator)
        except InputError:  # the subset lacks a level, and counts as failed
            continue
        if subset_fit.converged:
            estimates[number] = subset_fit.estimate
    draws = full_fit.estimate - np.sqrt(size / (n - size)) * (estimates - full_fit.estimate)
    return _as_fit(f"Subsampling of {ESTIMATOR_NAMES[estimator]}", draws, full_fit, source.panel)


def _as_fit(
    title: str, draws: Floats, full_fit: WholeDataRefitter, panel: Panel, notes: tuple[str, ...] = ()
) -> ResamplingFit:
    return ResamplingFit.of(
        draws[None],  # one subset, which is all of the data
        full_fit.terms,
        full_fit.converged,
        notes if full_fit.converged else (FULL_FIT_FAILED, *notes),
        title=title,
        estimate=full_fit.estimate,
        **fitted_data(panel),
    )
