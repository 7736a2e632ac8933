"""GEE with inverse-probability weights for dropout at random (Robins, Rotnitzky and Zhao 1995).

A logistic model gives each subject's chance of staying for the next visit, from what was known at this one.
A row's weight is one over the chance of having stayed until then. The working correlation is independence,
because any other would mix rows of different weights.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import orth

from workbench.arrays import Floats, Ints
from workbench.data.checks import require_distinct_times
from workbench.data.formulas.design import Design
from workbench.data.formulas.model_formula import parse_model
from workbench.data.formulas.user_tables import header
from workbench.data.panel import Panel
from workbench.errors import InputError
from workbench.estimators.common.error_options import ErrorsName, MarginalDfChoice
from workbench.estimators.common.families import FAMILIES, FamilyName, LinkName, per_trial
from workbench.estimators.common.fit import Fit
from workbench.estimators.gee.estimator import gee
from workbench.estimators.glm.solve import Problem, fisher_scoring
from workbench.study.methods.adapters import as_table, panel_of
from workbench.study.methods.gee import default_family
from workbench.study.plugins import register_method


@register_method
def weighted_gee(
    data: Any,
    formula: str | None = None,
    subject: str | None = None,
    time: str | None = None,
    staying: str | None = None,
    family: FamilyName | None = None,
    link: LinkName | None = None,
    errors: ErrorsName = "sandwich",
    df: MarginalDfChoice = None,
) -> Fit:
    """GEE for dropout at random, with weights from a logistic model of staying.

    That model has an intercept for each visit, and the terms of `staying`, such as `~ y + arm`, at the last
    visit seen. By default those are the response and all the terms of the mean.
    """
    panel = panel_of(data, formula, subject=subject, time=time)
    if staying is None:
        predictors = np.column_stack([per_trial(panel), panel.x])
    else:
        predictors = _predictors(staying, data, panel)
    weighted = replace(panel, sampling_weights=dropout_weights(panel, predictors))
    return gee(weighted, family=family or default_family(panel), link=link, errors=errors, df=df)


def dropout_weights(panel: Panel, predictors: Floats) -> Floats:
    """(N,) one over each row's chance of being seen. `predictors` (N, k) are known at their row's visit."""
    visits = _visit_numbers(panel)
    stays = np.ones(panel.n_obs, bool)
    stays[panel.offsets[1:] - 1] = False
    # The chance is 1 where nobody leaves. After the last visit, nobody stays.
    some_leave = np.bincount(visits, ~stays) > 0
    some_leave[-1] = False
    at_risk = some_leave[visits]
    log_chances = np.zeros(panel.n_obs)
    if at_risk.any():
        intercepts = visits[at_risk, None] == np.flatnonzero(some_leave)
        log_chances[at_risk] = np.log(_fitted_chances(stays[at_risk], intercepts, predictors[at_risk]))
    before = np.cumsum(log_chances) - log_chances
    return np.exp(np.repeat(before[panel.offsets[:-1]], panel.counts) - before)


def _fitted_chances(stays: NDArray[np.bool], intercepts: NDArray[np.bool], predictors: Floats) -> Floats:
    """By logistic regression. Under separation they are at their limits, which serve as well."""
    centred = predictors - predictors[0]
    sizes = np.abs(centred).max(axis=0)
    columns = np.column_stack([intercepts, centred[:, sizes > 0] / sizes[sizes > 0]])
    design = orth(columns, rcond=1e-9) * np.sqrt(len(stays))
    problem = Problem(design, stays.astype(float), np.ones(len(stays)), 0.0, "logit")
    return fisher_scoring(problem, FAMILIES["binomial"], np.zeros(design.shape[1])).point.means


def _visit_numbers(panel: Panel) -> Ints:
    """(N,) from 0. Each subject must have the visits from the first on, with no gap."""
    require_distinct_times(panel)
    assert panel.time is not None
    times, visits = np.unique(panel.time, return_inverse=True)
    expected = np.arange(panel.n_obs) - np.repeat(panel.offsets[:-1], panel.counts)
    after_gap = visits != expected
    if after_gap.any():
        row = after_gap.argmax()
        raise InputError(
            f"weighted_gee needs visits that all subjects share, and dropout with no return, but subject "
            f"{panel.subjects[panel.subject_index[row]]} lacks the time {times[expected[row]]:g} and has a "
            "later one. Leave out the rows after a gap, or use mmrm."
        )
    return visits


def _predictors(staying: str, data: Any, panel: Panel) -> Floats:
    """(N, k) the columns of the formula `staying`, at the rows of `panel`."""
    if panel.design is None or not staying.lstrip().startswith("~") or "|" in staying:
        raise InputError('The option staying is a formula such as "~ y + arm", and needs the option formula.')
    table = as_table(data)
    model = parse_model(f"`(stays)` {staying}", lambda: header(table), subject=panel.design.model.subject)
    columns = Design(model).panel(table, response=False)
    by_table_row = np.full((len(table), columns.x.shape[1]), np.nan)
    by_table_row[columns.rows] = columns.x
    predictors = by_table_row[panel.rows]
    if np.isnan(predictors).any():
        raise InputError(
            f"A term of staying={staying!r} is missing in a row that has a response. Fill it in."
        )
    return predictors
