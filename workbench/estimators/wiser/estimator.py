"""`wiser`, the public function: it checks the input, solves, and reports the result in the user's units.

A fit has two stages, `prepare` and `fit_prepared`, so that the methods of a study can share the first.
"""

from typing import Any, Literal, NamedTuple

import numpy as np

from workbench.data.checks import require_repeats, require_subjects
from workbench.data.formulas.formula import as_panel
from workbench.data.panel import Panel
from workbench.data.size_limits import watch_width
from workbench.errors import InputError, require_choice, require_count
from workbench.estimators.common.few_subjects import few_subjects_notes
from workbench.estimators.common.fit import fitted_data
from workbench.estimators.common.notes import sandwich_rank_notes, variance_notes
from workbench.estimators.common.sandwich import InfluenceDegrees
from workbench.estimators.common.weights import without_zero_weights
from workbench.estimators.wiser.minimise import Solution
from workbench.estimators.wiser.objectives import evaluate_likelihood
from workbench.estimators.wiser.result import WiserFit
from workbench.estimators.wiser.sandwich import is_regular, plain_sandwich, sandwich_by_subject
from workbench.estimators.wiser.scaling import scaling_of, terms_of
from workbench.estimators.wiser.solve import NOT_IDENTIFIED, WiserStart, least_squares_start, solve
from workbench.estimators.wiser.tiled import TiledPanel, tile

_FEW_SUBJECTS_REMEDY = 'Use errors="mancl_derouen" with df="satterthwaite".'


class Problem(NamedTuple):
    """The prepared data that every procedure starts from. No fit changes it, so several may share one."""

    panel: Panel
    counted: Panel  # the subjects that have weight
    tiled: TiledPanel  # of those subjects
    start: WiserStart

    def __deepcopy__(self, memo: Any) -> "Problem":
        """A study copies what its methods share, which would here waste time and memory."""
        return self


def wiser(
    formula: str | Panel,
    data: Any = None,
    *,
    variance: str = "~ 1",
    rounds: int | None = None,
    errors: Literal["sandwich", "mancl_derouen"] = "sandwich",
    df: Literal["satterthwaite"] | None = None,
    weights: str | None = None,
    jobs: int | None = None,
) -> WiserFit:
    """Model the mean and the within-subject variance, assuming no distribution for either.

    Parameters
    ----------
    formula
        The mean and the random effects, as in `y ~ x + (1 + t | id)`; or a Panel.
    data
        A table, or the path of a file.
    variance
        The formula of the log within-subject variance, as in `~ w`.
    rounds
        How often to solve the weighted moment equations. The default is to convergence, the paper uses 2,
        and 0 is the unweighted moment estimator.
    errors
        `sandwich`, or `mancl_derouen`, which corrects the sandwich for a small number of subjects.
    df
        `satterthwaite` gives t intervals, for few subjects or heavy tails. By default they are normal.
    weights
        A column that says how many times each subject counts.
    jobs
        Threads for a large fit; by default, one for each core. The answer does not depend on it.

    Returns
    -------
    WiserFit
        The coefficients of the mean and of the log variance, and the covariance of the random effects.

    Examples
    --------
    >>> import workbench as wb
    >>> fit = wb.wiser("Weight ~ Time + (1 + Time | Pig)", wb.example("dietox"), variance="~ Time")
    >>> fit.params[["Time", "within.Time"]].round(2).to_dict()
    {'Time': 6.96, 'within.Time': -0.02}
    """
    require_options(rounds, errors, df)
    panel = as_panel(formula, data, variance=variance, weights=weights)
    with watch_width("wiser", panel.n_obs, len(panel.x_names + panel.w_names)):
        return fit_prepared(prepare(panel, jobs), rounds, errors, df)


def require_options(rounds: int | None, errors: str, df: str | None) -> None:
    require_choice("errors", errors, ("sandwich", "mancl_derouen"))
    require_choice("df", df, (None, "satterthwaite"))
    if rounds is not None:
        require_count("rounds", rounds, least=0)


def prepare(panel: Panel, jobs: int | None) -> Problem:
    """Check the data, lay them out for the kernels, and find the starting values."""
    require_subjects(panel, len(panel.z_names) + 1, "WiSER with these random effects")
    counted = without_zero_weights(panel)
    require_repeats(counted)
    tiled = tile(counted, jobs)
    return Problem(panel, counted, tiled, least_squares_start(tiled))


def fit_prepared(
    problem: Problem,
    rounds: int | None = None,
    errors: str = "sandwich",
    df: str | None = None,
    as_published: bool = False,
) -> WiserFit:
    """The options are those of `wiser`. With `as_published`, a failed round is handled as its authors do."""
    panel, counted, tiled, start = problem
    solution, restarted = solve(tiled, start, rounds, as_published)
    scaling = scaling_of(tiled.whiteners, start.intercept)
    terms = terms_of(panel)

    internal_covariance = plain_sandwich(solution.evaluation)
    failure = solution.failure
    if failure or np.isnan(internal_covariance).any():
        _require_identified(tiled, len(terms))
        failure = failure or "The information matrix is singular at the estimate."
    covariance = scaling.jacobian @ internal_covariance @ scaling.jacobian.T / tiled.mean_weight

    corrected = errors == "mancl_derouen"
    degrees = None
    if (corrected or df) and not failure:
        sandwich = sandwich_by_subject(counted, tiled, solution, scaling, corrected)
        covariance = sandwich.covariance
        degrees = InfluenceDegrees(sandwich) if df else None

    loglik = None
    if rounds is None:  # only the default fit maximises a likelihood
        constant = tiled.n_rows * np.log(np.sqrt(2 * np.pi) * scaling.residual_sd)
        loglik = float(-tiled.mean_weight * (solution.evaluation.value + constant))

    notes = (
        *_solver_notes(solution, failure, restarted),
        *variance_notes(singular=solution.on_boundary),
        *sandwich_rank_notes(counted.n_subjects, len(terms)),
        *few_subjects_notes(
            counted, "corrected" if corrected and df else "sandwich", _FEW_SUBJECTS_REMEDY, variance=True
        ),
    )
    return WiserFit(
        **fitted_data(panel),
        title=_title(rounds, corrected, df),
        terms=terms,
        estimate=scaling.estimate(solution.point),
        covariance=covariance,
        degrees=degrees,
        converged=not failure,
        iterations=solution.steps,
        loglik=loglik,
        notes=notes,
        restarted=restarted,
        singular=solution.on_boundary,
    )


def _require_identified(tiled: TiledPanel, n_parameters: int) -> None:
    """Tell a fault of the design, which shows even at V = I, from a fit that diverged."""
    at_identity = evaluate_likelihood(tiled, np.zeros(n_parameters), True)
    if not is_regular(at_identity.information):
        raise InputError(NOT_IDENTIFIED)


def _title(rounds: int | None, corrected: bool, df: str | None) -> str:
    procedures = {None: "scoring to convergence", 0: "unweighted moment estimator", 1: "1 round"}
    parts = [procedures.get(rounds, f"{rounds} rounds")]
    if corrected:
        parts.append("Mancl-DeRouen errors")
    if df:
        parts.append("Satterthwaite")
    return f"WiSER ({', '.join(parts)})"


def _solver_notes(solution: Solution, failure: str, restarted: bool) -> list[str]:
    notes = []
    if restarted:
        notes.append("The rounds failed from the paper's start, and began again from the default fit.")
    if solution.earlier_round_failed:
        notes.append("A round failed and the next went on from there, so the estimates may be far out.")
    if failure:
        notes.append(
            f"{failure} Some within-subject variance may be tending to zero: look for outliers, or try a "
            "smaller model."
        )
    return notes
