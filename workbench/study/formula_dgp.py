"""A DGP from a formula, a design and parameter values, for planning a study that has no pilot."""

from collections.abc import Mapping
from functools import partial
from numbers import Real
from typing import Any, Literal

import numpy as np

from workbench.data.files.cells import column_name
from workbench.data.formulas.formula import as_panel, make_panel
from workbench.data.formulas.model_formula import NO_SUBJECT, ModelFormula, parse_model
from workbench.data.formulas.user_tables import as_table, header, select
from workbench.data.grouping import factor_terms
from workbench.data.noise import noise_terms, strata_formula, visit_order_notes, with_strata
from workbench.data.panel import Panel
from workbench.data.responses.normal import ParameterValues, ResponseSampler
from workbench.data.responses.structured_noise import structured_response
from workbench.data.terms import Term, terms
from workbench.dgp.registry import Dgp, register_dgp
from workbench.errors import InputError, require_choice, warn_caller
from workbench.estimators.common.families import (
    DISCRETE_FAMILIES,
    THETA,
    LinkName,
    choose_link,
    require_trials,
)
from workbench.estimators.glmm.result import draw_response
from workbench.study.resimulate import model_as_dgp, require_possible


def formula_dgp(
    formula: str,
    design: Any,
    parameters: Mapping[str, float],
    name: str = "from_formula",
    *,
    family: Literal["gaussian", "binomial", "poisson", "negative_binomial"] = "gaussian",
    link: LinkName | None = None,
    correlation: Literal["ar1"] | None = None,
    time: str | None = None,
    variance_by: str | None = None,
    **effects: str,
) -> Dgp:
    """Register, and return, a DGP that draws from a model whose parameters you give.

    It is `resimulate` without a pilot, and has the same settings: `m`, `n_i`, one such as `n_item` for each
    of several grouping factors, and `effects`.

    Parameters
    ----------
    formula
        As for `lmm` or `glmm`, or with no random effects as for `glm`.
    design
        A table, or the path of a file, with the predictors and the grouping columns. It needs no response.
        Its subjects and other levels are repeated to reach any size, so a small balanced one is enough.
    parameters
        The true value of every parameter, by its name in a study, such as `random.var(Intercept)`.
        The error for a missing one lists them all.
    name
        What studies call the DGP.
    family, link
        The law of the response, and its link.
    correlation, time, variance_by
        The noise of a gaussian response, as for `lmm`.
    **effects
        Settings that replace parameters. `slope="t"` makes a setting `slope`, which takes the place of `t`.

    Returns
    -------
    callable
        The DGP. It draws a Panel, which a study's `lmm`, `glmm` or `glm` fits with no formula.

    Examples
    --------
    >>> import workbench as wb
    >>> design = {"id": [1, 1, 1, 2, 2, 2], "arm": [0, 0, 0, 1, 1, 1]}
    >>> values = {"Intercept": 10, "arm": 2, "random.var(Intercept)": 4, "noise.variance": 9}
    >>> _ = wb.formula_dgp("y ~ arm + (1 | id)", design, values, "two_arms", effect="arm")
    >>> panel, truth = wb.simulate("two_arms", m=50, effect=1.5)
    >>> panel.n_subjects, panel.n_obs, truth["arm"]
    (50, 150, 1.5)
    """
    require_choice("family", family, ("gaussian", *DISCRETE_FAMILIES))
    link_name = choose_link(family, link)
    _require_noise_options(family, correlation, time, variance_by)
    variance = None if variance_by is None else strata_formula(variance_by)
    panel = _design_panel(formula, design, variance=variance, time=time)
    _require_supported(panel, family, is_serial=correlation is not None)
    for note in visit_order_notes(panel):
        warn_caller(note)

    sampler: ResponseSampler
    if family == "gaussian":
        strata = () if variance_by is None else with_strata(panel, variance_by)[1]
        of_noise = noise_terms(strata, is_serial=correlation is not None)
        sampler = partial(structured_response, strata=strata)
    else:
        of_noise = (THETA,) if family == "negative_binomial" else ()
        sampler = partial(draw_response, family, link_name)
    all_terms = (*terms("mean", panel.x_names), *factor_terms(panel.factors), *of_noise)
    values = _checked_values(parameters, all_terms)
    dgp = model_as_dgp(panel, sampler, values, effects)
    dgp(np.random.default_rng(0))  # so that an impossible covariance is refused now, and not in a study
    dgp.__name__ = name
    dgp.__doc__ = f"Responses of the {family} family from {formula}."
    return register_dgp(dgp)


def _require_noise_options(
    family: str, correlation: str | None, time: str | None, variance_by: str | None
) -> None:
    require_choice("correlation", correlation, ("ar1", None))
    if family != "gaussian" and (correlation is not None or variance_by is not None):
        raise InputError(f"correlation and variance_by are for a gaussian response, not a {family} one.")
    if (time is None) != (correlation is None):
        raise InputError('Give correlation="ar1" and the column time= together, or neither.')


def _require_supported(panel: Panel, family: str, is_serial: bool) -> None:
    """Refuse the parts of a formula that the family's sampler would pass over."""
    takes_offset = family != "gaussian"
    as_panel(panel, random=None, offset=takes_offset, blocks=True, trials=True, visits=True, factors=True)
    require_trials(panel, family)
    if is_serial and not panel.factors:
        raise InputError("AR(1) noise runs within a group. Add a term such as (1 | id) to the formula.")


def _design_panel(formula: str, design: Any, **options: str | None) -> Panel:
    """The model's columns for every row of the design, with a stand-in for the response."""
    table = as_table(design)
    present = [column_name(label) for label in header(table)]
    subject = NO_SUBJECT if isinstance(formula, str) and "|" not in formula else None
    model = parse_model(formula, lambda: present, subject=subject, **options)
    stand_ins = _response_stand_ins(model, present)
    columns = select(table, [name for name in model.columns if name not in stand_ins])
    filled = columns | {name: np.full(len(table), value) for name, value in stand_ins.items()}
    panel = make_panel(formula, filled, subject=subject, **options)
    if panel.n_dropped:
        assert panel.rows is not None
        first = np.setdiff1d(np.arange(len(table)), panel.rows)[0]
        raise InputError(f"Row {first + 1} of the design has a missing value. Fill it in, or take it out.")
    return panel


def _response_stand_ins(model: ModelFormula, present: list[str]) -> dict[str, float]:
    """A harmless value for each column that only the response reads. The design's trials are kept."""
    of_predictors = {name for predictor in model.predictors for name in predictor.columns}
    columns = [name for name in model.response.columns if name not in {*of_predictors, *model.group_columns}]
    if model.failures is None:
        return dict.fromkeys(columns, 1.0)  # and not 0, which has no logarithm
    if set(columns) <= set(model.failures.columns):
        return dict.fromkeys(columns, 0.0)
    if set(columns) <= set(present):
        return {}
    raise InputError("Give the design a column n of trials, and write the response as cbind(y, n - y).")


def _checked_values(given: Any, wanted: tuple[Term, ...]) -> ParameterValues:
    """A number for each parameter of the model, and for nothing else."""
    keys = [term.key for term in wanted]
    if not hasattr(given, "items"):
        raise InputError(f"parameters must be a dict, with a value for each of: {', '.join(keys)}.")
    given = dict(given.items())
    for key, value in given.items():
        require_choice("parameter", key, keys)
        is_number = isinstance(value, Real) and not isinstance(value, bool)
        if not is_number or not (np.isfinite(float(value)) or key == THETA.key):
            raise InputError(f"The parameter {key} must be a finite number, not {value!r}.")
    missing = [key for key in keys if key not in given]
    if missing:
        raise InputError(f"parameters needs a value for each of these too: {', '.join(map(repr, missing))}.")
    values = {key: float(given[key]) for key in keys}
    require_possible(values)
    return values
