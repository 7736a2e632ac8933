"""The sums over subjects that the score tests need, for a batch of candidates. All of a scan's time is here.

g stands for a candidate after centring and scaling. Every sum is weighted by the subjects' weights.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from workbench.arrays import Floats, Ints, read_only
from workbench.estimators.wiser.scan.null_model import NullModel, Submodel
from workbench.kernels.scan.candidates import (
    INFORMATION_SUMS,
    N_SUMS,
    POWER_SUMS,
    PRODUCT_SUM,
    SCORE_SUMS,
    SQUARE_SUMS,
    centre,
    location_and_scale,
)

_CHUNK_VALUES = 2**17  # centred at once, so that they are still in the cache for their products
_MANY_SUBJECTS = 10_000  # above this, the matrix product is first taken in single precision
_NEGLIGIBLE = 0.01  # a share of a candidate's information; if the model explains less, its rounding is unseen


class SubmodelSums(NamedTuple):
    """The sums of g with the arrays of one Submodel. Each has a row for each candidate."""

    score: Floats  # of g * intercept_scores
    squares: Floats  # of (g * intercept_scores)²
    information: Floats  # of g² * intercept_information
    cross_information: Floats  # of g * cross_information
    cross_scores: Floats  # of g * intercept_scores * scores

    @property
    def explained(self) -> Floats:
        """The share of the candidate's information that the model's parameters take."""
        return (self.cross_information**2).sum(axis=1) / self.information


class BatchSums(NamedTuple):
    """All the sums of a batch. Each array has a row for each candidate."""

    observed: Floats  # the weight of the subjects that have a value
    means: Floats
    scales: Floats  # g is (value - mean) / scale; 0 for a constant
    moments: Floats  # of g, from the second to the fifth
    score_products: Floats  # the sum of g² times the intercept_scores of both submodels
    submodels: list[SubmodelSums]


class BatchSummer:
    """Computes the sums of batches whose values come in the order of the subjects at `positions`.

    The other subjects count as missing, as do values equal to `missing_code`.
    """

    def __init__(self, null: NullModel, positions: Ints, missing_code: float) -> None:
        self._null = null
        self._positions = positions
        self._missing_code = missing_code
        self._weights = null.weights[positions]
        scores = [submodel.intercept_scores for submodel in null.submodels]
        information = [submodel.intercept_information for submodel in null.submodels]
        self._intercepts = np.array(scores + information).take(positions, axis=1)
        if len(positions) > _MANY_SUBJECTS:
            self._fast_columns = self._model_columns(np.float32)
        else:
            self._fast_columns = self._exact_columns

    def sums(self, values: NDArray[Any]) -> BatchSums:
        """`values` has the shape (candidates, subjects).

        The matrix product only corrects for the model's parameters. Single precision is enough where that
        correction is small, and the other candidates are done again in double precision.
        """
        values = read_only(values)  # one compiled version for each type
        observed, means, scales = location_and_scale(values, self._missing_code, self._weights)
        sums, products = self._add_up(values, means, scales, self._fast_columns)
        if self._fast_columns.dtype == np.float32:
            mean, within = self._by_submodel(sums, products)
            again = np.maximum(mean.explained, within.explained) > _NEGLIGIBLE
            if again.any():
                chosen = read_only(values[again])
                _, products[again] = self._add_up(chosen, means[again], scales[again], self._exact_columns)
        moments = sums[:, POWER_SUMS] / observed[:, None]
        submodels = self._by_submodel(sums, products)
        return BatchSums(observed, means, scales, moments, sums[:, PRODUCT_SUM], submodels)

    def residual_moments(
        self, values: NDArray[Any], mean: float, scale: float, submodel: Submodel, cross_information: Floats
    ) -> Floats:
        """The central moments 2 to 5 of what is left of one candidate, once the model explains its share."""
        proportions = self._null.weights / self._null.weights.sum()
        values = values.astype(float)
        is_missing = np.isnan(values) | (values == self._missing_code)
        residual = -(submodel.cross_information @ cross_information) / submodel.intercept_information
        residual[self._positions] += np.where(is_missing, 0, (values - mean) / scale)
        residual -= proportions @ residual
        square = residual * residual
        return np.array(
            [proportions @ (square * power) for power in (1.0, residual, square, square * residual)]
        )

    @cached_property
    def _exact_columns(self) -> Floats:
        return self._model_columns(np.float64)

    def _model_columns(self, dtype: Any) -> NDArray[Any]:
        """What g is multiplied with to give each submodel's `cross_information` and `cross_scores`."""
        weights = self._null.weights[:, None]
        columns = []
        for submodel in self._null.submodels:
            columns.append(submodel.cross_information * weights)
            columns.append(submodel.scores * (submodel.intercept_scores[:, None] * weights))
        return np.concatenate(columns, axis=1, dtype=dtype).take(self._positions, axis=0)

    def _add_up(
        self, values: NDArray[Any], means: Floats, scales: Floats, columns: NDArray[Any]
    ) -> tuple[Floats, Floats]:
        """The sums of the kernel `centre`, and the matrix product of g with the columns."""
        n_candidates, n_subjects = values.shape
        sums = np.zeros((n_candidates, N_SUMS))
        products = np.zeros((n_candidates, columns.shape[1]))
        step = min(_CHUNK_VALUES // n_candidates + 1, n_subjects)
        room = np.empty(n_candidates * step, columns.dtype)
        for start in range(0, n_subjects, step):
            width = min(step, n_subjects - start)
            g = room[: n_candidates * width].reshape(n_candidates, width)
            centre(values, self._missing_code, self._weights, means, scales, self._intercepts, start, g, sums)
            products += g @ columns[start : start + step]
        return sums, products

    def _by_submodel(self, sums: Floats, products: Floats) -> list[SubmodelSums]:
        mean, _ = self._null.submodels
        n_mean_columns = 2 * mean.scores.shape[1]
        found = []
        for k, own_products in enumerate(np.hsplit(products, [n_mean_columns])):
            cross_information, cross_scores = np.hsplit(own_products, 2)
            found.append(
                SubmodelSums(
                    score=sums[:, SCORE_SUMS[k]],
                    squares=sums[:, SQUARE_SUMS[k]],
                    information=sums[:, INFORMATION_SUMS[k]],
                    cross_information=cross_information,
                    cross_scores=cross_scores,
                )
            )
        return found
