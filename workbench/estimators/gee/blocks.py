"""The usual layout of a GEE's data: blocks of subjects side by side, on which kernels work at once.

`BlockLayout` and `rows.RowLayout` have the same methods, so the solver does not know which one it has.
"""

from functools import cached_property

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.kernels.gee.blocks import OCCASION, OFFSET, WEIGHT, WorkingModel, X, pack
from workbench.kernels.gee.residuals import ar1_derivatives, occasion_moments, pair_moments, pearson_residuals
from workbench.kernels.gee.scoring import add_products, solve_groups
from workbench.kernels.lanes import WIDTH

_NO_PENALTY = np.zeros(1)
_FEW_TERMS = 4  # for so few, each subject's own information costs less than a second pass over the rows


class BlockLayout:
    """Some subjects of a `table` (columns, N), longest first, packed as `kernels.gee.blocks` describes.

    Subject i has `counts[i]` rows of the table, from `firsts[i]` on. Coefficients are (1, p) in the methods
    here, because the kernels take a row for each group and a plain GEE has one group.
    """

    def __init__(self, table: Floats, firsts: Ints, counts: Ints) -> None:
        self.table = table
        self.firsts = firsts
        self.counts = counts
        self.data, self.starts = pack(table, firsts, counts)
        self.weights = np.ascontiguousarray(self.data[:, WEIGHT])  # (slots, WIDTH), zero in the padding
        self.n_subjects = len(counts)
        self.n_terms = len(table) - X
        self._one_group = np.zeros(self.n_subjects, np.int64)

    def take(self, positions: Ints) -> "BlockLayout":
        """The subjects at `positions`, which must be sorted. They may repeat."""
        return BlockLayout(self.table, self.firsts[positions], self.counts[positions])

    @property
    def copies(self) -> Floats:
        """(m,) how many times each subject counts."""
        return self.table[WEIGHT][self.firsts]

    @cached_property
    def patterns(self) -> set[tuple[int, ...]]:
        """The distinct sets of occasions at which subjects were seen; one set if someone was seen at all."""
        occasions = self.table[OCCASION].astype(np.int64)
        someone_is_complete = self.counts[0] > occasions.max()
        subjects = range(1 if someone_is_complete else self.n_subjects)
        return {tuple(occasions[self.firsts[i] : self.firsts[i] + self.counts[i]].tolist()) for i in subjects}

    def at_each_visit(self, values: Floats | Ints) -> Floats:
        """(slots, WIDTH) each subject's value, repeated at its visits."""
        by_block = np.zeros((len(self.starts) - 1, WIDTH))
        by_block.ravel()[: self.n_subjects] = values
        return np.repeat(by_block, self.starts[1:] - self.starts[:-1], axis=0)

    def linear_predictor(self, coefficients: Floats) -> Floats:
        """(N,) for coefficients (p,)."""
        return coefficients @ self.table[X:] + self.table[OFFSET]

    def residuals(self, model: WorkingModel, coefficients: Floats) -> Floats:
        """(slots, WIDTH) Pearson residuals."""
        return pearson_residuals(self.data, self.starts, model, coefficients, self._one_group)

    def update_coefficients(
        self, model: WorkingModel, alpha: Floats, coefficients: Floats, tolerance: float
    ) -> float | None:
        """Fisher scoring, in place. Returns the length of the first step, or None if scoring failed."""
        failed = np.zeros(1, np.int64)
        first_step = solve_groups(
            self.data,
            self.starts,
            model,
            alpha[None],
            coefficients,
            self._one_group,
            _NO_PENALTY,
            tolerance,
            np.inf,
            failed,
        )
        return None if failed[0] else first_step

    def subject_products(self, model: WorkingModel, alpha: Floats, coefficients: Floats) -> Floats:
        """(m, p + 1, p + 1) the lower triangle of each subject's [D r]'V⁻¹[D r]."""
        products = np.zeros((self.n_subjects, self.n_terms + 1, self.n_terms + 1))
        bins = np.arange(self.n_subjects)
        add_products(
            self.data, self.starts, model, alpha[None], coefficients, self._one_group, bins, products
        )
        return products

    def information_and_scores(
        self, model: WorkingModel, alpha: Floats, coefficients: Floats
    ) -> tuple[Floats, Floats]:
        """The lower triangle of D'V⁻¹D (p, p), and each subject's score (m, p)."""
        p = self.n_terms
        if p <= _FEW_TERMS:
            products = self.subject_products(model, alpha, coefficients)
            return np.add.reduce(products)[:p, :p], products[:, p, :p]
        information, scores = self.by_group(model, alpha[None], coefficients, self._one_group)
        return information[0], scores

    def by_group(
        self, model: WorkingModel, alpha: Floats, coefficients: Floats, labels: Ints
    ) -> tuple[Floats, Floats]:
        """`information_and_scores` for subjects in groups, with an information (groups, p, p) for each."""
        n_groups, p = coefficients.shape
        of_groups = np.zeros((n_groups, p + 1, p + 1))
        add_products(self.data, self.starts, model, alpha, coefficients, labels, labels, of_groups)
        of_subjects = np.zeros((self.n_subjects, 1, p + 1))  # only the last row, which is the score
        bins = np.arange(self.n_subjects)
        add_products(self.data, self.starts, model, alpha, coefficients, labels, bins, of_subjects)
        return of_groups[:, :p, :p], of_subjects[:, 0, :p]

    # The sums from which `correlation` estimates the working correlation. The kernels describe them.

    def pair_moments(self, residuals: Floats, weights: Floats) -> tuple[float, float]:
        return pair_moments(self.starts, residuals, weights)

    def ar1_derivatives(
        self, residuals: Floats, weights: Floats, dispersion: float, alpha: float
    ) -> tuple[float, float]:
        return ar1_derivatives(self.data, self.starts, residuals, weights, dispersion, alpha)

    def occasion_moments(self, residuals: Floats, weights: Floats, size: int) -> Floats:
        return occasion_moments(self.data, self.starts, residuals, weights, size)
