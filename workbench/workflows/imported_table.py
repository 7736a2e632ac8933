"""Read a table of replicates that other software made, and turn it into the rows of a study.

Each column that matters has a *role*, such as estimate, se or method. `standardise_table` finds those columns
and checks them. `split_into_cells` then makes a `Row` for each method and replicate in each cell.
"""

import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from workbench.arrays import as_typed
from workbench.errors import InputError, unknown
from workbench.study.planning.design import TAKEN_COLUMNS
from workbench.study.records import ESTIMATE_COLUMNS, Estimate, ReadingRules, Row, with_interval_and_test
from workbench.wording import shortened

_ESTIMATE_ROLES = ("estimate", "se", "df", "lower", "upper", "p_value")  # the fields of an Estimate
_LIMIT_ROLES = ("lower", "upper")
_LABEL_ROLES = ("method", "replicate", "parameter")
_ESTIMATE_POSITION = ESTIMATE_COLUMNS.index("estimate")
_FLAG_WORDS = dict.fromkeys(("true", "t", "yes", "y"), 1) | dict.fromkeys(("false", "f", "no", "n"), 0)
_MAX_NAMES_LISTED = 20
_MAX_FACTOR_LEVELS = 20  # a column with more is hardly a factor of the design

_Numbers = tuple[float, ...]  # the ESTIMATE_COLUMNS of one parameter of one fit


class ImportedCell(NamedTuple):
    factors: dict[str, Any]
    rows: dict[str, list[Row]]  # by method, with replicates numbered from 1
    labels: dict[str, list[Any]]  # by method, the table's own name for each replicate


class StandardTable(NamedTuple):
    frame: pd.DataFrame
    unused: list[str]  # the table's columns that have no role
    cautions: list[str]


def standardise_table(table: pd.DataFrame, named: Mapping[str, Any], by: Sequence[str]) -> StandardTable:
    """The table's columns under the names of their roles, checked, and then the columns `by`.

    `named` has the column that the user named for each role, or None. For truth it may hold numbers instead.
    """
    if table.empty:
        raise InputError("The table has no rows.")
    index_has_columns = any(table.index.names) and not any(name in table for name in table.index.names)
    table = table.reset_index(drop=not index_has_columns)
    column_of, cautions = _columns_by_role(table, named, by)
    guessed = {
        role: column
        for role, column in column_of.items()
        if named[role] is None and column not in (None, role)
    }
    try:
        standard = _standardise(table, named, column_of, by)
    except InputError as refusal:
        try:
            standard = _with_guesses_that_fit(table, named, column_of, by, guessed)
        except InputError:
            raise refusal from None
    return standard._replace(cautions=[*cautions, *standard.cautions])


def _with_guesses_that_fit(
    table: pd.DataFrame,
    named: Mapping[str, Any],
    column_of: Mapping[str, Any],
    by: Sequence[str],
    guessed: Mapping[str, Any],
) -> StandardTable:
    """A column such as `Parameter` may only look like a role. If it cannot play it, it is left out."""
    optional = [role for role in guessed if role != "estimate"]
    limits = [role for role in optional if role in _LIMIT_ROLES]
    candidates = [[role] for role in optional if role not in limits] + ([limits] if limits else [])
    candidates.sort(key=lambda roles: roles == ["replicate"])  # it is unique only within the other labels
    accepted = {**column_of, **dict.fromkeys(optional)}
    standard = _standardise(table, named, accepted, by)
    cautions = []
    for roles in candidates:
        trial = accepted | {role: guessed[role] for role in roles}
        try:
            standard = _standardise(table, named, trial, by)
            accepted = trial
        except InputError as problem:
            cautions += [f"The column {guessed[role]} is not used as {role}. {problem}" for role in roles]
    return standard._replace(cautions=[*cautions, *standard.cautions])


def _standardise(
    table: pd.DataFrame, named: Mapping[str, Any], column_of: Mapping[str, Any], by: Sequence[str]
) -> StandardTable:
    column_of = dict(column_of)
    _require_both_limits(named, column_of)
    cautions = []
    for role in ("df", "p_value"):  # such as a printed "<0.001"; the other measures can do without these
        column = column_of[role]
        is_other_spelling = named[role] is None and column not in (None, role)
        if is_other_spelling and _is_text(_column(table, role, column)).any():
            cautions.append(f"The column {column} holds text, so it is not used as {role}.")
            column_of[role] = None
    is_empty = table.isna().all(axis=1)
    has_labels = bool(by) or any(column_of[role] is not None for role in _LABEL_ROLES)
    if has_labels and is_empty.any():  # without labels, an empty row is a failed fit like any other
        cautions.append(
            f"Empty rows belong to no fit, and are left out: {is_empty.sum():,} of {len(table):,}."
        )
        table = table[~is_empty].reset_index(drop=True)
    frame = _read_roles(table, column_of)
    for name in by:
        if name in TAKEN_COLUMNS or name in frame or name == "converged":
            raise InputError(
                f"The results have their own column {name!r}, so it cannot be in by=. Rename it."
            )
        frame[name] = _as_levels(_column(table, "by", name))
    if "replicate" in frame:
        _require_unique(frame, [*by, *_LABEL_ROLES], column_of)
    if "converged" in frame and not frame["converged"].dropna().isin([0, 1]).all():
        cautions.append(
            f"The column {column_of['converged']} holds more than 0 and 1. Only 0 counts as a failure."
        )
    used = [*by, *(column for column in column_of.values() if isinstance(column, str | int))]
    unused = table.loc[:, [name not in used for name in table.columns]]
    return StandardTable(
        frame, list(map(str, unused.columns)), [*cautions, *_pooled_columns(unused, frame, by)]
    )


def _pooled_columns(unused: pd.DataFrame, frame: pd.DataFrame, by: Sequence[str]) -> Iterator[str]:
    """A caution for the columns without a role that split a method's rows into a few groups."""
    units = [frame[name] for name in (*by, "method", "parameter")]
    names = []
    for name, column in unused.items():
        texts = column.astype(str)
        splits_a_unit = texts.groupby(units).nunique().max() > 1
        if splits_a_unit and texts.nunique() <= min(_MAX_FACTOR_LEVELS, len(texts) / 2):
            names.append(name)
    if names:
        yield (
            f"Rows that differ in {shortened(names, _MAX_NAMES_LISTED)} are pooled. If such a column "
            "tells cells, methods or failed fits apart, name it with by=, method= or converged=."
        )


def _columns_by_role(
    table: pd.DataFrame, named: Mapping[str, Any], by: Sequence[str]
) -> tuple[dict[str, Any], list[str]]:
    """A role that was not named goes to the column of its own name, unless that column has another use."""
    in_use = [*by, *(column for column in named.values() if isinstance(column, str))]
    column_of = dict(named)
    cautions = []
    for role in (role for role, column in named.items() if column is None):
        spellings = _columns_called(role, [name for name in table.columns if name not in in_use])
        if len(spellings) == 1:
            column_of[role] = spellings[0]
        elif spellings:
            cautions.append(
                f"The table has the columns {_listed(spellings)}, so none is used as {role}. "
                f"Name the right one with {role}=."
            )
    return column_of, cautions


def _require_both_limits(named: Mapping[str, Any], column_of: Mapping[str, Any]) -> None:
    no_limit_was_named = named["lower"] is None and named["upper"] is None
    found_one_limit = (column_of["lower"] is None) != (column_of["upper"] is None)
    if no_limit_was_named and found_one_limit:
        has, lacks = ("lower", "upper") if column_of["lower"] else ("upper", "lower")
        column = column_of[has]
        raise InputError(
            f"The table has a column {column!r} but none called {lacks!r}. Name the other limit with "
            f"{lacks}=, or give {has}={column!r} if the intervals are one-sided."
        )


def _columns_called(role: str, names: list[Any]) -> list[Any]:
    """The columns of a role's name, in any case and with any punctuation: `Method`, `SE`, `p.value`."""
    if role in names:
        return [role]
    return [name for name in names if re.sub(r"[\W_]", "", str(name)).casefold() == role.replace("_", "")]


def _read_roles(table: pd.DataFrame, column_of: Mapping[str, Any]) -> pd.DataFrame:
    """A column for each role that has one, and always for method and parameter."""
    columns = {}
    for role, name in column_of.items():
        is_true_value = role == "truth" and not isinstance(name, str)
        if name is not None and not is_true_value:
            values = _column(table, role, name)
            if role == "converged" and not _is_numeric(values):
                values = values.astype(object).map(lambda flag: _FLAG_WORDS.get(str(flag).casefold(), flag))
            columns[role] = _as_levels(values) if role in _LABEL_ROLES else _as_numbers(values)
    if "estimate" not in columns and "p_value" not in columns:
        raise InputError(
            f"Name the column of estimates with estimate=. The table has {_listed(table.columns)}."
        )
    frame = pd.DataFrame(columns)
    default_names = {"method": "imported", "parameter": str(column_of["estimate"] or "test")}
    for role, default in default_names.items():
        frame[role] = frame[role].map(str) if role in frame else default
    if column_of["truth"] is not None and "truth" not in frame:
        frame["truth"] = _true_values(column_of["truth"], frame["parameter"])
    return frame


def _column(table: pd.DataFrame, role: str, name: Any) -> pd.Series:
    if not isinstance(name, str | int):
        raise InputError(f"{role}= must name a column, not {name!r}.")
    if name not in table:
        raise unknown(f"column for {role}=", name, table.columns)
    if list(table).count(name) > 1:
        raise InputError(f"The table has two columns called {name!r}. Rename one.")
    return table[name]


def _is_numeric(column: pd.Series) -> bool:
    return column.dtype.kind in "biuf"


def _numbers_or_nan(column: pd.Series) -> pd.Series:
    return column if _is_numeric(column) else pd.to_numeric(column.astype(object), errors="coerce")


def _is_text(column: pd.Series) -> pd.Series:
    return _numbers_or_nan(column).isna() & column.notna()


def _as_numbers(column: pd.Series) -> pd.Series:
    is_not_a_number = _is_text(column)
    if is_not_a_number.any():
        row = int(np.argmax(is_not_a_number))
        raise InputError(
            f"The column {column.name!r} must hold numbers, but row {row + 1} has {column[row]!r}."
        )
    return pd.Series(_numbers_or_nan(column).to_numpy(float, na_value=np.nan))


def _as_levels(column: pd.Series) -> pd.Series:
    """As plain numbers or text. Stata and SAS store whole numbers as floats, some in single precision."""
    if column.isna().any():
        row = np.argmax(column.isna())
        raise InputError(f"The column {column.name!r} is blank in row {row + 1}. Fill it in.")
    values = pd.Series(column.tolist())
    if not _is_numeric(values):
        return values.map(str)
    if values.dtype.kind != "f":
        return values
    if ((values % 1 == 0) & (values.abs() < 2**63)).all():
        return values.astype(int)
    levels, codes = np.unique(values, return_inverse=True)
    return pd.Series(as_typed(levels)[codes])


def _true_values(truth: Any, parameters: pd.Series) -> pd.Series:
    """Each row's true value, from one number or from a number for each parameter."""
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


def _require_unique(frame: pd.DataFrame, labels: list[str], column_of: Mapping[str, Any]) -> None:
    is_repeat = frame.duplicated(labels)
    if not is_repeat.any():
        return
    later = int(np.argmax(is_repeat))
    earlier = int(np.argmax((frame[labels] == frame.loc[later, labels]).all(axis=1)))
    their_names = {label: column_of.get(label, label) for label in labels}
    values = ", ".join(f"{name} = {frame.at[later, label]}" for label, name in their_names.items() if name)
    raise InputError(
        f"A replicate is duplicated: rows {earlier + 1} and {later + 1} both have {values}. Remove one, "
        "or name the column that tells them apart in by=, method= or parameter=."
    )


def _listed(names: Iterable[Any]) -> str:
    return ", ".join(map(str, list(names)[:_MAX_NAMES_LISTED]))


def split_into_cells(
    frame: pd.DataFrame, by: Sequence[str], rules: ReadingRules, paired: bool
) -> Iterator[ImportedCell]:
    """Each cell of a standardised table. `paired` says that methods will be compared by replicate."""
    if paired and "replicate" not in frame:
        raise InputError(
            "Paired differences need the column that numbers the data sets. Name it with replicate=."
        )
    frame = frame.assign(_numbers=_with_intervals_and_tests(frame, by, rules))
    if "converged" in frame:  # a method that has no flag at all has no use for one
        frame["_has_flags"] = frame["converged"].notna().groupby(frame["method"]).transform("any")
    if "replicate" in frame:
        fits = frame.drop_duplicates([*by, "method", "replicate"])
        share_replicates = bool(fits.duplicated([*by, "replicate"]).any())
    else:
        frame["replicate"] = frame.groupby([*by, "method", "parameter"]).cumcount() + 1
        share_replicates = False
    if paired and not share_replicates and frame["method"].nunique() > 1:
        raise InputError(
            "No two methods have a replicate in common, so they cannot be paired. Check replicate=."
        )
    methods = list(frame["method"].unique())
    for cell in _cell_frames(frame, by):
        yield _imported_cell(cell, by, methods, share_replicates)


def _cell_frames(frame: pd.DataFrame, by: Sequence[str]) -> list[pd.DataFrame]:
    if not by:
        return [frame]
    ordered = frame.sort_values(list(by), key=_sort_key, kind="stable")
    return [cell for _, cell in ordered.groupby(list(by), sort=False)]


def _sort_key(column: pd.Series) -> Any:
    """Numbers ascend, and text keeps the table's order."""
    if _is_numeric(column):
        return column
    codes, _ = pd.factorize(column)
    return pd.Series(codes, column.index)


def _imported_cell(
    cell: pd.DataFrame, by: Sequence[str], methods: list[str], share_replicates: bool
) -> ImportedCell:
    """If the methods share their replicates, one that a method lacks counts as its failure."""
    rows = {}
    labels = {}
    for method in methods:
        own = cell[cell["method"] == method]
        if own.empty:
            continue
        attempted = cell["replicate"] if share_replicates else own["replicate"]
        labels[method] = list(attempted.drop_duplicates().sort_values(key=_sort_key))
        rows[method] = list(_rows_of_method(own, method, labels[method]))
    factors = {name: cell[name].head(1).tolist()[0] for name in by}  # as Python's own types, for JSON
    return ImportedCell(factors, rows, labels)


def _with_intervals_and_tests(
    frame: pd.DataFrame, by: Sequence[str], rules: ReadingRules
) -> list[_Numbers | None]:
    """Each row's ESTIMATE_COLUMNS, or None if it has no estimate."""
    roles = [role for role in _ESTIMATE_ROLES if role in frame and role not in by]
    # A column that is blank for the whole of a method is not that method's; a single blank is a failure.
    method_has_role = frame[roles].notna().groupby([frame["method"], frame["parameter"]]).transform("any")
    rows = frame[roles].astype(object).where(method_has_role.astype(bool), None).to_numpy().tolist()
    truths = frame["truth"].tolist() if "truth" in frame else [math.nan] * len(frame)
    found: list[_Numbers | None] = []
    for parameter, truth, row in zip(frame["parameter"], truths, rows, strict=True):
        given = {role: value for role, value in zip(roles, row, strict=True) if value is not None}
        main_value = given.get("estimate", given.get("p_value", math.nan))
        if math.isnan(main_value):
            found.append(None)
            continue
        try:
            found.append((truth, *with_interval_and_test(parameter, Estimate(**given), rules)))
        except InputError as error:
            raise InputError(f"Row {len(found) + 1} of the table: {error}") from None
    return found


def _not_converged(own: pd.DataFrame) -> dict[Any, str]:
    """The replicates that a flag fails, each with the reason. One flag serves all the rows of a fit."""
    if "converged" not in own:
        return {}
    flags = own.groupby("replicate")["converged"].min()
    blank = flags.index[flags.isna()] if own["_has_flags"].any() else []
    reasons = dict.fromkeys(blank, "The table leaves blank whether it converged.")
    return reasons | dict.fromkeys(flags.index[flags == 0], "The table says that it did not converge.")


def _rows_of_method(own: pd.DataFrame, method: str, labels: Sequence[Any]) -> Iterator[Row]:
    """A Row for each of the replicates `labels`, from one method's part of one cell."""
    by_replicate: dict[Any, dict[str, _Numbers]] = {}
    for label, parameter, numbers in zip(own["replicate"], own["parameter"], own["_numbers"], strict=True):
        estimates = by_replicate.setdefault(label, {})
        if numbers:
            estimates[parameter] = numbers
    not_converged = _not_converged(own)
    for number, label in enumerate(labels, 1):
        estimates = by_replicate.get(label, {})
        if label in not_converged:
            yield Row(number, method, "not_converged", not_converged[label])
        elif label not in by_replicate:
            yield Row(number, method, "missing", "The table has no row for it.")
        elif not estimates:
            yield Row(number, method, "missing", "The table has no estimate for it.")
        elif any(math.isinf(numbers[_ESTIMATE_POSITION]) for numbers in estimates.values()):
            yield Row(number, method, "missing", "Its estimate is infinite.")
        else:
            table = np.array(list(estimates.values()))
            yield Row(number, method, "ok", parameters=tuple(estimates), estimates=table)
