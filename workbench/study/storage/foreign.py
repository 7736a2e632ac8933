"""A table of replicates that other software made, as the rows of a study."""

import math
from collections.abc import Iterator, Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from workbench.arrays import as_typed
from workbench.errors import InputError, unknown
from workbench.study.planning.cells import TAKEN
from workbench.study.running.estimates import ESTIMATE_COLUMNS, Estimate, Reading, completed
from workbench.study.running.replicate import Row

NUMBERS = ("estimate", "se", "df", "lower", "upper", "p_value")
_LABELS = ("method", "replicate", "parameter")


class ForeignCell(NamedTuple):
    factors: dict[str, Any]
    rows: dict[str, list[Row]]  # by method, with replicates numbered from 1
    labels: dict[str, list[Any]]  # by method, the table's own name for each replicate


def tidy_table(table: pd.DataFrame, named: Mapping[str, Any], by: Sequence[str]) -> pd.DataFrame:
    """The table's columns under the names of their roles, checked, and then the columns `by`.

    A role that `named` leaves as None is played by the column of its own name, if there is one.
    """
    if table.empty:
        raise InputError("The table has no rows.")
    has_labels = any(table.index.names) and not any(name in table for name in table.index.names)
    table = table.reset_index(drop=not has_labels)
    spoken_for = [*by, *(each for each in named.values() if isinstance(each, str))]
    is_asked = named["lower"] is not None or named["upper"] is not None
    named = {
        role: role if column is None and role in table and role not in spoken_for else column
        for role, column in named.items()
    }
    if not is_asked and (named["lower"] is None) != (named["upper"] is None):
        has, lacks = ("lower", "upper") if named["lower"] else ("upper", "lower")
        raise InputError(
            f"The table has a column {has!r} but none called {lacks!r}. Name the other limit with {lacks}=, "
            f"or give {has}={has!r} if the intervals are one-sided."
        )
    columns = {}
    for role, column in named.items():
        if column is not None and (role != "truth" or isinstance(column, str)):
            values = _column(table, role, column)
            columns[role] = _levels(values) if role in _LABELS else _numbers(values)
    if columns.keys().isdisjoint({"estimate", "p_value"}):
        raise InputError(
            f"Name the column of estimates with estimate=. The table has {_listed(table.columns)}."
        )
    frame = pd.DataFrame(columns)
    frame["method"] = frame["method"].map(str) if "method" in frame else "imported"
    frame["parameter"] = (
        frame["parameter"].map(str) if "parameter" in frame else str(named["estimate"] or "test")
    )
    if named["truth"] is not None and "truth" not in frame:
        frame["truth"] = _true_values(named["truth"], frame["parameter"])
    for name in by:
        if name in TAKEN or name in frame or name == "converged":
            raise InputError(
                f"The results have their own column {name!r}, so it cannot be in by=. Rename it."
            )
        frame[name] = _levels(_column(table, "by", name))
    if "replicate" in frame:
        _require_unique(frame, [*by, *_LABELS], named)
    return frame


def cells_of(frame: pd.DataFrame, by: Sequence[str], reading: Reading, paired: bool) -> Iterator[ForeignCell]:
    """Each cell's rows. A replicate that another method has, and this one lacks, is a failure."""
    if paired and "replicate" not in frame:
        raise InputError(
            "Paired differences need the column that numbers the data sets. Name it with replicate=."
        )
    frame = frame.assign(_read=_estimates(frame, by, reading))
    if "replicate" not in frame:
        frame["replicate"] = frame.groupby([*by, "method", "parameter"]).cumcount() + 1
        shared = False
    else:
        shared = frame.drop_duplicates([*by, "method", "replicate"]).duplicated([*by, "replicate"]).any()
    if paired and not shared and frame["method"].nunique() > 1:
        raise InputError(
            "No two methods have a replicate in common, so they cannot be paired. Check replicate=."
        )
    methods = list(frame["method"].unique())
    ordered = frame.sort_values(list(by), key=_order, kind="stable") if by else frame
    for _, cell in ordered.groupby(list(by), sort=False) if by else [((), ordered)]:
        rows, labels = {}, {}
        for method in filter(set(cell["method"]).__contains__, methods):
            own = cell[cell["method"] == method]
            ids = (cell if shared else own)["replicate"].drop_duplicates()
            labels[method] = list(ids.sort_values(key=_order))
            rows[method] = list(_rows(own, method, labels[method]))
        yield ForeignCell({name: cell[name].iloc[:1].tolist()[0] for name in by}, rows, labels)


def _estimates(frame: pd.DataFrame, by: Sequence[str], reading: Reading) -> list[tuple[float, ...] | None]:
    """Each row's ESTIMATE_COLUMNS, or None if it has no estimate."""
    roles = [role for role in NUMBERS if role in frame and role not in by]
    # A column that is blank for the whole of a method is not that method's; a single blank is a failure.
    is_given = frame[roles].notna().groupby([frame["method"], frame["parameter"]]).transform("any")
    truths = frame["truth"].tolist() if "truth" in frame else [math.nan] * len(frame)
    values = frame[roles].astype(object).where(is_given.astype(bool), None).to_numpy().tolist()
    found: list[tuple[float, ...] | None] = []
    for number, (name, truth, row) in enumerate(zip(frame["parameter"], truths, values, strict=True), 1):
        given = {role: value for role, value in zip(roles, row, strict=True) if value is not None}
        if math.isnan(given.get("estimate", given.get("p_value", math.nan))):
            found.append(None)
            continue
        try:
            found.append((truth, *completed(name, Estimate(**given), reading)))
        except InputError as error:
            raise InputError(f"Row {number} of the table: {error}") from None
    return found


def _rows(own: pd.DataFrame, method: str, labels: Sequence[Any]) -> Iterator[Row]:
    found: dict[Any, dict[str, Any]] = {}
    for label, parameter, numbers in zip(own["replicate"], own["parameter"], own["_read"], strict=True):
        found.setdefault(label, {}).update({parameter: numbers} if numbers else {})
    stalled = set(own.loc[own["converged"] == 0, "replicate"]) if "converged" in own else set()
    for number, label in enumerate(labels, 1):
        entries = found.get(label, {})
        if label in stalled:
            yield Row(number, method, "not_converged", "The table says that it did not converge.")
        elif not entries:
            yield Row(
                number,
                method,
                "missing",
                f"The table has no {'estimate' if label in found else 'row'} for it.",
            )
        elif any(math.isinf(each[ESTIMATE_COLUMNS.index("estimate")]) for each in entries.values()):
            yield Row(number, method, "missing", "Its estimate is infinite.")
        else:
            yield Row(
                number, method, "ok", parameters=tuple(entries), estimates=np.array([*entries.values()])
            )


def _column(table: pd.DataFrame, role: str, name: Any) -> pd.Series:
    if not isinstance(name, str | int):
        raise InputError(f"{role}= must name a column, not {name!r}.")
    if name not in table:
        raise unknown(f"column for {role}=", name, table.columns)
    if list(table).count(name) > 1:
        raise InputError(f"The table has two columns called {name!r}. Rename one.")
    return table[name]


def _numbers(column: pd.Series) -> pd.Series:
    numbers = (
        pd.to_numeric(column.astype(object), errors="coerce") if column.dtype.kind not in "biuf" else column
    )
    if (bad := numbers.isna() & column.notna()).any():
        row = int(np.argmax(bad))
        raise InputError(
            f"The column {column.name!r} must hold numbers, but row {row + 1} has {column[row]!r}."
        )
    return pd.Series(numbers.to_numpy(float, na_value=np.nan))


def _levels(column: pd.Series) -> pd.Series:
    """As plain numbers or text. Stata and SAS store whole numbers as floats, some in single precision."""
    if column.isna().any():
        raise InputError(
            f"The column {column.name!r} is blank in row {np.argmax(column.isna()) + 1}. Fill it in."
        )
    values = pd.Series(column.tolist())
    if values.dtype.kind != "f":
        return values if values.dtype.kind in "biu" else values.map(str)
    if ((values % 1 == 0) & (values.abs() < 2**63)).all():
        return values.astype(int)
    levels, places = np.unique(values, return_inverse=True)
    return pd.Series(as_typed(levels)[places])


def _order(column: pd.Series) -> Any:
    """Numbers ascend, and text keeps the table's order."""
    return column if column.dtype.kind in "biuf" else pd.Series(pd.factorize(column)[0], column.index)


def _true_values(truth: Any, parameters: pd.Series) -> pd.Series:
    names = list(parameters.unique())
    if not isinstance(truth, Mapping):
        if len(names) > 1:
            raise InputError(f"One true value cannot serve {_listed(names)}. Give truth= a column or a dict.")
        truth = {names[0]: truth}
    for name, value in truth.items():
        if str(name) not in names:
            raise unknown("parameter in truth=", name, names)
        if not isinstance(value, Real) or not math.isfinite(value):
            raise InputError(f"truth must be a number or the name of a column, not {value!r}.")
    return parameters.map({str(name): value for name, value in truth.items()}).astype(float)


def _require_unique(frame: pd.DataFrame, labels: list[str], named: Mapping[str, Any]) -> None:
    if (again := frame.duplicated(labels)).any():
        later = int(np.argmax(again))
        earlier = int(np.argmax((frame[labels] == frame.loc[later, labels]).all(axis=1)))
        shown = {name: named.get(name, name) for name in labels}
        place = ", ".join(f"{column} = {frame.at[later, name]}" for name, column in shown.items() if column)
        raise InputError(
            f"A replicate is duplicated: rows {earlier + 1} and {later + 1} both have {place}. Remove one, "
            "or name the column that tells them apart in by=, method= or parameter=."
        )


def _listed(names: Any) -> str:
    return ", ".join(map(str, list(names)[:20]))
