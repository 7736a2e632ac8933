"""The public function `glm`: read the data, maximise the likelihood, and assemble the fit with its notes."""

from typing import Any, Literal

import numpy as np
from scipy.special import chdtrc

from workbench.data.formulas.formula import as_panel
from workbench.data.formulas.model_formula import NO_SUBJECT
from workbench.data.panel import Panel
from workbench.data.size_limits import watch_width
from workbench.data.terms import terms
from workbench.errors import InputError, require_choice
from workbench.estimators.common.error_options import ErrorOptions, ErrorsName, MarginalDfChoice
from workbench.estimators.common.families import (
    FAMILIES,
    DiscreteFamily,
    FamilyName,
    LinkName,
    NegativeBinomial,
    choose_link,
    require_range,
    require_trials,
)
from workbench.estimators.common.fit import fitted_data
from workbench.estimators.common.notes import NO_OVERDISPERSION
from workbench.estimators.common.weights import without_unsampled_rows, without_zero_weights
from workbench.estimators.glm.inference import (
    coefficient_covariance,
    log_likelihood,
    noise_parameter,
    pearson_dispersion,
    residual_df,
)
from workbench.estimators.glm.result import GlmFit
from workbench.estimators.glm.solve import Solution, solve

# Overdispersion gets a note if Pearson's statistic is this many times its df, and has a p-value below this.
_NOTED_DISPERSION = 1.5
_NOTED_P_VALUE = 0.001


def glm(
    formula: str | Panel,
    data: Any = None,
    *,
    family: FamilyName | Literal["negative_binomial"] = "gaussian",
    link: LinkName | None = None,
    subject: str | None = None,
    errors: ErrorsName | None = None,
    df: MarginalDfChoice = None,
    weights: str | None = None,
    sampling_weights: str | None = None,
) -> GlmFit:
    """Fit a regression without random effects: least squares, or a generalised linear model.

    Parameters
    ----------
    formula
        Such as `y ~ arm + age`, or a Panel. It may hold an `offset()`, and a binomial response may be
        `cbind(successes, failures)`.
    data
        A table, or the path of a file.
    family
        `gaussian`, `binomial`, `poisson`, `negative_binomial` or `gamma`.
    link
        For a binomial response `logit` (the default), `probit`, `cloglog`, `log` or `identity`. The gaussian
        family has the `identity` link, and the others have the `log` link.
    subject
        The column of clusters, for robust errors. Without it, each row is a cluster of its own.
    errors
        `model`, `sandwich`, or a correction of the sandwich for few clusters: `bell_mccaffrey`,
        `kauermann_carroll`, `fay_graubard` or `mancl_derouen`. The default is `model`, or with sampling
        weights `sandwich`.
    df
        `satterthwaite`, `between_within` or a number gives t intervals. By default they are normal, but the
        model's errors for a gaussian or gamma response have the residual degrees of freedom.
    weights
        A column that says how many times each subject counts, or without `subject` each row.
    sampling_weights
        A column of each row's weight in a survey or for missing data. Only their ratios matter.

    Returns
    -------
    GlmFit
        The table's components are `mean`, and `noise` if the family has a parameter of its own.

    Examples
    --------
    >>> import workbench as wb
    >>> pigs = wb.example("dietox")
    >>> wb.glm("Weight ~ Time", pigs).se[:2].round(2).tolist()
    [0.52, 0.07]
    >>> wb.glm("Weight ~ Time", pigs, subject="Pig", errors="bell_mccaffrey").se[:2].round(2).tolist()
    [0.55, 0.08]
    """
    require_choice("family", family, FAMILIES)
    link_name = choose_link(family, link, marginal=True)
    if subject is None and not isinstance(formula, Panel):
        subject = NO_SUBJECT
    ErrorOptions.checked("model" if errors is None else errors, df)  # before a file is read
    panel = as_panel(
        formula,
        data,
        subject=subject,
        weights=weights,
        sampling_weights=sampling_weights,
        random=False,
        offset=True,
        trials=True,
        visits=True,
        sampled=True,
    )
    default_errors = "model" if panel.sampling_weights is None else "sandwich"
    options = ErrorOptions.checked(default_errors if errors is None else errors, df)
    options.require_valid_for(panel)
    with watch_width("glm", *panel.x.shape):
        return _fit(panel, family, link_name, options)


def _fit(given: Panel, family: str, link: str, options: ErrorOptions) -> GlmFit:
    panel = without_zero_weights(without_unsampled_rows(given))
    _require_fittable(panel, family, options)
    solution = solve(panel, family, link)
    pearson = pearson_dispersion(panel, solution)
    dispersion = pearson if solution.family.has_dispersion else 1.0
    has_likelihood = panel.sampling_weights is None

    all_terms = terms("mean", panel.x_names)
    estimate = solution.to_user @ solution.point.coefficients
    covariance, degrees = coefficient_covariance(panel, solution, dispersion, options)
    noise = noise_parameter(panel, solution, dispersion)
    if noise is not None:
        all_terms += (noise.term,)
        estimate = np.append(estimate, noise.estimate)
        covariance = np.pad(covariance, (0, 1))
        covariance[-1, -1] = np.nan if options.is_robust else noise.variance
    return GlmFit(
        **fitted_data(given),
        title=_title(family, link, options),
        terms=all_terms,
        estimate=estimate,
        covariance=covariance,
        degrees=degrees,
        converged=solution.converged,
        iterations=solution.iterations,
        loglik=log_likelihood(panel, solution) if has_likelihood else None,
        notes=(*_fitting_notes(solution), *_error_notes(panel, solution, pearson, options)),
        family=family,
        link=link,
        dispersion=dispersion,
        deviance=solution.point.deviance,
    )


def _require_fittable(panel: Panel, family: str, options: ErrorOptions) -> None:
    law = FAMILIES[family]
    if isinstance(law, DiscreteFamily):
        require_trials(panel, family)
        law.require_counts(panel)
    else:
        require_range(panel, family)
    if not panel.x_names:
        raise InputError("The mean has no terms. Give it at least an intercept, as in y ~ 1.")
    if (law.has_dispersion or options.is_robust) and residual_df(panel) <= 0:
        raise InputError("The rows count for no more than the coefficients, which leaves no errors to model.")


def _title(family: str, link: str, options: ErrorOptions) -> str:
    if family != "gaussian":
        return f"Generalised linear model ({', '.join([family, f'{link} link', *options.words])})"
    return f"Least squares ({', '.join(options.words)})" if options.words else "Least squares"


def _fitting_notes(solution: Solution) -> list[str]:
    if not solution.converged:
        return ['theta did not settle. Use family="poisson" with errors="sandwich".']
    is_poisson = isinstance(solution.family, NegativeBinomial) and solution.family.alpha == 0
    return [NO_OVERDISPERSION] if is_poisson else []


def _error_notes(panel: Panel, solution: Solution, pearson: float, options: ErrorOptions) -> list[str]:
    """On standard errors that these data do not support."""
    if options.is_robust:
        return options.notes(panel)
    notes = []
    family = solution.family.name
    if panel.n_subjects < panel.n_obs:
        notes.append(
            "These standard errors take a subject's rows as independent. If they may not be, use "
            'errors="sandwich", or with few subjects errors="kauermann_carroll" and df="satterthwaite".'
        )
    can_be_overdispersed = family == "poisson" or panel.trials is not None
    if can_be_overdispersed and pearson > _NOTED_DISPERSION:
        df = residual_df(panel)
        if chdtrc(df, df * pearson) < _NOTED_P_VALUE:
            alternative = ' or family="negative_binomial"' if family == "poisson" else ""
            notes.append(
                f"The response varies {pearson:.3g} times as much as the {family} family allows, so the "
                f'standard errors are too small. Use errors="sandwich"{alternative}.'
            )
    return notes
