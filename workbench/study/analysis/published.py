"""Read a study's CSV file of published values, and find the one that belongs to each row of its summary.

A published row applies to the cells that have its value in every column that names a setting, whether the
study sweeps that setting or holds it fixed. Values are matched as *levels*: 10 equals 10.0, and case is
ignored.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal, InvalidOperation
from pathlib import Path
from typing import Any

import pandas as pd

from workbench.errors import InputError
from workbench.settings import defaults
from workbench.study.planning.catalogue import variant
from workbench.study.planning.config import StudySource
from workbench.study.planning.design import label
from workbench.study.plugins import supplied

_NAME_COLUMNS = ["method", "parameter", "measure"]
_NUMBER_COLUMNS = ["value", "mcse", "replicates"]
_MAX_LEVELS_NAMED = 4  # of one column, in a message

SummaryRow = dict[Any, Any]
PublishedRow = dict[Any, Any]  # all text, since a value's last digit tells its rounding


@dataclass(frozen=True)
class PublishedValues:
    """The rows of the file, and how its columns relate to the study."""

    rows: list[PublishedRow]
    keys: list[str]  # the columns that the summary has too
    fixed: dict[str, set[Any]]  # the columns of settings that are not swept, with the study's levels
    unused: list[str]  # all other columns but the numbers
    by_cell: dict[tuple[Any, ...], PublishedRow]  # by the levels of the DGP and of `keys`
    at_any_scale: dict[str, set[Any]]  # the methods and swept levels of the study as it was written

    def row_for(self, ours: SummaryRow) -> PublishedRow | None:
        return self.by_cell.get(_cell_levels(ours, self.keys))

    def left_out(self, summary: pd.DataFrame) -> str:
        """What the file holds that no verdict takes account of, and why. Empty if there is nothing.

        A row for a cell that only another scale runs, or that an override leaves out, is no mistake.
        """
        in_this_run = {name: set(map(_level, summary[name].unique())) for name in self.keys} | self.fixed
        unmatched = [
            row for row in self._unmatched_rows(summary) if not self._runs_elsewhere(row, in_this_run)
        ]
        sentences = []
        if unmatched:
            sentences.append(
                f"Published values that match no cell: {len(unmatched):,} of {len(self.rows):,}."
            )
            sentences += self._absent_levels(unmatched, in_this_run)
        if self.unused:
            sentences.append(f"These columns of the published values are not used: {', '.join(self.unused)}.")
        return " ".join(sentences)

    def _unmatched_rows(self, summary: pd.DataFrame) -> list[PublishedRow]:
        columns = [*self.keys, *self.fixed]
        matched_rows = filter(None, map(self.row_for, summary.to_dict("records")))
        matched = {_levels(row, columns) for row in matched_rows}
        return [row for row in self.rows if _levels(row, columns) not in matched]

    def _runs_elsewhere(self, row: PublishedRow, in_this_run: dict[str, set[Any]]) -> bool:
        absent = [name for name, levels in in_this_run.items() if _level(row[name]) not in levels]
        return bool(absent) and all(_level(row[name]) in self.at_any_scale.get(name, ()) for name in absent)

    def _absent_levels(self, unmatched: list[PublishedRow], in_this_run: dict[str, set[Any]]) -> list[str]:
        """A sentence for each column in which these rows have a level that the study lacks."""
        sentences = []
        for name, levels in in_this_run.items():
            absent = list(dict.fromkeys(row[name] for row in unmatched if _level(row[name]) not in levels))
            if absent:
                named = ", ".join(text or "(blank)" for text in absent[:_MAX_LEVELS_NAMED])
                ending = ", …" if len(absent) > _MAX_LEVELS_NAMED else "."
                sentences.append(f"This run has no {name} = {named}{ending}")
        return sentences


def read_published(source: StudySource, factors: Sequence[str]) -> PublishedValues | None:
    """None if the study names no published values, or runs on simulated data in place of its real file."""
    config = source.config
    lacks_its_data = config["stand_in"] and config["data"] is None
    if config["published"] is None or lacks_its_data:
        return None
    path = source.folder / config["published"]
    return match_to_study(_read_as_text(path), source, factors, path)


def _read_as_text(path: Path) -> pd.DataFrame:
    from workbench.data.files.text_cells import read_text_cells  # slow to import

    try:
        rows = read_text_cells(path, pad=True)
    except InputError as error:
        raise _unreadable(path, error) from None
    if not rows:
        raise _unreadable(path, "it has no rows")
    return pd.DataFrame(rows)


def match_to_study(
    table: pd.DataFrame, source: StudySource, factors: Sequence[str], path: Path
) -> PublishedValues:
    """Sort out the table's columns, and find its row for each cell. `path` is only for messages."""
    settings = _settings_by_dgp_and_method(source)
    summary_columns = [*factors, *_NAME_COLUMNS]
    setting_names = {name for levels in settings.values() for name in levels}
    unswept = sorted(setting_names - {*summary_columns, *_NUMBER_COLUMNS})
    table = _with_our_headers(table, [*summary_columns, *_NUMBER_COLUMNS, *unswept])
    rows = _checked_rows(table, path)

    keys = [name for name in summary_columns if name in table]
    fixed = {}
    for name in unswept:
        if name in table:
            fixed[name] = {"", *(levels.get(name, "") for levels in settings.values())}  # a blank fits any
    unused = [name for name in table.columns if name not in {"", *keys, *fixed, *_NUMBER_COLUMNS}]

    by_cell: dict[tuple[Any, ...], PublishedRow] = {}
    for (dgp, method), levels in settings.items():
        allowed = {name: {"", levels[name]} for name in fixed if name in levels}
        allowed["method"] = {_level(method)}
        if "dgp" in keys:
            allowed["dgp"] = {_level(dgp)}
        for row in rows:
            if all(_level(row[name]) in allowed[name] for name in allowed):
                first = by_cell.setdefault(_cell_levels(row | {"dgp": dgp}, keys), row)
                if any(first.get(name) != row.get(name) for name in _NUMBER_COLUMNS):
                    raise _ambiguous(path, first, row, keys, unused)
    return PublishedValues(rows, keys, fixed, unused, by_cell, _levels_at_any_scale(source))


def _levels_at_any_scale(source: StudySource) -> dict[str, set[Any]]:
    levels: dict[str, set[Any]] = {}
    for version in source.versions:
        for name, values in {**version["sweep"], "method": version["methods"]}.items():
            levels.setdefault(name, set()).update(_level(label(value)) for value in values)
    return levels


def _settings_by_dgp_and_method(source: StudySource) -> dict[tuple[str, str], dict[str, Any]]:
    config = source.config
    dgps = config["sweep"].get("dgp") or dict.fromkeys(scenario["dgp"] for scenario in config["scenarios"])
    of_methods = {method: _settings("method", method, source) for method in config["methods"]}
    settings = {}
    for dgp in dgps:
        of_dgp = _settings("dgp", dgp, source)
        for method, of_method in of_methods.items():
            settings[dgp, method] = of_method | of_dgp
    return settings


def _settings(kind: str, name: str, source: StudySource) -> dict[str, Any]:
    """The settings of a DGP, or the options that a method does not sweep, as levels."""
    try:
        plugin, given = variant(kind, name, source.config[kind], source.passed)
    except InputError:  # stored results may name one that the study has since lost
        return {}
    swept: Any = ()
    if kind == "dgp":
        usual = defaults(plugin)
    else:
        usual = defaults(plugin.function, supplied(plugin.function))
        if "sweep" not in usual:  # or else it is an ordinary option of this method
            swept = given.get("sweep") or ()
    return {key: _level(label(value)) for key, value in (usual | given).items() if key not in swept}


def _with_our_headers(table: pd.DataFrame, known: Sequence[str]) -> pd.DataFrame:
    """With the headers as the summary spells them: `mcse` for `MCSE`, or `method_df` for a swept `df`."""
    absent = [name for name in known if name not in table]
    options = [name for name in absent if name.startswith("method_")]
    spellings = {name.removeprefix("method_").casefold(): name for name in options}
    spellings |= {name.casefold(): name for name in absent}
    # `pop`, so that two columns never get the same name.
    return table.rename(columns=lambda name: name if name in known else spellings.pop(name.casefold(), name))


def _checked_rows(table: pd.DataFrame, path: Path) -> list[PublishedRow]:
    for name in (*_NAME_COLUMNS, "value"):
        if name not in table:
            raise _unreadable(path, f"it has no column {name}")
    rows = table.to_dict("records")
    for row in rows:
        if not _has_valid_numbers(row):
            raise _unreadable(path, f"one row has {', '.join(row.values())}")
    return rows


def _has_valid_numbers(row: PublishedRow) -> bool:
    try:
        value = Decimal(row["value"])
        mcse = float(row.get("mcse") or 0)
        replicates = float(row.get("replicates") or 1)
    except (ValueError, InvalidOperation):
        return False
    return value.is_finite() and 0 <= mcse < math.inf and 1 <= replicates < math.inf


def _unreadable(path: Path, cause: object) -> InputError:
    return InputError(
        f"The published values {path} must be a CSV with the columns {', '.join(_NAME_COLUMNS)} and value, "
        f"with numbers in value and any mcse or replicates: {cause}"
    )


def _ambiguous(
    path: Path, first: PublishedRow, second: PublishedRow, keys: list[str], unused: list[str]
) -> InputError:
    """The error for two rows that give one cell different numbers."""
    cell = ", ".join(f"{name} = {first[name]}" for name in keys if first[name])
    apart = [name for name in unused if first[name] != second[name]]
    advice = "Remove one."
    if apart:
        advice = f"They differ in {apart[0]}, which is not a setting of the study. Rename it, or remove one."
    return InputError(f"{path} has two values for {cell}: {first['value']} and {second['value']}. {advice}")


def _cell_levels(row: SummaryRow | PublishedRow, keys: Sequence[str]) -> tuple[Any, ...]:
    return _levels(row, ["dgp", *keys])


def _levels(row: SummaryRow | PublishedRow, names: Sequence[str]) -> tuple[Any, ...]:
    return tuple(_level(row[name]) for name in names)


def _level(value: Any) -> Any:
    """A value in the form in which it is matched: a float, text in lower case, or blank."""
    if pd.isna(value):  # an option that the method does not sweep
        return ""
    try:
        return float(str(value))
    except ValueError:
        return str(value).casefold()
