"""From a formula and a table to a Panel."""

from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from workbench.data.checks import require_full_ranks, require_subjects, require_varying_response
from workbench.data.formulas.columns import as_table, header
from workbench.data.formulas.design import Design
from workbench.data.formulas.expressions import column_name
from workbench.data.formulas.syntax import parse_model
from workbench.data.panel import Panel
from workbench.errors import InputError

_NEEDS_EFFECTS = "This model needs random effects. Add a term such as (1 | id) to the formula."


def make_panel(
    formula: str,
    data: Any,
    *,
    variance: str | None = None,
    subject: str | None = None,
    time: str | None = None,
    weights: str | None = None,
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
    table = cache(lambda: as_table(data))  # a file is read only once the formula is known to be good
    options = {"variance": variance, "subject": subject, "time": time, "weights": weights}
    model = parse_model(formula, lambda: [column_name(label) for label in header(table())], **options)
    panel = Design(model).panel(table())
    require_subjects(panel, 2, "a longitudinal model")
    require_full_ranks(panel)
    return panel


def as_panel(
    formula: str | Panel,
    data: Any = None,
    *,
    variance: str | None = None,
    subject: str | None = None,
    time: str | None = None,
    weights: str | None = None,
    random: bool | None = True,
    offset: bool = False,
    blocks: bool = False,
    trials: bool = False,
    visits: bool = False,
) -> Panel:
    """An estimator's first line: its Panel, from a formula and a table or as it was handed in.

    `random` says whether the model has random effects, and is None if they are optional. The other flags
    say whether it can use `offset()`, uncorrelated effects, `cbind()` and a time that is a factor.
    A ready Panel keeps its own columns, and its ranks are not checked again; if it has no `w`,
    `variance="~ 1"` gives it a constant one.
    """
    if isinstance(formula, Panel):
        panel = formula
        constant = isinstance(variance, str) and variance.replace(" ", "") == "~1"
        given = {"data": data, "subject": subject, "time": time, "weights": weights}
        for option, value in {**given, "variance": None if constant else variance}.items():
            if value is not None:
                raise InputError(f"A Panel already holds its columns. Give {option}= to make_panel instead.")
        if constant and not panel.w_names:
            panel = replace(panel, w=np.ones((panel.n_obs, 1)))
        require_subjects(panel, 2, "a longitudinal model")
    else:
        if subject is None and random is not None and isinstance(formula, str) and "|" not in formula:
            raise InputError(_NEEDS_EFFECTS if random else "Name the subject column, as in subject='id'.")
        panel = make_panel(formula, data, variance=variance, subject=subject, time=time, weights=weights)
        if panel.z_names and random is False:
            raise InputError("This model has no random effects. Drop the (... | id) term and give subject=.")
        require_varying_response(panel)
    if random and not panel.z_names:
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
        raise InputError("This model does not support cbind(successes, failures). gee and glmm do.")
    if panel.visits and not visits:
        raise InputError(
            f"This model needs a time that is a number or a date, not a label such as {panel.visits[0]!r}. "
            "Recode the time column."
        )
    return panel
