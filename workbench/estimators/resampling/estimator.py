"""The bag of little bootstraps: Algorithm 1 of Zhou et al. (2022)."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Literal, NamedTuple

import numpy as np

from workbench.arrays import Floats
from workbench.data.panel import Panel
from workbench.data.sources.source import PanelSource, Source
from workbench.errors import InputError, require_choice
from workbench.estimators.resampling.draws import Stratum, batch_sizes, require_resamples, resample, stream
from workbench.estimators.resampling.notes import few_subjects, small_subsets
from workbench.estimators.resampling.refitters import (
    NAMES,
    Estimator,
    Refitter,
    refitter_of,
    unweighted_panel,
    variance_formula,
)
from workbench.estimators.resampling.result import ResamplingFit
from workbench.estimators.resampling.sites import describe_model, require_writable, write_site
from workbench.estimators.resampling.subsets import Sampler, choose_size
from workbench.estimators.resampling.workers import resampling
from workbench.estimators.threads import map_blocks

_ATTEMPTS = 20  # at drawing a subset that can be fitted
_FITS_AT_ONCE = 2**24  # cells: data up to this size are fitted whole, and larger ones in batches


class _Subset(NamedTuple):
    estimate: Floats
    draws: Floats
    redraws: int
    refitter: Refitter | None  # kept for the first subset only


def blb(
    formula: str | Panel | Source,
    data: Any = None,
    *,
    subset_size: int | None = None,
    subsets: int = 10,
    resamples: int = 200,
    estimator: Estimator = "lmm",
    variance: str | None = None,
    parametric: bool = False,
    centre: Literal["full", "subsets"] = "full",
    save_site: str | os.PathLike[str] | None = None,
    seed: int = 1,
    jobs: int | None = None,
    progress: bool = True,
    table: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    skip: int | None = None,
    missing: str | Sequence[str] | None = None,
    date_format: str | None = None,
) -> ResamplingFit:
    """Bootstrap intervals from a few small subsets of the subjects, each resampled to the full size.

    Parameters
    ----------
    formula
        The mean and the random effects, as in `y ~ x + (1 + t | id)`; or a Panel.
    data
        A table; or the path of a CSV file, a Parquet file or folder or a DuckDB database, which is read in
        batches, however large it is.
    subset_size
        The subjects in a subset. The default is N^0.6 of the N subjects, or all of them if that is under 30.
    subsets
        How many subsets to draw.
    resamples
        How many times to refit each subset.
    estimator
        `lmm`, the linear mixed model by maximum likelihood, or `wiser`.
    variance
        For `wiser`, the formula of the log within-subject variance, as in `~ w`.
    parametric
        Draw the responses from each subset's fitted linear mixed model.
    centre
        `full` centres the intervals on the estimate from all of the data. `subsets` centres them on the
        subsets' estimates, as in the paper, which saves a few passes but covers far too seldom.
    save_site
        A JSON file to write for `combine_sites`. It holds nothing about any one subject.
    seed
        Fixes every draw.
    jobs
        Threads; by default, one for each core. The answer does not depend on it.
    progress
        Show a bar, where there is a terminal or a notebook to show it on.
    table
        The table to read, in a DuckDB database that has several.
    delimiter, decimal, encoding, skip, missing, date_format
        How to read a text file, as in `read_table`.

    Returns
    -------
    ResamplingFit
        The estimates, with limits that are the mean of the subsets' percentile limits.

    Examples
    --------
    >>> import workbench as wb
    >>> panel, truth = wb.simulate("lmm_normal", m=3000, p=2)
    >>> fit = wb.blb(panel, subsets=4, resamples=50)
    >>> fit.subset_size, round(float(fit.params["x2"]), 1)
    (122, 1.0)
    """
    require_resamples(resamples, subsets, seed)
    require_choice("centre", centre, ("full", "subsets"))
    variance = variance_formula(estimator, variance, parametric)
    if save_site is not None:
        require_writable(save_site)
    reading = {
        "table": table, "delimiter": delimiter, "decimal": decimal, "encoding": encoding,
        "skip": skip, "missing": missing, "date_format": date_format,
    }  # fmt: skip
    with (
        _opened(formula, data, variance, reading) as source,
        resampling(subsets * resamples, progress) as advance,
    ):
        columns = source.take(np.arange(1))
        model = {} if save_site is None else describe_model(columns)
        sampler = Sampler.of(source, choose_size(subset_size, source.n_subjects))

        def run(number: int) -> _Subset:
            rng = stream(seed, number)
            refitter, strata, redraws = _fit_subset(rng, sampler, estimator)
            size, batches = sum(len(each.members) for each in strata), []
            for count in batch_sizes(resamples, size, len(refitter.terms)):
                batches.append(resample(rng, refitter, strata, count, parametric))
                advance(count)
            return _Subset(refitter.estimate, np.concatenate(batches), redraws, None if number else refitter)

        bag = map_blocks(run, range(subsets), jobs)
        first, estimates = bag[0].refitter, np.array([each.estimate for each in bag])
        assert first is not None
        draws, notes = np.array([each.draws for each in bag]), sampler.notes
        notes += small_subsets(sampler.size, source.n_subjects, first.terms, draws)
        # Of data that are too large to hold, the sampler's note on rare levels says as much.
        held = isinstance(source, PanelSource) or sampler.size == source.n_subjects
        if held or source.n_values <= _FITS_AT_ONCE:
            notes += few_subjects(source.take_all(), estimator, parametric)
        if centre == "full":
            estimate, converged = _fit_all(source, estimator, first, estimates.mean(axis=0))
            draws += (estimate - estimates)[:, None]
        else:
            estimate, converged = _mean_of_means(draws), True

    if redraws := sum(each.redraws for each in bag):
        notes.append(f"{redraws} subsets could not be fitted and were drawn again. Raise subset_size.")
    if not converged:
        notes.append("The fit to all of the data did not converge.")
    if centre == "subsets" and sampler.size < source.n_subjects:
        notes.append(
            "Centred on the subsets' estimates: the widths are right, but the intervals under-cover."
        )
    fit = ResamplingFit.of(
        draws,
        first.terms,
        converged,
        notes,
        title=f"Bag of little {'parametric ' * parametric}bootstraps of {NAMES[estimator]}",
        estimate=estimate,
        n_obs=source.n_obs,
        n_subjects=source.n_subjects,
        n_dropped=source.n_dropped,
        subset_size=sampler.size,
        subset_estimates=estimates,
        panel=source.panel if isinstance(source, PanelSource) else None,
        _columns=columns,
    )
    if save_site is not None:
        write_site(
            save_site,
            fit,
            {"estimator": estimator, "parametric": bool(parametric), "centre": centre, **model},
        )
    return fit


@contextmanager
def _opened(
    formula: str | Panel | Source, data: Any, variance: str | None, reading: dict[str, Any]
) -> Iterator[Source]:
    given = {name: value for name, value in reading.items() if value is not None}
    if isinstance(formula, str) and isinstance(data, str | os.PathLike):
        from workbench.data.sources.disk import open_file

        with open_file(formula, data, variance, **given) as source:
            yield source
    elif given:
        raise InputError(f"{next(iter(given))}= is for reading a file. Give the file's path as the data.")
    elif isinstance(formula, Source):
        if data is not None or variance not in (None, "~ 1"):
            raise InputError("A source already holds its columns. Give it no data and no variance formula.")
        yield formula
    else:
        yield PanelSource(unweighted_panel(formula, data, variance))


def _fit_subset(
    rng: np.random.Generator, sampler: Sampler, estimator: Estimator
) -> tuple[Refitter, list[Stratum], int]:
    """A fitted subset, its strata, and how many were drawn in vain before it."""
    for redraws in range(_ATTEMPTS):
        panel, strata = sampler.draw(rng)
        try:
            refitter, fault = refitter_of(panel, estimator), "The fit did not converge."
        except InputError as error:
            fault = str(error)
        else:
            if refitter.converged:
                return refitter, strata, redraws
    raise InputError(
        f"None of {_ATTEMPTS} subsets of {sampler.size:,} subjects could be fitted. Raise subset_size, or "
        f"merge rare levels, unless the fault is in all of the data. The last one's was: {fault}"
    )


def _fit_all(source: Source, estimator: Estimator, subset: Refitter, start: Floats) -> tuple[Floats, bool]:
    if source.n_values > _FITS_AT_ONCE:
        return subset.refit_batches(source, start)
    whole = refitter_of(source.take_all(), estimator)
    return whole.estimate, whole.converged


def _mean_of_means(draws: Floats) -> Floats:
    """The paper's estimate, over the resamples that did not fail."""
    return np.ma.masked_invalid(draws).mean(axis=1).mean(axis=0).filled(np.nan)
