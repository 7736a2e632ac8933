"""The public function `lmm`: read the data, maximise the likelihood, and assemble the fit."""

from __future__ import annotations

from functools import lru_cache, partial
from typing import Any, Literal

from workbench.data.checks import require_full_ranks, require_repeats
from workbench.data.formulas.formula import as_panel
from workbench.data.noise import noise_terms, strata_formula, with_strata
from workbench.data.panel import Panel
from workbench.data.size_limits import watch_width
from workbench.data.terms import Term, random_terms, terms
from workbench.errors import InputError, require_choice
from workbench.estimators.common.error_options import DfChoice, ErrorOptions, ErrorsName
from workbench.estimators.common.few_subjects import likelihood_notes
from workbench.estimators.common.fit import fitted_data
from workbench.estimators.common.likelihood_ratio import aic, bic
from workbench.estimators.common.mixed import for_each_factor
from workbench.estimators.common.notes import variance_notes
from workbench.estimators.common.weights import (
    require_enough_weight,
    weighted_row_count,
    without_zero_weights,
)
from workbench.estimators.lmm.clusters import multilevel_clusters, one_factor_clusters
from workbench.estimators.lmm.multilevel import Multilevel
from workbench.estimators.lmm.multilevel_solve import solve_multilevel
from workbench.estimators.lmm.noise import Noise
from workbench.estimators.lmm.one_factor import solve_one_factor
from workbench.estimators.lmm.result import LmmFit
from workbench.estimators.lmm.scaling import Scaling
from workbench.estimators.lmm.several_factors import summarise
from workbench.estimators.lmm.solved import Effects, Solved
from workbench.kernels.lmm.search import MAX_ITERATIONS

_WHITE_NOISE = noise_terms()


def lmm(
    formula: str | Panel,
    data: Any = None,
    *,
    reml: bool = False,
    df: DfChoice = None,
    errors: ErrorsName = "model",
    weights: str | None = None,
    correlation: Literal["ar1"] | None = None,
    time: str | None = None,
    variance_by: str | None = None,
) -> LmmFit:
    """Fit a linear mixed model, such as `y ~ x + (1 + t | id)`, with one or more grouping factors.

    Parameters
    ----------
    formula : str or Panel
        The mean and the random effects. Uncorrelated effects are `(1 + t || id)`, or several terms, as
        in `(1 | id) + (0 + t | id)`. Nested factors are `(1 | school/pupil)`, and crossed ones
        `(1 | subject) + (1 | item)`.
    data : table or path
        A row for each measurement. Rows with a missing value are left out.
    reml : bool
        Maximise the restricted likelihood in place of the likelihood.
    df : {"satterthwaite", "kenward_roger", "between_within"} or number, optional
        Use t and F tests with these degrees of freedom in place of the normal law, as few subjects
        require. Kenward and Roger's method also widens the standard errors, and needs REML.
    errors : str
        "model", or errors of the coefficients that hold even if the covariance is wrong: "sandwich", or its
        corrections "bell_mccaffrey", "mancl_derouen", "kauermann_carroll" and "fay_graubard".
    weights : str, optional
        A column that says how many times each subject counts. The subject is the outermost factor.
    correlation : {"ar1"}, optional
        Let the noise be correlated within the innermost group, by rho to the power of the gap in `time`.
    time : str, optional
        The column of times, for `correlation`.
    variance_by : str, optional
        A column for each of whose values the noise has its own variance.

    Returns
    -------
    LmmFit
        The table's components are `mean`, `random`, `noise` and, for AR(1) noise, `correlation`.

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
    options = ErrorOptions.checked(errors, df, reml)
    panel, strata = lmm_panel(
        formula, data, weights=weights, correlation=correlation, time=time, variance_by=variance_by
    )
    with watch_width("lmm", *panel.x.shape):
        scaling = Scaling.of(panel)
        require_fittable(panel, scaling if isinstance(formula, Panel) else None)
        noise = Noise(panel, strata, is_serial=correlation is not None)
        _require_options_apply(panel, noise, options)
        solved = _solve(panel, scaling, noise, bool(reml), options)
        return _fit(panel, solved, noise, variance_by, bool(reml), options)


def lmm_panel(
    formula: str | Panel,
    data: Any,
    *,
    weights: str | None = None,
    correlation: str | None = None,
    time: str | None = None,
    variance_by: str | None = None,
) -> tuple[Panel, tuple[str, ...]]:
    """The Panel that `lmm` fits with these options, and the labels of the strata of its noise."""
    require_choice("correlation", correlation, ("ar1", None))
    if time is not None and correlation is None:
        raise InputError('time= is for serial correlation. Add correlation="ar1", or drop time=.')
    if not isinstance(variance_by, str | None):
        raise InputError(f"variance_by= takes the name of a column, not a {type(variance_by).__name__}.")
    variance = None if variance_by is None or isinstance(formula, Panel) else strata_formula(variance_by)
    panel = as_panel(
        formula, data, variance=variance, time=time, weights=weights, blocks=True, visits=True, factors=True
    )
    return (panel, ()) if variance_by is None else with_strata(panel, variance_by)


def require_fittable(panel: Panel, scaling: Scaling | None) -> None:
    """Refuse data whose subjects of positive weight cannot identify a linear mixed model.

    The Panel's `scaling` mostly proves its ranks. It is None if `make_panel` has just checked them.
    """
    require_enough_weight(panel)
    counted = without_zero_weights(panel)
    require_repeats(counted)
    has_full_ranks = scaling is None or (scaling.proves_full_ranks and not panel.w_names)
    if counted is not panel or not has_full_ranks:
        require_full_ranks(counted)


def lmm_terms(panel: Panel, of_noise: tuple[Term, ...] = _WHITE_NOISE) -> tuple[Term, ...]:
    """The names of the estimates: β, the free entries of Σ, and the noise's."""
    effects = tuple((tuple(factor.z_names), factor.widths, factor.name) for factor in panel.several_factors)
    only_factor = (panel.z_names, tuple(panel.z_blocks), "")
    return *_mean_and_random_terms(panel.x_names, effects or (only_factor,)), *of_noise


@lru_cache(maxsize=32)
def _mean_and_random_terms(fixed: tuple[str, ...], effects: tuple[Any, ...]) -> tuple[Term, ...]:
    """`effects` holds the arguments of `random_terms` for each grouping factor."""
    return *terms("mean", fixed), *(term for arguments in effects for term in random_terms(*arguments))


def _require_options_apply(panel: Panel, noise: Noise, options: ErrorOptions) -> None:
    if noise.n_parameters and options.df == "kenward_roger":
        raise InputError(
            "Kenward and Roger's method is not offered with correlation= or variance_by=. "
            'Use df="satterthwaite".'
        )
    if (options.is_robust or options.df == "between_within") and not panel.is_nested:
        option = f'errors="{options.errors}"' if options.is_robust else 'df="between_within"'
        raise InputError(
            f"{option} needs independent clusters, and with crossed grouping factors there are none. "
            'Use errors="model" with df="satterthwaite".'
        )


def _solve(panel: Panel, scaling: Scaling, noise: Noise, reml: bool, options: ErrorOptions) -> Solved:
    """The maximum, with the errors and the degrees of freedom that the options ask for."""
    df_of_model = None if options.is_robust else options.df
    if panel.several_factors or noise.n_parameters:
        model = Multilevel(panel, noise, scaling)
        maximum = solve_multilevel(model, reml)
        solved = summarise(model, maximum, reml, df_of_model)
        clusters = partial(multilevel_clusters, model, maximum, with_rows=options.errors == "bell_mccaffrey")
    else:
        solved = solve_one_factor(panel, scaling, reml, df_of_model)
        clusters = partial(one_factor_clusters, panel, solved)

    if options.is_robust:
        p = len(panel.x_names)
        solved.covariance[:p, :p], degrees = options.sandwich(clusters(), panel)
        return solved._replace(degrees=degrees)
    return solved._replace(degrees=options.fixed_degrees(panel)) if options.df_is_fixed else solved


def _fit(
    panel: Panel, solved: Solved, noise: Noise, variance_by: str | None, reml: bool, options: ErrorOptions
) -> LmmFit:
    remedy = "" if noise.n_parameters else "For those, use the bootstrap."
    notes = variance_notes(singular=solved.singular, identified=solved.identified, remedy=remedy)
    if not solved.converged:
        notes.append(f"Scoring stopped short within {MAX_ITERATIONS} steps. Use fewer random effects.")
    notes += solved.notes
    notes += options.notes(panel) if options.is_robust else likelihood_notes(panel, reml, options.df)
    n_parameters = len(solved.estimate)
    return LmmFit(
        **fitted_data(panel),
        title=_title(noise, variance_by, reml, options),
        terms=lmm_terms(panel, noise.terms),
        estimate=solved.estimate,
        covariance=solved.covariance,
        degrees=solved.degrees,
        converged=solved.converged,
        iterations=solved.iterations,
        loglik=solved.loglik,
        notes=tuple(notes),
        reml=reml,
        singular=solved.singular,
        aic=aic(solved.loglik, n_parameters),
        bic=bic(solved.loglik, n_parameters, weighted_row_count(panel)),
        random_cov=partial(for_each_factor, Effects.covariance, panel, solved.effects),
        effects=partial(for_each_factor, Effects.means, panel, solved.effects),
        effect_sds=partial(for_each_factor, Effects.sds, panel, solved.effects),
        strata=noise.strata,
    )


def _title(noise: Noise, variance_by: str | None, reml: bool, options: ErrorOptions) -> str:
    method = "REML" if reml else "maximum likelihood"
    details = []
    if noise.series is not None:
        details.append("AR(1) noise")
    if variance_by is not None:
        details.append(f"variance by {variance_by}")
    details += options.words
    return f"Linear mixed model by {method}" + (f" ({', '.join(details)})" if details else "")
