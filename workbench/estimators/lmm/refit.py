"""Many fits of one model under different subject weights or simulated responses, for resampling."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.data.panel import Panel
from workbench.data.sources.source import Passes
from workbench.estimators.lmm.basis import Basis
from workbench.estimators.lmm.blocks import Block, Piece, pad, pieces
from workbench.estimators.lmm.estimator import cold_start, lmm_terms, require_fittable, solve
from workbench.estimators.lmm.likelihood import evaluate
from workbench.estimators.lmm.parametric import covariance_roots, simulate_block
from workbench.estimators.lmm.scoring import maximise
from workbench.kernels.lmm import subject_grams
from workbench.kernels.lmm_scoring import Sums

_TOLERANCE = 1e-2  # of a last step, in standard errors; what it leaves is far below the resampling noise
_STALE_STEPS = 6  # X'V⁻¹X at the starting Λ serves for this many; only small samples take more
_LOST = 1e-9  # a resample that keeps less than this share of the information on some coefficient fails
_GRAM_VALUES = 2**17


class Refitter:
    """The ML fit of a Panel, kept as the warm start of others. Threads may share one."""

    def __init__(self, panel: Panel) -> None:
        require_fittable(panel)
        self._basis = Basis.of(panel)
        self._pieces = list(pieces(panel, self._basis))
        blocks = [piece.block for piece in self._pieces]
        self._start = solve(blocks, *cold_start(blocks), self._basis.shape)
        # Scoring contracts by about one over the root of m, so small samples need a shorter last step.
        self._tolerance = _TOLERANCE * min(1, np.sqrt(panel.n_subjects) / 50)
        self.terms = lmm_terms(panel)
        self.estimate, self.converged = self._basis.estimates(*self._start[:3])[0], self._start.converged[0]

    def refit(self, weights: Floats) -> Floats:
        """(r, k) the estimates when subject i counts `weights[:, i]` times; NaN where a fit failed."""
        return self._solve([_reweighted(piece, weights[:, piece.subjects]) for piece in self._pieces])

    def refit_simulated(self, weights: Floats, rng: np.random.Generator) -> Floats:
        """As `refit`, but each copy of a subject has new responses, drawn from the fitted model."""
        beta, cov, variance = (each[0] for each in self._start[:3])
        blocks = (_reweighted(piece, weights[:, piece.subjects]) for piece in self._pieces)
        return self._solve([simulate_block(rng, block, beta, cov, variance) for block in blocks])

    def refit_batches(self, batches: Iterable[Panel], start: Floats) -> tuple[Floats, bool]:
        """Fit other subjects with the same columns, from the estimates `start`, one batch at a time."""
        blocks = Passes(lambda: (piece.block for batch in batches for piece in pieces(batch, self._basis)))
        solution = solve(blocks, *self._basis.working(start), self._basis.shape, tolerance=_TOLERANCE)
        return self._basis.estimates(*solution[:3])[0], bool(solution.converged[0])

    @cached_property
    def _whitened(self) -> list[Floats]:
        """For each block, (m q, p) rows whose Gram matrix is C'V⁻¹C at the fitted Λ."""
        rows = []
        for block, *_ in self._pieces:
            p, q, m = block.design.shape
            whiten = np.linalg.inv(covariance_roots(block, self._start.cov[0]))
            rows.append((whiten @ block.design.T).reshape(m * q, p))
        return rows

    def _information(self, blocks: list[Block]) -> Floats:
        """(r, p, p) X'V⁻¹X at the fitted Λ."""
        return np.asarray(
            sum(
                block.within[:, :-1, :-1]
                + _weighted_grams(rows, np.arange(0, len(rows) + 1, len(block.roots)), block.weights)
                for block, rows in zip(blocks, self._whitened, strict=True)
            )
        )

    def _solve(self, blocks: list[Block]) -> Floats:
        information = self._information(blocks)
        usable = np.flatnonzero(_keeps_rank(information))

        def at(fits: Ints, iteration: int, beta: Floats, cov: Floats) -> Sums:
            known = information[usable[fits]] if iteration < _STALE_STEPS else None
            return evaluate(blocks, usable[fits], beta, cov, known)

        beta, cov = (each.repeat(len(usable), axis=0) for each in self._start[:2])
        solution = maximise(at, beta, cov, self._basis.shape, self._tolerance)
        estimates = np.full((len(information), len(self.terms)), np.nan)
        estimates[usable[solution.converged]] = self._basis.estimates(*solution[:3])[solution.converged]
        return estimates


def _reweighted(piece: Piece, weights: Floats) -> Block:
    within = _weighted_grams(piece.rows, piece.offsets, weights)
    return piece.block._replace(weights=pad(weights), within=within, n_obs=weights @ np.diff(piece.offsets))


def _weighted_grams(rows: Floats, offsets: Ints, weights: Floats) -> Floats:
    """(r, k, k) Σ w rows'rows over subjects, for r sets of weights in one matrix product."""
    k, m = rows.shape[1], len(offsets) - 1
    lower, upper = np.tril_indices(k)
    packed = np.zeros((len(weights), len(lower)))
    size = max(512, _GRAM_VALUES // (len(lower) + 1))
    for start in range(0, m, size):
        each = np.zeros((min(size, m - start), len(lower)))
        subject_grams(rows, offsets[start : start + size + 1], each)
        packed += weights[:, start : start + size] @ each
    place = np.empty((k, k), dtype=np.int64)
    place[lower, upper] = place[upper, lower] = np.arange(len(lower))
    return packed.take(place, axis=1)  # indexing would not leave each matrix contiguous


def _keeps_rank(information: Floats) -> np.ndarray:
    """Whether each resample still identifies β. It does not if it lost all the subjects of a level."""
    typical = information.mean(axis=0)
    floor = _LOST * typical + 1e-14 * typical.trace() * np.eye(len(typical))
    try:
        np.linalg.cholesky(information - floor)
    except np.linalg.LinAlgError:
        return np.asarray(np.linalg.eigvalsh(information - floor)[:, 0] > 0)
    return np.ones(len(information), dtype=bool)
