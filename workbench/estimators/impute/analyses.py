"""Run a user's analysis on completed tables, and read what it returns."""

from collections.abc import Callable, Iterable, Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from workbench.arrays import Floats
from workbench.data.terms import Term, terms
from workbench.errors import InputError
from workbench.estimators.common.fit import Fit
from workbench.wording import shortened

Analysis = Callable[[pd.DataFrame], Any]

_FORMS = (
    "Return a Fit, a table with the columns estimate and se, or a dict from each name to (estimate, se) or "
    "to wb.Estimate(estimate, se, df=)."
)
_MAX_NAMED = 4


class Answers(NamedTuple):
    """What an analysis gave for each of B tables."""

    terms: tuple[Term, ...]
    estimates: Floats  # (B, k)
    covariance: Floats  # (k, k) the mean of the B, NaN where there is none
    df: Floats  # (k,) the fewest of the B
    n_unconverged: int
    notes: tuple[str, ...]  # those of the first


def run_analysis(analysis: Analysis, tables: Iterable[pd.DataFrame], like: Answers | None = None) -> Answers:
    """Every table must give the same parameters, which are also those of `like`."""
    if not callable(analysis):
        raise InputError(f"pool takes a function of one completed table, not a {type(analysis).__name__}.")
    answers = [_read(analysis(table)) for table in tables]
    first = like or answers[0]
    for answer in answers:
        if answer.terms != first.terms:
            names = [shortened((term.key for term in one.terms), _MAX_NAMED) for one in (first, answer)]
            raise InputError(
                f"The analysis must give the same parameters for every table, but gave {names[0]} for one "
                f"and {names[1]} for another."
            )
    return Answers(
        terms=first.terms,
        estimates=np.concatenate([answer.estimates for answer in answers]),
        covariance=np.mean([answer.covariance for answer in answers], axis=0),
        df=np.min([answer.df for answer in answers], axis=0),
        n_unconverged=sum(answer.n_unconverged for answer in answers),
        notes=first.notes,
    )


def _read(returned: Any) -> Answers:
    if isinstance(returned, Fit):
        df = np.full(len(returned.terms), np.inf) if returned.df is None else returned.df
        n_unconverged = int(not returned.converged)
        notes = (*returned.notes, *_dropped_row_notes(returned))
        return Answers(returned.terms, returned.estimate[None], returned.covariance, df, n_unconverged, notes)
    entries = _entries(returned)
    estimate, se, df = np.array([_numbers(name, entry) for name, entry in entries.items()]).T
    covariance = np.full((len(se), len(se)), np.nan)
    np.fill_diagonal(covariance, se**2)
    return Answers(terms("mean", map(str, entries)), estimate[None], covariance, df, 0, ())


def _dropped_row_notes(fit: Fit) -> list[str]:
    if not fit.n_dropped:
        return []
    return [
        f"The analysis dropped {fit.n_dropped:,} of a completed table's rows for missing values, so it may "
        "ignore the imputation. Only the response is imputed: derive other columns inside the function."
    ]


def _entries(returned: Any) -> Mapping[Any, Any]:
    """What was returned for each parameter, by its name."""
    if isinstance(returned, pd.DataFrame):
        if "estimate" not in returned or returned.empty:
            raise InputError(f"The analysis returned a table with no estimate. {_FORMS}")
        names = _row_names(returned)
        if len(set(names)) < len(names):
            raise InputError("The analysis returned a table whose rows do not have different names.")
        return dict(zip(names, returned.to_dict("records"), strict=True))
    if isinstance(returned, Mapping | pd.Series) and len(returned) and "estimate" not in returned:
        return dict(returned.items())
    return {"estimate": returned}


def _row_names(table: pd.DataFrame) -> list[str]:
    """From the columns before `estimate`, as in a table of marginal means, or else from the index."""
    labels = table.iloc[:, : list(table.columns).index("estimate")]
    if labels.empty:
        return [str(label) for label in table.index]
    return [", ".join(f"{name}={value}" for name, value in row.items()) for row in labels.to_dict("records")]


def _numbers(name: object, entry: Any) -> tuple[float, float, float]:
    """One parameter's estimate, standard error and degrees of freedom."""
    fields: list[Any]
    if isinstance(entry, Mapping | pd.Series):
        fields = [entry.get(field) for field in ("estimate", "se", "df")]
    elif hasattr(entry, "estimate"):
        fields = [getattr(entry, field, None) for field in ("estimate", "se", "df")]
    elif type(entry) in (tuple, list) and len(entry) == 2:  # a test's named tuple holds no estimate
        fields = [*entry, None]
    else:
        fields = [entry, None, None]
    estimate, se, df = fields
    if estimate is None or not all(field is None or isinstance(field, Real) for field in fields):
        raise InputError(f"The analysis returned a {type(entry).__name__} for {name}. {_FORMS}")
    if not np.isfinite(estimate):
        raise InputError(f"The analysis returned {estimate} for {name}. Check the columns that it reads.")
    return estimate, np.nan if se is None else se, np.inf if pd.isna(df) else df


def require_errors(answers: Answers) -> None:
    if not answers.n_unconverged and np.isnan(answers.covariance.diagonal()).all():
        raise InputError(f"Rubin's rules need the standard errors of the analysis. {_FORMS}")
