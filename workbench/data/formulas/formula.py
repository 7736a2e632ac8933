"""From a formula and a table to a Panel: `make_panel` for users, and `as_panel` for estimators.

`as_panel` also refuses the parts of a formula that an estimator cannot use, so that none is ignored.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from workbench.data.checks import (
    require_full_ranks,
    require_levels,
    require_usable_factors,
    require_varying_response,
)
from workbench.data.files.cells import column_name
from workbench.data.formulas.design import Design
from workbench.data.formulas.model_formula import parse_model
from workbench.data.formulas.user_tables import as_table, header
from workbench.data.grouping import several_factors_error
from workbench.data.panel import Panel
from workbench.errors import InputError

_NEEDS_EFFECTS = "This model needs random effects. Add a term such as (1 | id) to the formula, or use glm."


def make_panel(
    formula: str,
    data: Any,
    *,
    variance: str | None = None,
    subject: str | None = None,
    time: str | None = None,
    weights: str | None = None,
    sampling_weights: str | None = None,
) -> Panel:
    """The Panel for a formula such as `y ~ x + (1 + t | id)`.

    A row that lacks any column of the model is dropped and counted. Subjects are numbered by first
    appearance. Making the Panel once saves time when several estimators fit the same columns.

    Parameters
    ----------
    formula
        The response, the mean, and any random effects.
    data
        A pandas, Polars or Arrow table, or a file's path.
    variance
        The formula of the log within-subject variance, such as `~ w`.
    subject
        The subject column, for a formula with no random effects.
    time
        The column of visit times.
    weights
        A column that says how many times each subject counts.
    sampling_weights
        A column of each row's weight in a survey or for missing data, which `gee` and `glm` can use.

    Returns
    -------
    Panel
        The model's columns, sorted by subject and then by time.

    Examples
    --------
    >>> import workbench as wb
    >>> wb.make_panel("Reaction ~ Days + (1 | Subject)", wb.example("sleepstudy"))
    Panel(18 subjects, 180 rows, x=['Intercept', 'Days'], z=['Intercept'])
    """

    def column_names() -> list[str]:
        nonlocal data
        data = as_table(data)  # otherwise a file is read only once the formula is known to be good
        return [column_name(label) for label in header(data)]

    columns = {"subject": subject, "time": time, "weights": weights, "sampling_weights": sampling_weights}
    model = parse_model(formula, column_names, variance=variance, **columns)
    design = Design(model)
    panel = design.panel(data)
    require_levels(panel)
    try:
        require_full_ranks(panel)
    except InputError:  # empty cells are looked for only now, so that other models pay nothing
        reduced = design.drop_empty_cells(panel)
        if reduced is None:
            raise
        require_full_ranks(reduced)
        return reduced
    return panel


def as_panel(
    formula: str | Panel,
    data: Any = None,
    *,
    variance: str | None = None,
    subject: str | None = None,
    time: str | None = None,
    weights: str | None = None,
    sampling_weights: str | None = None,
    random: bool | None = True,
    offset: bool = False,
    blocks: bool = False,
    trials: bool = False,
    visits: bool = False,
    factors: bool = False,
    sampled: bool = False,
) -> Panel:
    """The Panel that an estimator fits: made from a formula and a table, or given in place of the formula.

    `random` says whether the model has random effects, and is None if they are optional. The other flags
    say whether it can use `offset()`, uncorrelated effects, `cbind()`, a time that is a factor, several
    grouping factors, and sampling weights.
    A ready Panel keeps its own columns, and its ranks are not checked again; if it has no `w`,
    `variance="~ 1"` gives it a constant one.
    """
    columns = {"subject": subject, "time": time, "weights": weights, "sampling_weights": sampling_weights}
    if isinstance(formula, Panel):
        panel = _ready_panel(formula, variance, data=data, **columns)
    else:
        names_no_subject = subject is None and isinstance(formula, str) and "|" not in formula
        if names_no_subject and random is not None:
            raise InputError(_NEEDS_EFFECTS if random else "Name the subject column, as in subject='id'.")
        panel = make_panel(formula, data, variance=variance, **columns)
        if panel.z_names and random is False:
            raise InputError("This model has no random effects. Drop the (... | id) term and give subject=.")
        require_varying_response(panel)

    if panel.several_factors:
        if not factors:
            raise several_factors_error([factor.name for factor in panel.several_factors])
        require_usable_factors(panel)
    elif random and not panel.z_names:
        raise InputError(_NEEDS_EFFECTS)
    if panel.linear_offset is not None and not offset:
        raise InputError(
            "This model takes no offset(). Subtract it from the response, as in I(y - known) ~ x."
        )
    if len(panel.z_blocks) > 1 and not blocks:
        raise InputError(
            "This model does not support uncorrelated random effects (|| or several terms). "
            "Write one term, as in (1 + t | id)."
        )
    if panel.trials is not None and not trials:
        raise InputError("This model does not support cbind(successes, failures). gee, glm and glmm do.")
    if panel.sampling_weights is not None and not sampled:
        raise InputError("This model does not support sampling_weights. gee and glm do.")
    if panel.visits and not visits:
        raise InputError(
            f"This model needs a time that is a number or a date, not a label such as {panel.visits[0]!r}. "
            "Recode the time column."
        )
    return panel


def _ready_panel(panel: Panel, variance: str | None, **table_options: Any) -> Panel:
    """A Panel that the user made. Options that name a table or its columns come too late for it."""
    constant_variance = isinstance(variance, str) and variance.replace(" ", "") == "~1"
    if not constant_variance:
        table_options["variance"] = variance
    for option, value in table_options.items():
        if value is not None:
            raise InputError(f"A Panel already holds its columns. Give {option}= to make_panel instead.")
    if constant_variance and not panel.w_names:
        panel = replace(panel, w=np.ones((panel.n_obs, 1)))
    require_levels(panel)
    return panel
