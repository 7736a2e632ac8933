"""The public function: checks, the start from WiSER, and the maximum in the user's terms."""

import warnings
from dataclasses import replace
from typing import Any, Literal, get_args

import numpy as np
from scipy.linalg import block_diag

from workbench.arrays import Floats
from workbench.data.formulas.formula import as_panel
from workbench.data.panel import Panel
from workbench.data.terms import Term, random_terms, terms
from workbench.data.width import watch_width
from workbench.errors import ConvergenceWarning, require_choice
from workbench.estimators.leverage import few_subjects_notes
from workbench.estimators.location_scale.likelihood import Likelihood, Point
from workbench.estimators.location_scale.maximise import MOST_NODES, Maximum, maximise, start
from workbench.estimators.location_scale.result import MODELS, Errors, LocationScaleFit
from workbench.estimators.wiser.estimator import fit_prepared, prepare

_BOUNDARY = 1e-3  # a diagonal entry of K this many standard errors from zero is zero


def location_scale(
    formula: str | Panel,
    data: Any = None,
    *,
    variance: str = "~ 1",
    random_scale: Literal["none", "independent", "correlated"] = "correlated",
    errors: Errors = "model",
    subject: str | None = None,
    weights: str | None = None,
    jobs: int | None = None,
    sandwich: bool = False,
) -> LocationScaleFit:
    """Fit a mixed model in which each subject also has a variance of its own, by maximum likelihood.

    Parameters
    ----------
    formula
        The mean and the random location effects, as in `y ~ x + (1 + t | id)`; or a Panel.
    data
        A table with a row for each visit, or a file's path.
    variance
        The log within-subject variance, as in `~ w`.
    random_scale
        Whether that variance has a normal random intercept, and whether it is correlated with the location
        effects.
    errors
        `model` for the inverse information, or `sandwich` for standard errors that do not rely on normality.
    subject
        The subject column, for a formula with no random location effects.
    weights
        A column that says how many times each subject counts.
    jobs
        Threads for a large fit; by default, one for each core. The answer does not depend on it.
    sandwich
        The earlier spelling of `errors="sandwich"`.

    Returns
    -------
    LocationScaleFit
        With the components `mean`, `within`, `random` and `scale`.

    Examples
    --------
    >>> import workbench as wb
    >>> sleep = wb.example("sleepstudy")
    >>> fit = wb.location_scale("Reaction ~ Days + (1 + Days | Subject)", sleep, variance="~ Days")
    >>> fit.converged, bool(fit.params["within.Days"] > 0)
    (True, True)
    """
    require_choice("random_scale", random_scale, MODELS)
    require_choice("sandwich", sandwich, (False, True))
    require_choice("errors", errors, get_args(Errors))
    sandwich = sandwich or errors == "sandwich"
    panel = as_panel(formula, data, variance=variance, subject=subject, weights=weights, random=None)
    with watch_width("location_scale", panel.n_obs, len(panel.x_names + panel.w_names)):
        likelihood = Likelihood(panel, random_scale, *_wiser_start(panel, jobs), jobs)
        top = maximise(likelihood, start(likelihood))

    theta = top.point.theta
    factor = likelihood.factor(theta)
    vanished = np.abs(factor.diagonal()) * np.sqrt(likelihood.factor(top.information.diagonal()).diagonal())
    boundary = [k for k in np.flatnonzero(vanished < _BOUNDARY) if k in likelihood.free[0]]
    factor[boundary, boundary] = 0
    estimate, jacobian = _natural(likelihood, theta, factor)
    if failure := _failure(panel, top):
        covariance = np.full_like(jacobian, np.nan)
        effects = effect_sds = np.full((panel.n_subjects, len(factor)), np.nan)
    else:
        covariance = _covariance(likelihood, top, jacobian, sandwich)
        effects, effect_sds = _predict(likelihood, top.point, factor)
    return LocationScaleFit(
        title=f"Location-scale model (maximum likelihood{', sandwich standard errors' * sandwich})",
        terms=_terms(panel, random_scale),
        estimate=estimate,
        covariance=covariance,
        converged=not failure,
        n_obs=panel.n_obs,
        n_subjects=panel.n_subjects,
        n_dropped=panel.n_dropped,
        iterations=top.iterations,
        loglik=top.point.loglik,
        notes=(failure,) if failure else _cautions(panel, top, bool(boundary), factor, sandwich),
        singular=bool(boundary),
        random_scale=random_scale,
        nodes=top.point.nodes,
        effects=effects,
        effect_sds=effect_sds,
        panel=panel,
    )


def _wiser_start(panel: Panel, jobs: int | None) -> tuple[Floats, Floats, Floats]:
    """β, τ and Σ. WiSER needs a random effect, so a model with none borrows an intercept."""
    q = len(panel.z_names)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        fit = fit_prepared(prepare(panel if q else replace(panel, z=np.ones((panel.n_obs, 1))), jobs))
    return fit.coef("mean"), fit.coef("within"), fit.random_cov[:q, :q]


def _terms(panel: Panel, random_scale: str) -> tuple[Term, ...]:
    scale = ["variance"] * (random_scale != "none")
    scale += [f"cov({name},scale)" for name in panel.z_names if random_scale == "correlated"]
    fixed = terms("mean", panel.x_names) + terms("within", panel.w_names)
    return fixed + random_terms(panel.z_names) + terms("scale", scale)


def _natural(likelihood: Likelihood, theta: Floats, factor: Floats) -> tuple[Floats, Floats]:
    """The parameters in the order of `_terms`, and their derivatives in θ."""
    count, q, units = len(likelihood.origin), likelihood.q, likelihood.to_effects
    entries = [*zip(*np.triu_indices(q), strict=True), (q, q), *((q, k) for k in range(q))]
    reported = tuple(np.array(entries[: len(theta) - count], dtype=int).reshape(-1, 2).T)
    root = units @ factor
    rows, columns = likelihood.free
    half = units[:, None, rows] * root[None, :, columns]
    coefficients = likelihood.origin + likelihood.to_coefficients @ theta[:count]
    jacobian = block_diag(likelihood.to_coefficients, (half + half.swapaxes(0, 1))[reported])
    return np.concatenate([coefficients, (root @ root.T)[reported]]), jacobian


def _covariance(likelihood: Likelihood, top: Maximum, jacobian: Floats, sandwich: bool) -> Floats:
    """By the delta method. On a boundary, that is the covariance of a fit that is held there."""
    bread = np.linalg.solve(top.information, jacobian.T)
    covariance = bread.T @ (likelihood.outer_product(top.point) if sandwich else top.information) @ bread
    held = ~jacobian.any(axis=1)
    covariance[held], covariance[:, held] = np.nan, np.nan
    return covariance


def _predict(likelihood: Likelihood, point: Point, factor: Floats) -> tuple[Floats, Floats]:
    """Posterior means and SDs of (γ, s), by Tweedie's formula: Ω E[∇g / g], and its second-order twin."""
    first, second = likelihood.effect_derivatives(point)
    root = likelihood.to_effects @ factor
    spread = root @ factor.T
    means = first @ spread.T
    squares = (root**2).sum(axis=1) + ((spread @ second) * spread).sum(axis=2)
    return means, np.sqrt(np.maximum(squares - means**2, 0))


def _failure(panel: Panel, top: Maximum) -> str:
    if top.converged and top.exact:
        return ""
    spans = np.maximum.reduceat(panel.y, panel.offsets[:-1]) - np.minimum.reduceat(
        panel.y, panel.offsets[:-1]
    )
    constant = np.flatnonzero((spans == 0) & (panel.counts > 2))
    if len(constant) and top.point.nodes > 1:
        longest = panel.subjects[constant[panel.counts[constant].argmax()]]
        return (
            f"The response never changes in subject {longest} ({len(constant)} such in all), so its variance "
            "tends to zero and the likelihood has no maximum. Leave such subjects out, or use wiser."
        )
    return (
        "" if top.converged else "No regular maximum was found. Try fewer random effects or variance terms."
    )


def _cautions(panel: Panel, top: Maximum, boundary: bool, factor: Floats, sandwich: bool) -> tuple[str, ...]:
    notes = []
    if boundary and factor[:-1, :-1].diagonal().all() and not factor[-1].any():
        notes.append("Boundary fit: the variance of the random scale is zero, and has no standard error.")
    elif boundary:
        notes.append(
            "Boundary fit: the random effects have a singular covariance, so its intervals are unreliable."
        )
    if not top.exact:
        notes.append(f"The quadrature had not settled at {MOST_NODES} nodes, so the last digits are unsure.")
    if sandwich and panel.n_subjects <= len(top.information):
        notes.append("With no more subjects than parameters, the sandwich standard errors are unreliable.")
    return *notes, *few_subjects_notes(panel, "sandwich" if sandwich else "model", variance=True)
