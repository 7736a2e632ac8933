"""The public function `lmm`."""

from __future__ import annotations

from collections.abc import Iterable
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.linalg.lapack import dsyev

from workbench.arrays import Floats, Ints
from workbench.data.checks import require_full_ranks, require_repeats
from workbench.data.formulas.formula import as_panel
from workbench.data.panel import Panel
from workbench.data.terms import Term, random_terms, terms
from workbench.data.width import WIDE, show_step, watch_width
from workbench.errors import InputError
from workbench.estimators.degrees import IN_WORDS, DegreesName, df_of_terms, require_degrees
from workbench.estimators.leverage import few_subjects_notes
from workbench.estimators.lmm.basis import Basis
from workbench.estimators.lmm.blocks import Block, pieces
from workbench.estimators.lmm.likelihood import Conditional, condition, evaluate, restrict
from workbench.estimators.lmm.result import LmmFit
from workbench.estimators.lmm.scoring import (
    MAX_ITERATIONS,
    NEGLIGIBLE,
    Axes,
    Solution,
    axes_of,
    maximise,
)
from workbench.estimators.lmm.shape import Shape
from workbench.estimators.lmm.small_sample import SmallSample
from workbench.kernels.lmm_scoring import Sums

TOLERANCE = 1e-6  # in standard errors
ONE_FIT = np.zeros(1, dtype=np.int64)


def lmm(
    formula: str | Panel,
    data: Any = None,
    *,
    reml: bool = False,
    df: DegreesName | None = None,
    weights: str | None = None,
) -> LmmFit:
    """Fit a linear mixed model, such as `y ~ x + (1 + t | id)`, by Fisher scoring.

    Parameters
    ----------
    formula : str or Panel
        The mean and the random effects. Uncorrelated effects are `(1 + t || id)`, or several terms, as
        in `(1 | id) + (0 + t | id)`.
    data : table or path
        A row for each measurement. Rows with a missing value are left out.
    reml : bool
        Maximise the restricted likelihood in place of the likelihood.
    df : {"satterthwaite", "kenward_roger"}, optional
        Use t and F tests with these degrees of freedom in place of the normal law, as few subjects
        require. Kenward and Roger's method also widens the standard errors, and needs REML.
    weights : str, optional
        A column that says how many times each subject counts.

    Returns
    -------
    LmmFit
        The table's components are `mean`, `random` and `noise`.

    Examples
    --------
    >>> import workbench as wb
    >>> sleep = wb.example("sleepstudy")
    >>> fit = wb.lmm("Reaction ~ Days + (1 + Days | Subject)", sleep, reml=True, df="satterthwaite")
    >>> fit.table().loc[:1, ["term", "estimate", "se", "df"]].round(2)
            term  estimate    se    df
    0  Intercept    251.41  6.82  17.0
    1       Days     10.47  1.55  17.0
    """
    require_degrees(df, reml)
    panel = as_panel(formula, data, weights=weights, blocks=True)
    with watch_width("lmm", *panel.x.shape):
        return _fit(panel, reml, df)


def _fit(panel: Panel, reml: bool, df: DegreesName | None) -> LmmFit:
    require_fittable(panel)
    basis = Basis.of(panel)
    blocks = [piece.block for piece in pieces(panel, basis)]
    solution = solve(blocks, *cold_start(blocks), basis.shape, reml=reml)
    beta, cov = solution.beta[0], solution.cov[0]
    sums = sums_at(blocks, beta, cov, reml)
    estimate = basis.estimates(solution.beta, solution.cov, sums.variance)[0]
    n = sum(block.n_obs[0] for block in blocks)
    axes = axes_of(sums, basis.shape)
    singular, identified = _diagnose(axes, cov, sum(block.weights.sum() for block in blocks))

    loglik = sums.loglik[0] - sums.n[0] * np.log(basis.unit)
    if reml:  # log|X'V⁻¹X| depends on the units of X
        loglik += np.log(basis.fixed.mix.diagonal()[:-1]).sum()
    notes = {
        "The fit is singular: a variance is zero, or random effects are perfectly correlated. The fixed "
        "effects stand; for intervals on variances, use the bootstrap.": singular,
        "The data cannot tell all of the variance parameters apart, so they have no standard errors. "
        "Use fewer random effects.": not identified,
        f"Scoring stopped short within {MAX_ITERATIONS} steps. Use fewer random effects.": (
            not solution.converged[0]
        ),
    }
    given = [condition(block, beta, cov) for block in blocks]
    effects, effect_sds = _predict_effects(given, basis, cov, sums.variance[0])
    covariance, degrees, p = _covariance(sums, axes, basis, cov, singular, identified), None, len(beta)
    if df is not None:
        small_sample = SmallSample(blocks, given, sums, basis.beta_map)
        covariance[:p, :p], degrees = small_sample.correct(df, cov, basis.shape)
    method = ("REML" if reml else "maximum likelihood") + (f" ({IN_WORDS[df]} df)" if df else "")
    return LmmFit(
        title=f"Linear mixed model by {method}",
        terms=lmm_terms(panel),
        estimate=estimate,
        covariance=covariance,
        df=df_of_terms(degrees, p, len(estimate)),
        _degrees=degrees,
        converged=solution.converged[0],
        n_obs=panel.n_obs,
        n_subjects=panel.n_subjects,
        n_dropped=panel.n_dropped,
        iterations=solution.iterations,
        loglik=float(loglik),
        notes=tuple(note for note, applies in notes.items() if applies) + _few_subjects(panel, df, reml),
        reml=bool(reml),
        singular=singular,
        aic=float(2 * len(estimate) - 2 * loglik),
        bic=float(np.log(n) * len(estimate) - 2 * loglik),
        random_cov=sums.variance[0] * basis.effect_map @ cov @ basis.effect_map.T,
        panel=panel,
        effects=effects[: panel.n_subjects],
        effect_sds=effect_sds[: panel.n_subjects],
    )


def lmm_terms(panel: Panel) -> tuple[Term, ...]:
    return _terms(panel.x_names, panel.z_names, tuple(panel.z_blocks))


@lru_cache(maxsize=32)
def _terms(fixed: tuple[str, ...], random: tuple[str, ...], blocks: tuple[int, ...]) -> tuple[Term, ...]:
    return *terms("mean", fixed), *random_terms(random, blocks), Term("noise", "variance")


def require_fittable(panel: Panel) -> None:
    require_full_ranks(counted_subjects(panel))


def counted_subjects(panel: Panel) -> Panel:
    """The subjects whose weight is not zero, once they are seen to be enough for a likelihood."""
    if panel.weights is not None:
        if panel.weights @ panel.counts <= panel.x.shape[1]:
            raise InputError("The weights add up to fewer rows than there are coefficients. Scale them up.")
        if not panel.weights.all():
            panel = panel.take(np.flatnonzero(panel.weights))
    require_repeats(panel)
    return panel


def cold_start(blocks: list[Block]) -> tuple[Floats, Floats]:
    """Least squares for β; σ² from within subjects, and the rest of the variance shared out over Σ.

    Λ = 0 would be simpler, but in small samples it can be a local maximum.
    """
    p, q, _ = blocks[0].design.shape
    n = sum(block.n_obs[0] for block in blocks)
    within = np.sum([block.within[0] for block in blocks], axis=0) / n
    values, vectors = np.linalg.eigh(within[:p, :p])
    spanned = values > 1e-12
    unexplained = within[p, p] - ((within[p, :p] @ vectors)[spanned] ** 2 / values[spanned]).sum()
    df = sum(block.within_df[0] for block in blocks) - spanned.sum()
    if df > 1e-6 and unexplained < 1e-14:
        raise InputError(
            "The model fits the response exactly within subjects, so there is no noise to estimate. "
            "Check that the response varies within subjects, and is not among the predictors."
        )
    noise = min(unexplained * n / df, 0.9) if df > 1e-6 else 0.5  # the working response has variance 1
    return np.zeros(p), (1 / noise - 1) / q * np.eye(q)


def sums_at(blocks: Iterable[Block], beta: Floats, cov: Floats, reml: bool = False) -> Sums:
    sums = evaluate(blocks, ONE_FIT, beta[None], cov[None])
    return restrict(sums, blocks, beta, cov) if reml else sums


def solve(
    blocks: Iterable[Block],
    beta: Floats,
    cov: Floats,
    shape: Shape,
    *,
    reml: bool = False,
    tolerance: float = TOLERANCE,
) -> Solution:
    """One fit. Each iteration passes over `blocks` afresh, so they need not be in memory together."""

    kept: tuple[Floats, Floats] | None = None  # a wide design's last X'V⁻¹X, and the Λ that it is for

    def at(fits: Ints, iteration: int, betas: Floats, covs: Floats) -> Sums:
        nonlocal kept
        show_step(f"iteration {iteration + 1}")
        if kept and _is_near(covs[0], kept[1]):
            return evaluate(blocks, fits, betas, covs, kept[0])
        sums = sums_at(blocks, betas[0], covs[0], reml)
        if len(beta) >= WIDE and not reml:  # under ML it only scales the step
            kept = sums.beta_information, covs[0] + np.eye(len(cov)) / sums.n[0]
        return sums

    return maximise(at, beta[None], cov[None], shape, tolerance)


def _is_near(cov: Floats, known: Floats) -> bool:
    """Whether Λ is within 5% of a known one in every direction. Every V, and so X'V⁻¹X, then is too."""
    return all(dsyev(0.05 * known + sign * (cov - known))[0][0] > 0 for sign in (1, -1))


def _few_subjects(panel: Panel, df: str | None, reml: bool) -> tuple[str, ...]:
    """Degrees of freedom do not make up for the bias of maximum likelihood's variances."""
    if df and reml:
        return few_subjects_notes(panel, "corrected")
    return few_subjects_notes(
        panel, "model", "Use reml=True." if df else 'Use reml=True and df="satterthwaite".'
    )


def _diagnose(axes: Axes, cov: Floats, m: float) -> tuple[bool, bool]:
    """Whether Λ is singular, and whether the data identify it."""
    inverse = np.linalg.inv(axes.white[0])
    least_share, least_information = dsyev(inverse @ cov @ inverse.T)[0][0], dsyev(axes.information[0])[0][0]
    return bool(least_share / m < NEGLIGIBLE), bool(least_information * m > NEGLIGIBLE)


def _covariance(
    sums: Sums, axes: Axes, basis: Basis, cov: Floats, singular: bool, identified: bool
) -> Floats:
    """The inverse Fisher information, carried from (β, Λ, log σ²) to (β, Σ, σ²)."""
    variance, n, rows, columns = sums.variance[0], sums.n[0], basis.shape.rows, basis.shape.columns
    p, k = len(basis.beta_map), len(rows)
    covariance = np.zeros((p + k + 1, p + k + 1))
    covariance[:p, :p] = (
        variance * basis.beta_map @ np.linalg.solve(sums.beta_information[0], basis.beta_map.T)
    )
    variances = covariance[p:, p:]
    if not identified:
        variances[:] = np.nan
        return covariance
    # Along each direction of Λ, log σ² moves with its profile; what is left of it is independent.
    drift = np.append(axes.directions.reshape(k, -1) @ sums.trace.ravel() / -n, 1.0)
    moves = drift[:, None, None] * cov
    moves[:k] += axes.directions[0]
    jacobian = np.empty((k + 1, k + 1))
    jacobian[:, :k] = (basis.effect_map @ moves @ basis.effect_map.T)[:, rows, columns]
    jacobian[:, k] = drift * basis.unit**2
    jacobian *= variance
    along, across = jacobian[:k], jacobian[k:]
    variances[:] = along.T @ np.linalg.solve(axes.information[0], along) + across.T @ across * (2 / n)
    if singular:  # Wald's theory does not hold on the boundary
        variances[:-1] = variances[:, :-1] = np.nan
    return covariance


def _predict_effects(
    given: list[Conditional], basis: Basis, cov: Floats, variance: float
) -> tuple[Floats, Floats]:
    """Given its data, a subject's effects have mean Λu and covariance σ²(Λ - ΛGΛ)."""
    gain = basis.effect_map @ cov
    effects = np.concatenate([each.u.T for each in given]) @ gain.T
    learnt = np.concatenate([np.einsum("ab,ac,bcm->ma", gain, gain, each.g) for each in given])
    return effects, np.sqrt(variance * np.maximum((gain * basis.effect_map).sum(axis=1) - learnt, 0))
