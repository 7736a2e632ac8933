"""Read a study's published values, and find the one that belongs to each row of its summary."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal, InvalidOperation
from functools import cache
from itertools import product
from pathlib import Path
from typing import Any

import pandas as pd

from workbench.errors import InputError
from workbench.settings import defaults
from workbench.study.planning.catalogue import variant
from workbench.study.planning.cells import label
from workbench.study.planning.config import Config, Source
from workbench.study.plugins import supplied

_NAMES = ["method", "parameter", "measure"]
_NUMBERS = ["value", "mcse", "replicates"]
_MOST_NAMED = 4  # values of one column, in a message
Row = dict[Any, Any]


@dataclass(frozen=True)
class Published:
    """The values as text, since their last digit tells the rounding."""

    rows: list[Row]
    keys: list[str]  # the columns that the summary has too
    fixed: dict[str, set[Any]]  # the columns of settings that are not swept, with the study's values
    unused: list[str]  # all other columns but the numbers
    places: dict[tuple[Any, ...], int]  # the row for each DGP and each combination of `keys`

    def of(self, ours: Row) -> Row | None:
        place = self.places.get(_identity(ours, self.keys))
        return None if place is None else self.rows[place]

    def left_out(self, summary: pd.DataFrame) -> str:
        """What the file holds that no verdict takes account of, and why. Empty if there is nothing."""
        matched = [theirs for ours in summary.to_dict("records") if (theirs := self.of(ours))]
        read = [*self.keys, *self.fixed]
        found = {_levels(row, read) for row in matched}
        rest = [row for row in self.rows if _levels(row, read) not in found]
        sentences = []
        if rest:
            sentences.append(f"Published values that match no cell: {len(rest):,} of {len(self.rows):,}.")
            present = {name: set(map(_level, summary[name].unique())) for name in self.keys}
            for name, levels in (present | self.fixed).items():
                if absent := [*dict.fromkeys(row[name] for row in rest if _level(row[name]) not in levels)]:
                    named = ", ".join(each or "(blank)" for each in absent[:_MOST_NAMED])
                    more = ", …" if len(absent) > _MOST_NAMED else "."
                    sentences.append(f"This run has no {name} = {named}{more}")
        if self.unused:
            sentences.append(f"These columns of the published values are not used: {', '.join(self.unused)}.")
        return " ".join(sentences)


def read_published(source: Source, factors: Sequence[str]) -> Published | None:
    """None if the study names no published values, or runs on a stand-in for its data."""
    config = source.config
    if config["published"] is None or config["stand_in"] and config["data"] is None:
        return None
    path = source.folder / config["published"]
    try:  # Given a header, pandas would shift the columns of rows that are too long.
        cells = pd.read_csv(path, header=None, dtype=str, keep_default_na=False, skipinitialspace=True)
    except (OSError, ValueError) as error:
        raise _unreadable(path, error) from None
    cells = cells.fillna("").map(str.strip)
    cells = cells.loc[(cells != "").any(axis=1), (cells != "").any()]
    if cells.empty or cells.iloc[0].duplicated().any():
        raise _unreadable(path, "its first row must give each column a name of its own")
    table = cells.iloc[1:].set_axis(list(cells.iloc[0]), axis=1)
    return tied_to_study(table, config, factors, path)


def tied_to_study(table: pd.DataFrame, config: Config, factors: Sequence[str], path: Path) -> Published:
    """A row applies to the cells that have its values in every column that is a setting, swept or not."""
    dgps = config["sweep"].get("dgp") or dict.fromkeys(row["dgp"] for row in config["scenarios"])
    of_plugin = cache(lambda kind, name: _settings(kind, name, config))
    settings = {
        (dgp, method): of_plugin("method", method) | of_plugin("dgp", dgp)
        for dgp, method in product(dgps, config["methods"])
    }
    compared = [*factors, *_NAMES]
    others = {name for each in settings.values() for name in each} - {*compared, *_NUMBERS}
    table = _respelled(table, [*compared, *_NUMBERS, *sorted(others)])
    rows = _checked_rows(table, path)
    keys = [name for name in compared if name in table]
    fixed = {
        name: {"", *(each.get(name, "") for each in settings.values())}
        for name in sorted(others)
        if name in table
    }
    unused = [name for name in table.columns if name not in {"", *keys, *fixed, *_NUMBERS}]

    places: dict[tuple[Any, ...], int] = {}
    for (dgp, method), own in settings.items():
        wanted = {name: {"", own[name]} for name in fixed if name in own} | {"method": {_level(method)}}
        wanted |= {"dgp": {_level(dgp)}} if "dgp" in keys else {}
        for place, row in enumerate(rows):
            if all(_level(row[name]) in levels for name, levels in wanted.items()):
                first = places.setdefault(_identity(row | {"dgp": dgp}, keys), place)
                if any(rows[first].get(name) != row.get(name) for name in _NUMBERS):
                    raise _ambiguous(path, rows, first, place, keys, unused)
    return Published(rows, keys, fixed, unused, places)


def _settings(kind: str, name: str, config: Config) -> dict[str, Any]:
    """The settings of a DGP, or the options that a method does not sweep, as levels."""
    try:
        plugin, given = variant(kind, name, config[kind])
    except InputError:  # stored results may name one that the study has since lost
        return {}
    usual = defaults(plugin) if kind == "dgp" else defaults(plugin.function, supplied(plugin.function))
    swept = given.get("sweep") if kind == "method" and "sweep" not in usual else None
    return {key: _level(label(value)) for key, value in (usual | given).items() if key not in (swept or ())}


def _respelled(table: pd.DataFrame, known: Sequence[str]) -> pd.DataFrame:
    """With the headers as the summary spells them: `mcse` for `MCSE`, or `method_df` for a swept `df`."""
    absent = [name for name in known if name not in table]
    spelled = {name.removeprefix("method_").casefold(): name for name in absent if name.startswith("method_")}
    spelled |= {name.casefold(): name for name in absent}
    return table.rename(columns=lambda name: name if name in known else spelled.pop(name.casefold(), name))


def _checked_rows(table: pd.DataFrame, path: Path) -> list[Row]:
    if absent := [name for name in (*_NAMES, "value") if name not in table]:
        raise _unreadable(path, f"it has no column {absent[0]}")
    rows = table.to_dict("records")
    for row in rows:
        try:
            mcse, size = float(row.get("mcse") or 0), float(row.get("replicates") or 1)
            if not (Decimal(row["value"]).is_finite() and 0 <= mcse < math.inf and 1 <= size < math.inf):
                raise ValueError
        except (ValueError, InvalidOperation):
            raise _unreadable(path, f"one row has {', '.join(row.values())}") from None
    return rows


def _unreadable(path: Path, cause: object) -> InputError:
    needs = f"the columns {', '.join(_NAMES)} and value, with numbers in value and any mcse or replicates"
    return InputError(f"The published values {path} must be a CSV with {needs}: {cause}")


def _ambiguous(
    path: Path, rows: list[Row], first: int, second: int, keys: list[str], unused: list[str]
) -> InputError:
    one, other = rows[first], rows[second]
    cell = ", ".join(f"{name} = {one[name]}" for name in keys if one[name])
    advice = "Remove one."
    if apart := [name for name in unused if one[name] != other[name]]:
        advice = f"They differ in {apart[0]}, which is not a setting of the study. Rename it, or remove one."
    return InputError(f"{path} has two values for {cell}: {one['value']} and {other['value']}. {advice}")


def _identity(row: Row, keys: Sequence[str]) -> tuple[Any, ...]:
    return _levels(row, ["dgp", *keys])


def _levels(row: Row, names: Sequence[str]) -> tuple[Any, ...]:
    return tuple(_level(row[name]) for name in names)


def _level(value: Any) -> Any:
    if pd.isna(value):  # an option that the method does not sweep
        return ""
    try:
        return float(str(value))
    except ValueError:
        return str(value).casefold()
