"""`blb`, the bag of little bootstraps: Algorithm 1 of Zhou et al. (2022).

It draws a few small subsets of the subjects, and resamples each with weights that add up to the full sample
size. So a refit costs only as much as a subset, and the data may stay on disk.
"""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Literal, NamedTuple

import numpy as np

from workbench.arrays import Floats
from workbench.data.panel import Panel
from workbench.data.sources.source import PanelSource, Source
from workbench.errors import InputError, require_choice
from workbench.estimators.common.threads import map_blocks
from workbench.estimators.resampling.draws import (
    Stratum,
    batch_sizes,
    random_stream,
    require_resamples,
    resample,
    resampling_progress,
)
from workbench.estimators.resampling.notes import (
    blb_notes,
    default_size_notes,
    sample_size_notes,
    subset_size_notes,
)
from workbench.estimators.resampling.refitters import (
    ESTIMATOR_NAMES,
    AnyRefitter,
    Estimator,
    refitter_of,
    unweighted_panel,
    variance_formula,
)
from workbench.estimators.resampling.result import ResamplingFit
from workbench.estimators.resampling.sites import describe_model, require_writable, write_site
from workbench.estimators.resampling.subsets import SubsetSampler, choose_subset_size

_MAX_ATTEMPTS = 20  # at drawing a subset that can be fitted
_MAX_VALUES_IN_MEMORY = 2**24  # data up to this size are fitted whole, and larger ones in batches


class _ResampledSubset(NamedTuple):
    estimate: Floats  # (k,) from the subset itself
    draws: Floats  # (resamples, k)
    redraws: int  # how many subsets before it could not be fitted
    refitter: AnyRefitter | None  # kept for the first subset only, to save memory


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
        The subjects in a subset. The default is the larger of 2,000 and the paper's N^0.6, but at most all
        N subjects. It is less than 2,000 if so many would hold over 130 MB.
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
    (2000, 1.0)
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
        _open_source(formula, data, variance, reading) as source,
        resampling_progress(subsets * resamples, progress) as advance,
    ):
        first_subject = source.take(np.arange(1))
        model = {} if save_site is None else describe_model(first_subject)  # it may refuse, so it comes first
        sampler = SubsetSampler.of(source, choose_subset_size(subset_size, source))

        def run_subset(number: int) -> _ResampledSubset:
            rng = random_stream(seed, number)
            refitter, strata, redraws = _fit_subset(rng, sampler, estimator)
            n_subjects = sum(len(stratum.members) for stratum in strata)
            batches = []
            for count in batch_sizes(resamples, n_subjects, len(refitter.terms)):
                batches.append(resample(rng, refitter, strata, count, parametric))
                advance(count)
            kept = refitter if number == 0 else None
            return _ResampledSubset(refitter.estimate, np.concatenate(batches), redraws, kept)

        bag = map_blocks(run_subset, range(subsets), jobs)
        first_fit = bag[0].refitter
        assert first_fit is not None
        subset_estimates = np.array([subset.estimate for subset in bag])
        draws = np.array([subset.draws for subset in bag])

        notes = sampler.notes + subset_size_notes(sampler.size, source.n_subjects, first_fit.terms, draws)
        if subset_size is None:
            notes += default_size_notes(sampler.size, source.n_subjects)
        # Of data that are too large to hold, the sampler's note on rare levels says as much.
        is_held = isinstance(source, PanelSource) or sampler.size == source.n_subjects
        if is_held or source.n_values <= _MAX_VALUES_IN_MEMORY:
            notes += sample_size_notes(source.take_all(), estimator, parametric)

        if centre == "full":
            estimate, converged = _fit_all(source, estimator, first_fit, subset_estimates.mean(axis=0))
            draws += (estimate - subset_estimates)[:, None]
        else:
            estimate = _mean_of_means(draws)
            converged = True

    notes += blb_notes(
        redraws=sum(subset.redraws for subset in bag),
        converged=converged,
        centred_on_subsets=centre == "subsets" and sampler.size < source.n_subjects,
    )
    method = "parametric bootstraps" if parametric else "bootstraps"
    fit = ResamplingFit.of(
        draws,
        first_fit.terms,
        converged,
        notes,
        title=f"Bag of little {method} of {ESTIMATOR_NAMES[estimator]}",
        estimate=estimate,
        n_obs=source.n_obs,
        n_subjects=source.n_subjects,
        n_dropped=source.n_dropped,
        subset_size=sampler.size,
        subset_estimates=subset_estimates,
        panel=source.panel if isinstance(source, PanelSource) else None,
        _columns=first_subject,
    )
    if save_site is not None:
        options = {"estimator": estimator, "parametric": bool(parametric), "centre": centre}
        write_site(save_site, fit, {**options, **model})
    return fit


@contextmanager
def _open_source(
    formula: str | Panel | Source, data: Any, variance: str | None, reading: dict[str, Any]
) -> Iterator[Source]:
    """The data as a Source of subjects. `reading` has the options for a file, with None if not given."""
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
    rng: np.random.Generator, sampler: SubsetSampler, estimator: Estimator
) -> tuple[AnyRefitter, list[Stratum], int]:
    """A fitted subset, its strata, and how many subsets before it could not be fitted."""
    for redraws in range(_MAX_ATTEMPTS):
        panel, strata = sampler.draw(rng)
        try:
            refitter = refitter_of(panel, estimator)
        except InputError as error:
            fault = str(error)
            continue
        if refitter.converged:
            return refitter, strata, redraws
        fault = "The fit did not converge."
    raise InputError(
        f"None of {_MAX_ATTEMPTS} subsets of {sampler.size:,} subjects could be fitted. Raise subset_size, "
        f"or merge rare levels, unless the fault is in all of the data. The last one's was: {fault}"
    )


def _fit_all(
    source: Source, estimator: Estimator, subset_fit: AnyRefitter, start: Floats
) -> tuple[Floats, bool]:
    """The estimate from all of the data, and whether it converged."""
    if source.n_values > _MAX_VALUES_IN_MEMORY:
        return subset_fit.refit_batches(source, start)
    full_fit = refitter_of(source.take_all(), estimator)
    return full_fit.estimate, full_fit.converged


def _mean_of_means(draws: Floats) -> Floats:
    """The paper's estimate, over the resamples that did not fail."""
    return np.ma.masked_invalid(draws).mean(axis=1).mean(axis=0).filled(np.nan)
