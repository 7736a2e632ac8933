"""Monotone dropout at a stated rate, and a way to lay it over any DGP.

Before each visit but the first, a subject who is still in the study leaves with probability

    expit(a + strength * z).

z is 0 (mcar), the last response (mar), or the response that the visit would have given (mnar), in SDs
from the mean of those still in the study. The intercept a is solved at each visit, so that the expected
share of dropouts is exactly the stated one. Under mar it thus depends on observed responses alone.
"""

import inspect
import typing
from collections.abc import Callable
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.optimize import brentq
from scipy.special import expit, logit

from workbench.arrays import Floats, Ints
from workbench.data.panel import Panel, offsets_from_counts
from workbench.dgp.registry import DGPS, Dgp, Truth, register_dgp
from workbench.errors import InputError, require_choice, unknown

Mechanism = Literal["mcar", "mar", "mnar"]
_SETTINGS = {"dropout": float, "mechanism": Mechanism, "strength": float}


def with_dropout(
    dgp: str | Dgp,
    name: str | None = None,
    *,
    dropout: float = 0.2,
    mechanism: Mechanism = "mcar",
    strength: float = 1.0,
    subject: str = "id",
    time: str | None = None,
    response: str = "y",
) -> Dgp:
    """Register, and return, a DGP that draws from another and then lets subjects drop out.

    The new DGP has the old one's settings and truth, and three more settings that a study can sweep:
    `dropout`, `mechanism` and `strength`. Everyone attends the first visit, and nobody returns. A Panel
    loses the rows of missed visits. A table keeps them, with a missing response.

    Parameters
    ----------
    dgp : str or function
        A DGP that returns a Panel or a long pandas table, or its registered name.
    name : str, optional
        The new DGP's name. The default is the old name followed by `_with_dropout`.
    dropout : float
        The expected share of subjects who leave before their last visit, among those with two or more.
    mechanism : {"mcar", "mar", "mnar"}
        Leaving depends on nothing, on the last observed response, or on the response that is missed.
    strength : float
        The log odds ratio of leaving, for one SD of that response. Above 0, high responses leave more.
    subject : str
        A table's column of subjects, or which of a Panel's several grouping factors drops out.
    time : str, optional
        The column that orders the visits. The default is the order of the rows.
    response : str
        A table's column of responses.

    Returns
    -------
    function
        The new DGP.

    Examples
    --------
    >>> import workbench as wb
    >>> _ = wb.with_dropout("lmm_normal", "leaky", mechanism="mar")
    >>> panel, truth = wb.simulate("leaky", m=20_000, n_i=4, dropout=0.3)
    >>> print(f"{(panel.counts < 4).mean():.1f}")
    0.3
    """
    complete = DGPS[dgp] if isinstance(dgp, str) else dgp
    if not callable(complete):
        raise InputError(f"with_dropout takes a DGP or its name, not a {type(dgp).__name__}.")
    require_dropout(dropout, mechanism, strength)
    old_name = dgp if isinstance(dgp, str) else getattr(complete, "__name__", "dgp")
    taken = [setting for setting in _SETTINGS if setting in inspect.signature(complete).parameters]
    if taken:
        raise InputError(f"{old_name} already has a setting {taken[0]!r}. Use that one, or rename it.")
    defaults = {"dropout": float(dropout), "mechanism": mechanism, "strength": float(strength)}

    def incomplete(rng: np.random.Generator, **settings: Any) -> tuple[Any, Truth]:
        leaving: dict[str, Any] = {key: settings.pop(key, value) for key, value in defaults.items()}
        data, truth = complete(rng, **settings)
        if isinstance(data, Panel):
            return _panel_with_dropout(rng, data, subject, time, leaving), truth
        if isinstance(data, pd.DataFrame):
            return _table_with_dropout(rng, data, subject, time, response, leaving), truth
        raise InputError(
            f"Dropout needs a Panel or a pandas table, but {old_name} returns a {type(data).__name__}."
        )

    _copy_signature(incomplete, complete, defaults)
    incomplete.__name__ = name or f"{old_name}_with_dropout"
    incomplete.__module__ = "__main__"  # the user's own, so it may be redefined
    about = (inspect.getdoc(complete) or "").partition("\n\n")[0]
    incomplete.__doc__ = f"{about} Subjects drop out.".strip()
    return register_dgp(incomplete)


def visits_attended(
    rng: np.random.Generator, y: Floats, offsets: Ints, dropout: float, mechanism: Mechanism, strength: float
) -> Ints:
    """(m,) how many visits each subject attends. `y` holds all responses, by subject and then time."""
    require_dropout(dropout, mechanism, strength)
    planned = np.diff(offsets)
    attended = planned.copy()
    if dropout == 0:
        return attended
    if not (planned > 1).any():
        raise InputError(
            "Nobody can drop out, since no subject has a second visit. Give a row for each visit."
        )
    hazard = _constant_hazard(planned[planned > 1] - 1, dropout)
    for visit in range(1, planned.max()):
        at_risk = np.flatnonzero(attended > visit)
        if not len(at_risk):
            break
        chance: float | Floats = hazard
        if mechanism != "mcar":
            deciding_visit = visit - 1 if mechanism == "mar" else visit
            cause = y[offsets[at_risk] + deciding_visit]
            log_odds = strength * (cause - cause.mean()) / (cause.std() or 1)
            # Weighting by the chance to complete keeps the rate exact where the numbers of visits differ.
            weights = (1 - hazard) ** (planned[at_risk] - visit - 1)
            chance = _chances_with_mean(hazard, log_odds, weights)
        leaves = rng.random(len(at_risk)) < chance
        attended[at_risk[leaves]] = visit
    return attended


def attendance_shares(visits: int, dropout: float) -> Floats:
    """(visits,) the expected shares of subjects who attend 1, 2, ... or all of their `visits`."""
    still_in = (1 - dropout) ** np.linspace(0, 1, visits)
    return -np.diff(still_in, append=0)


def require_dropout(dropout: float, mechanism: str, strength: float) -> None:
    if not isinstance(dropout, Real) or not 0 <= dropout < 1:
        raise InputError(f"dropout is a share of at least 0 and below 1, such as 0.3, not {dropout!r}.")
    require_choice("mechanism", mechanism, typing.get_args(Mechanism))
    if not isinstance(strength, Real) or not np.isfinite(strength):
        raise InputError(f"strength must be a finite number, not {strength!r}.")


def _constant_hazard(occasions: Ints, dropout: float) -> float:
    """The probability of leaving at a visit that gives this dropout, if subjects have so many occasions."""
    distinct, n_subjects = np.unique(occasions, return_counts=True)

    def excess_dropout(hazard: float) -> float:
        return float(1 - (1 - hazard) ** distinct @ n_subjects / len(occasions) - dropout)

    return brentq(excess_dropout, 0, 1, xtol=1e-15)


def _chances_with_mean(hazard: float, log_odds: Floats, weights: Floats) -> Floats:
    """Probabilities with these log odds ratios, whose weighted mean is `hazard`."""
    centre = logit(hazard)
    radius = np.abs(log_odds).max() + 1
    total = hazard * weights.sum()
    intercept = brentq(lambda a: expit(a + log_odds) @ weights - total, centre - radius, centre + radius)
    return expit(intercept + log_odds)


def _observed(
    rng: np.random.Generator, y: Floats, offsets: Ints, leaving: dict[str, Any]
) -> NDArray[np.bool_]:
    """(N,) whether each row is observed."""
    ends = offsets[:-1] + visits_attended(rng, y, offsets, **leaving)
    return np.arange(len(y)) < np.repeat(ends, np.diff(offsets))


def _panel_with_dropout(
    rng: np.random.Generator, panel: Panel, subject: str, time: str | None, leaving: dict[str, Any]
) -> Panel:
    subjects = _subjects_of_panel(panel, subject)
    rows = np.lexsort((_times_of_panel(panel, time), subjects))
    observed = _observed(rng, panel.y[rows], offsets_from_counts(np.bincount(subjects)), leaving)
    return panel.at_rows(np.sort(rows[observed]))


def _subjects_of_panel(panel: Panel, subject: str) -> Ints:
    """(N,) whose visit each row is. Of several grouping factors, `subject` says which one's levels leave."""
    if not panel.several_factors:
        return panel.subject_index
    # The factor that lme4 calls pupil:school is that of the pupils.
    by_name = {factor.name.partition(":")[0]: factor for factor in panel.several_factors}
    by_name |= {factor.name: factor for factor in panel.several_factors}
    if subject not in by_name:
        raise InputError(f"Say who drops out: give with_dropout subject= one of {', '.join(by_name)}.")
    return by_name[subject].codes


def _times_of_panel(panel: Panel, time: str | None) -> Floats:
    """(N,) what orders a subject's visits. A Panel with a time of its own is already in that order."""
    if time is not None:
        columns = panel.to_frame()
        if time in columns:
            return columns[time].to_numpy()
        if panel.time is None:
            raise unknown("column of the Panel for time=", time, columns.columns)
    return np.arange(panel.n_obs, dtype=float)


def _table_with_dropout(
    rng: np.random.Generator,
    table: pd.DataFrame,
    subject: str,
    time: str | None,
    response: str,
    leaving: dict[str, Any],
) -> pd.DataFrame:
    """The table with no response after dropout. A row that already has none does not count as a visit."""
    _require_columns(table, subject, time, response)
    y = table[response].to_numpy(float, copy=True, na_value=np.nan)
    rows = np.flatnonzero(~np.isnan(y))
    subjects = pd.factorize(table[subject].iloc[rows])[0]
    times = rows if time is None else pd.factorize(table[time].iloc[rows], sort=True)[0]
    rows = rows[np.lexsort((times, subjects))]
    observed = _observed(rng, y[rows], offsets_from_counts(np.bincount(subjects)), leaving)
    y[rows[~observed]] = np.nan
    return table.assign(**{response: y})


def _require_columns(table: pd.DataFrame, subject: str, time: str | None, response: str) -> None:
    for option, column in {"subject": subject, "time": time, "response": response}.items():
        if column is None:
            continue
        if column not in table:
            columns = ", ".join(map(str, table.columns))
            raise InputError(
                f"The table has no column {column!r}. Give with_dropout {option}= one of: {columns}."
            )
        if option != "response" and table[column].isna().any():
            raise InputError(f"{column} has missing values, so the visits cannot be put in order.")
    if not pd.api.types.is_numeric_dtype(table[response]):
        raise InputError(f"Dropout needs a numeric response, but {response} is not. Code it as numbers.")
    if time is not None and pd.api.types.is_string_dtype(table[time].dtype):
        raise InputError(f"{time} holds text, which has no order in time. Make it a number or a Categorical.")


def _copy_signature(new: Any, old: Callable[..., Any], added: dict[str, Any]) -> None:
    """Give `new` the signature of `old` and the `added` settings, since a study checks settings by it."""
    Parameter = inspect.Parameter
    extra = [Parameter(name, Parameter.KEYWORD_ONLY, default=value) for name, value in added.items()]
    parameters = [*inspect.signature(old).parameters.values(), *extra]
    new.__signature__ = inspect.Signature(sorted(parameters, key=lambda parameter: parameter.kind))
    try:
        new.__annotations__ = typing.get_type_hints(old) | _SETTINGS
    except (NameError, TypeError):
        new.__annotations__ = dict(_SETTINGS)
