"""A whole scan: the robust score tests (Boos 1992) of the candidates, batch after batch.

For one submodel, subject i has the intercept's score a_i, the scores u_i and the cross-information c_i.
With h = sum(g_i c_i), its score for the coefficient of g, less what the other parameters explain, is
g_i a_i - h'u_i. The statistic z is the sum of those, over the root of their sum of squares. The sum of the
u_i is kept in it, so the test also holds where that is not zero: on the boundary, and after a few rounds.

The p-value comes from a saddlepoint approximation, which turns z into a standard normal deviate.
"""

from collections.abc import Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeRemainingColumn
from scipy.special import ndtr

from workbench.arrays import Floats
from workbench.errors import InputError
from workbench.estimators.wiser.scan.candidates import open_candidates, rows_of_subjects
from workbench.estimators.wiser.scan.distributions import three_point_distributions
from workbench.estimators.wiser.scan.null_model import NullModel, Submodel
from workbench.estimators.wiser.scan.sums import BatchSummer, BatchSums, SubmodelSums
from workbench.kernels.scan.saddlepoint import normal_deviates

_BATCH_BYTES = 2**26
_BATCH_COLUMNS = 256
_MIN_CARRIERS = 10
_FEW_CARRIERS = f"fewer than {_MIN_CARRIERS} carriers"
_COLLINEAR = 1 - 1e-9  # the share of a candidate's information that the model may explain
_MUCH_EXPLAINED = 0.1  # if it explains more than this, the tails are those of the candidate's residuals
_POOLED_CARRIERS = 100  # in the joint test, the correlation among all subjects counts as this many carriers


class _SubmodelTests(NamedTuple):
    """The tests of a batch in the mean, or in the variance."""

    z: Floats
    deviates: Floats  # standard normal, with the same tails
    reasons: NDArray[Any]  # why this submodel has no test of a candidate, or ""


def scan(
    null: NullModel,
    source: Any,
    subjects: Any,
    names: Sequence[str] | None,
    missing: float | None,
    progress: bool,
) -> pd.DataFrame:
    """The work of `WiserFit.scan`, which describes the arguments and the result."""
    if missing is not None and not (isinstance(missing, Real) and float(missing).is_integer()):
        raise InputError(f"missing must be the whole number that marks a missing value, not {missing!r}.")
    with open_candidates(source, subjects, names, null.subjects.name) as candidates:
        rows, positions = rows_of_subjects(null.subjects, candidates)
        summer = BatchSummer(null, positions, np.nan if missing is None else float(missing))
        n_candidates = len(candidates.names)
        column_bytes = candidates.itemsize * len(candidates.ids)
        batch_size = int(np.clip(_BATCH_BYTES // column_bytes, 1, _BATCH_COLUMNS))
        batches = []
        with _progress_bar(progress) as bar:
            task = bar.add_task("", total=n_candidates)
            for start in range(0, n_candidates, batch_size):
                end = start + batch_size
                # No name keeps the values, so that only one batch is in memory at a time.
                batches.append(_test_batch(null, summer, candidates.batch(slice(start, end), rows)))
                bar.update(task, completed=min(end, n_candidates))
    columns = {name: np.concatenate([batch[name] for batch in batches]) for name in batches[0]}
    index = candidates.names if candidates.names.nlevels > 1 else candidates.names.rename("covariate")
    return pd.DataFrame(columns, index=index)


def _progress_bar(wanted: bool) -> Progress:
    console = Console(stderr=True)
    shown = wanted and (console.is_terminal or console.is_jupyter)
    console.quiet = not shown
    columns = "Scanning", BarColumn(), MofNCompleteColumn(), TimeRemainingColumn()
    return Progress(*columns, console=console, transient=True, redirect_stdout=False, disable=not shown)


@np.errstate(all="ignore")  # a candidate that cannot be tested becomes NaN, and gets its reason
def _test_batch(null: NullModel, summer: BatchSummer, values: NDArray[Any]) -> dict[str, NDArray[Any]]:
    """The columns of the result, for (candidates, subjects) values."""
    sums = summer.sums(values)
    total_weight = null.weights.sum()
    distributions = three_point_distributions(sums.moments)
    varies = (sums.scales > 0) & np.isfinite(sums.scales)
    carriers = np.where(varies, distributions.carriers(sums.observed).round(), 0)
    reasons = _reasons_not_to_test(sums, carriers)
    usable = reasons == ""

    def test(submodel: Submodel, own_sums: SubmodelSums, model_name: str) -> _SubmodelTests:
        levels, probabilities = distributions.with_missing(sums.observed / total_weight)
        explained = own_sums.explained
        collinear = usable & (explained > _COLLINEAR)
        few_carriers = np.zeros(len(values), bool)

        adjusted = np.flatnonzero(usable & ~collinear & (explained > _MUCH_EXPLAINED))
        if len(adjusted):
            cross = own_sums.cross_information
            moments = [
                summer.residual_moments(values[k], sums.means[k], sums.scales[k], submodel, cross[k])
                for k in adjusted
            ]
            of_residuals = three_point_distributions(np.array(moments))
            levels[adjusted], probabilities[adjusted] = of_residuals.with_missing(np.ones(len(adjusted)))
            few_carriers[adjusted] = of_residuals.carriers(total_weight).round() < _MIN_CARRIERS

        z = np.where(usable & ~collinear & ~few_carriers, _z_statistic(submodel, own_sums), np.nan)
        deviates = normal_deviates(z, levels, probabilities, *submodel.histogram)
        deviates = np.where(np.isnan(deviates), z, deviates)  # without a saddlepoint, z counts as normal
        messages = [f"collinear with {model_name}", f"{_FEW_CARRIERS} beyond {model_name}"]
        return _SubmodelTests(z, deviates, np.select([collinear, few_carriers], messages, ""))

    mean, within = map(test, null.submodels, sums.submodels, ("the mean model", "the variance model"))
    all_reasons = zip(reasons, mean.reasons, within.reasons, strict=True)
    return {
        "mean_z": mean.z,
        "within_z": within.z,
        "mean_p": 2 * ndtr(-np.abs(mean.deviates)),
        "within_p": 2 * ndtr(-np.abs(within.deviates)),
        "joint_p": _joint_p(mean.deviates, within.deviates, _score_correlation(null, sums, carriers)),
        "carriers": carriers.astype(np.int64),
        "missing": (total_weight - sums.observed).round().astype(np.int64),
        "note": np.array(["; ".join(filter(None, texts)) for texts in all_reasons], object),
    }


def _reasons_not_to_test(sums: BatchSums, carriers: Floats) -> NDArray[Any]:
    """For each candidate, the first fault that rules out all its tests, or ""."""
    faults = {
        "no values": sums.observed == 0,
        "an infinite value": ~np.isfinite(sums.scales),
        "constant": sums.scales == 0,
        _FEW_CARRIERS: carriers < _MIN_CARRIERS,
    }
    return np.select(list(faults.values()), list(faults), "")


def _z_statistic(submodel: Submodel, sums: SubmodelSums) -> Floats:
    h = sums.cross_information
    variance = sums.squares + ((h @ submodel.meat - 2 * sums.cross_scores) * h).sum(axis=1)
    return (sums.score - h @ submodel.gradient) / np.sqrt(variance)


def _score_correlation(null: NullModel, sums: BatchSums, carriers: Floats) -> Floats:
    """The correlation of each candidate's two statistics. With few carriers, it is shrunk to that of all."""
    mean, within = sums.submodels
    own = sums.score_products / np.sqrt(mean.squares * within.squares)
    return own + (null.correlation - own) * _POOLED_CARRIERS / (_POOLED_CARRIERS + carriers)


def _joint_p(mean: Floats, within: Floats, correlation: Floats) -> Floats:
    """The chi-squared test, on 2 degrees of freedom, of two correlated normal deviates."""
    statistic = mean**2 + (within - correlation * mean) ** 2 / (1 - correlation**2)
    return np.exp(-statistic / 2)
