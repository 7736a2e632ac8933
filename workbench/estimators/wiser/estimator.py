"""The public function: checks, the fit, and its sandwich covariance."""

from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs

from workbench.arrays import Floats
from workbench.data.checks import require_repeats, require_subjects
from workbench.data.formulas.formula import as_panel
from workbench.data.panel import Panel
from workbench.data.width import watch_width
from workbench.errors import InputError, require_choice, require_count
from workbench.estimators.leverage import few_subjects_notes
from workbench.estimators.wiser import solve
from workbench.estimators.wiser.descent import Descent, Evaluation
from workbench.estimators.wiser.result import WiserFit
from workbench.estimators.wiser.small_sample import influences
from workbench.estimators.wiser.tiled import Tiled, tile
from workbench.estimators.wiser.units import terms_of, units_of

_SINGULAR = 1e-12  # the least share of a parameter's information that the others must leave
_SMALL_SAMPLE = 'Use errors="mancl_derouen" with df="satterthwaite".'


class Prepared(NamedTuple):
    """What every procedure starts from. No fit changes it, so several may share one."""

    panel: Panel
    counted: Panel  # the subjects that have weight
    tiled: Tiled
    start: solve.Start

    def __deepcopy__(self, memo: Any) -> "Prepared":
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


def prepare(panel: Panel, jobs: int | None) -> Prepared:
    require_subjects(panel, len(panel.z_names) + 1, "WiSER with these random effects")
    counted = _counted(panel)
    require_repeats(counted)
    tiled = tile(counted, jobs)
    return Prepared(panel, counted, tiled, solve.least_squares_start(tiled))


def fit_prepared(
    prepared: Prepared,
    rounds: int | None = None,
    errors: str = "sandwich",
    df: str | None = None,
    as_published: bool = False,
) -> WiserFit:
    panel, counted, tiled, start = prepared
    descent, restarted = _solve(tiled, start, rounds, as_published)

    units, terms = units_of(tiled, start.level), terms_of(panel)
    failure, sandwich = descent.failure, _sandwich(descent.last)
    if failure or np.isnan(sandwich).any():
        _require_identified(tiled, len(terms))
        failure = failure or "The information matrix is singular at the estimate."
    covariance = units.jacobian @ sandwich @ units.jacobian.T / tiled.mean_weight
    corrected, degrees = errors == "mancl_derouen", None
    if (corrected or df) and not failure:
        own = influences(counted, tiled, partial(solve.evaluate_at, descent), units.jacobian, corrected)
        covariance, degrees = own.covariance, own if df else None
    few = few_subjects_notes(
        counted, "corrected" if corrected and df else "sandwich", _SMALL_SAMPLE, variance=True
    )
    constant = tiled.n_rows * np.log(np.sqrt(2 * np.pi) * units.residual_sd)
    return WiserFit(
        title=_title(rounds, corrected, df),
        terms=terms,
        estimate=units.estimate(descent.point),
        covariance=covariance,
        df=None if degrees is None else degrees.df(np.eye(len(terms))),
        degrees=degrees,
        converged=not failure,
        n_obs=panel.n_obs,
        n_subjects=panel.n_subjects,
        n_dropped=panel.n_dropped,
        iterations=descent.steps,
        loglik=float(-tiled.mean_weight * (descent.last.value + constant)) if rounds is None else None,
        notes=_notes(failure, descent, restarted, counted.n_subjects <= len(terms)) + few,
        restarted=restarted,
        singular=descent.on_boundary,
        panel=panel,
    )


def _counted(panel: Panel) -> Panel:
    """The subjects that have weight. Whatever the others hold must not reach the sums."""
    if panel.weights is None or (panel.weights > 0).all():
        return panel
    if not (panel.weights >= 0).all():
        raise InputError("A weight is negative or missing. Give each subject a weight of zero or more.")
    return panel.take(np.flatnonzero(panel.weights))


def _solve(tiled: Tiled, start: solve.Start, rounds: int | None, as_published: bool) -> tuple[Descent, bool]:
    """The fit, and whether its rounds needed a second start.

    Under poor weights, one large residual can leave equation (4) without a minimum. The authors' code then
    goes on to its next round all the same, and never starts again.
    """
    if rounds is None:
        return solve.score_to_convergence(tiled, solve.pilot_start(tiled, start)), False
    descent = solve.run_rounds(tiled, solve.refine_tau(tiled, start), rounds, go_on=as_published)
    if as_published or not descent.failure:
        return descent, False
    steady = start._replace(point=solve.score_to_convergence(tiled, start).point)
    return solve.run_rounds(tiled, steady, rounds), True


def _sandwich(last: Evaluation) -> Floats:
    """Section 3.2, in vech(Sigma): unlike a Cholesky factor, that is regular at the boundary."""
    factor = _regular_factor(last.information)
    if factor is None:
        return np.full_like(last.meat, np.nan)
    return dpotrs(factor, dpotrs(factor, last.meat)[0].T)[0]


def _regular_factor(information: Floats) -> Floats | None:
    factor, failed = dpotrf(information)
    regular = not failed and (factor.diagonal() ** 2 > _SINGULAR * information.diagonal()).all()
    return factor if regular else None


def _require_identified(tiled: Tiled, size: int) -> None:
    """Tell a fault of the design, which shows even at V = I, from a fit that went astray."""
    if _regular_factor(solve.evaluate_likelihood(tiled, np.zeros(size), True).information) is None:
        raise InputError(solve.NOT_IDENTIFIED)


def _title(rounds: int | None, corrected: bool, df: str | None) -> str:
    names = {None: "scoring to convergence", 0: "unweighted moment estimator", 1: "1 round"}
    options = ", Mancl-DeRouen errors" * corrected + ", Satterthwaite" * bool(df)
    return f"WiSER ({names.get(rounds, f'{rounds} rounds')}{options})"


def _notes(failure: str, descent: Descent, restarted: bool, few_subjects: bool) -> tuple[str, ...]:
    notes = []
    if restarted:
        notes.append("The rounds failed from the paper's start, and began again from the default fit.")
    if descent.went_on:
        notes.append("A round failed and the next went on from there, so the estimates may be far out.")
    if failure:
        notes.append(
            f"{failure} Some within-subject variance may be tending to zero: look for outliers, or try a "
            "smaller model."
        )
    if descent.on_boundary:
        notes.append(
            "Boundary fit: the covariance of the random effects is singular, so its intervals are unreliable."
        )
    if few_subjects:
        notes.append("With no more subjects than parameters, the sandwich standard errors are unreliable.")
    return tuple(notes)
