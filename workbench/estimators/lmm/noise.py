"""AR(1) noise and a variance for each stratum, as a change of the rows that makes the noise white.

Row j is divided by its stratum's relative SD, and then becomes (v[j] - r v[j - 1]) / √(1 - r²), where r is
rho to the power of the gap in time. The parameters φ have no bounds: the log of each stratum's variance over
that of the largest stratum, and then one for rho.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from workbench.arrays import Floats
from workbench.data.noise import Series, noise_terms
from workbench.data.panel import Panel
from workbench.errors import InputError
from workbench.estimators.common.weights import row_weights

MAX_STRATA = 30  # the work grows as the square of their number
_FAR_GAP = 3  # a typical gap this many times above or below 1 gets a note
_START_CORRELATION = 0.3  # at the typical gap
_terms = lru_cache(maxsize=32)(noise_terms)


class Whitening(NamedTuple):
    """The change of rows at one φ. The rows are in the order of the series, if there are any."""

    sds: Floats  # (N,) relative to σ
    carried: Floats  # (N,) r, which is zero at the start of a series

    def apply(self, columns: Floats) -> Floats:
        """The whitened (k, N) columns."""
        scaled = columns / self.sds
        scaled[:, 1:] -= self.carried[1:] * scaled[:, :-1]
        return scaled / np.sqrt(1 - self.carried**2)

    @property
    def log_dets(self) -> Floats:
        """(N,) what each row adds to the log-determinant of the noise's covariance over σ²."""
        return 2 * np.log(self.sds) + np.log1p(-(self.carried**2))


class Noise:
    """The noise of one Panel. `strata` labels the indicators in its `w`."""

    def __init__(self, panel: Panel, strata: tuple[str, ...] = (), is_serial: bool = False) -> None:
        self.strata = strata
        self.terms = _terms(strata, is_serial)
        self.series = Series.of(panel) if is_serial else None
        self.n_parameters = len(self.terms) - 1
        self.n_variances = len(strata) or 1
        self._reference = 0
        if strata:
            self._row_strata = panel.w.argmax(axis=1)
            sizes = np.bincount(self._row_strata, row_weights(panel), len(strata))
            _require_usable_strata(strata, sizes)
            self._reference = int(sizes.argmax())
        if self.series is not None:
            gaps = self.series.gaps[np.isfinite(self.series.gaps)]
            self._typical_gap = float(np.median(gaps))
            self._may_be_negative = self.series.has_whole_gaps and gaps.min() == 1

    def start(self) -> Floats:
        phi = np.zeros(self.n_parameters)
        if self.series is not None and self._may_be_negative:
            phi[-1] = np.arctanh(_START_CORRELATION ** (1 / self._typical_gap))
        elif self.series is not None:
            phi[-1] = np.log(-np.log(_START_CORRELATION))
        return phi

    def relative_variances(self, phi: Floats) -> Floats:
        """Each stratum's variance over σ²."""
        return np.exp(np.insert(phi[: self.n_variances - 1], self._reference, 0.0))

    def correlation(self, phi: Floats, gaps: Floats) -> Floats:
        """Of two rows of a series that are `gaps` apart."""
        if self._may_be_negative:
            return np.tanh(phi[-1]) ** gaps
        return np.exp(-np.exp(phi[-1]) * gaps / self._typical_gap)

    def estimates(self, phi: Floats, variance: float) -> Floats:
        """The value of each of `terms`, where σ² is `variance`."""
        variances = variance * self.relative_variances(phi)
        return variances if self.series is None else np.append(variances, self.correlation(phi, np.ones(1)))

    def row_sds(self, phi: Floats, rows: np.ndarray) -> Floats:
        """The SD over σ of some rows of the Panel."""
        if not self.strata:
            return np.ones(rows.shape)
        return np.sqrt(self.relative_variances(phi))[self._row_strata[rows]]

    def whitening(self, phi: Floats, order: np.ndarray) -> Whitening:
        """For the Panel's rows in `order`, which must be that of the series if there are any."""
        carried = np.zeros(len(order)) if self.series is None else self.correlation(phi, self.series.gaps)
        return Whitening(self.row_sds(phi, order), carried)

    def notes(self, phi: Floats) -> list[str]:
        """On a unit of time that is far from the gaps, which makes rho a poor scale for Wald's interval."""
        if self.series is None or 1 / _FAR_GAP < self._typical_gap < _FAR_GAP:
            return []
        typical = self.correlation(phi, np.array([self._typical_gap]))[0]
        return [
            f"rho is the correlation at a gap of 1. At the typical gap, {self._typical_gap:.3g}, it is "
            f"{typical:.3g}. For a sound interval and p-value of rho, give the time in units near that."
        ]

    def require_printable(self, phi: Floats) -> None:
        """Refuse a unit of time in which a real correlation would be reported as 0 or 1."""
        if self.series is None:
            return
        per_unit, typical = np.abs(self.correlation(phi, np.array([1.0, self._typical_gap])))
        if 1e-3 < typical < 1 - 1e-3 and not 1e-300 < per_unit < 1 - 1e-13:
            raise InputError(
                f"rho is the correlation at a gap of 1, but the typical gap is {self._typical_gap:g}, "
                "so it cannot be written as a number. Give the time in other units."
            )


def _require_usable_strata(strata: tuple[str, ...], sizes: np.ndarray) -> None:
    if len(strata) > MAX_STRATA:
        raise InputError(
            f"variance_by gives {len(strata):,} variances, and the limit is {MAX_STRATA}. Merge levels. For "
            "a variance that depends on a number, or differs for each subject, use wiser or location_scale."
        )
    if sizes.min() < 2:
        raise InputError(
            f"The level {strata[sizes.argmin()]} of variance_by has fewer than two rows that count, so it "
            "can have no variance of its own. Merge it with another."
        )
