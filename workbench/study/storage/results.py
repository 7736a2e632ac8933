"""A finished study, read back from its folder."""

import json
import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import yaml

from workbench.errors import InputError, require_choice
from workbench.locations import bundled
from workbench.study.planning.validation import listed
from workbench.study.storage.store import read_shards, require_known_format, unpack

_NUMBERS = {"value": float, "mcse": float, "published": float, "z": float, "n_used": int, "n_failed": int}
_ROUNDING = 1e-11  # a smaller difference between two methods is the arithmetic's


class MissingReplicates(InputError):
    """The folder has a summary, but not the rows behind it."""


@dataclass(frozen=True, eq=False, repr=False)
class Results:
    """The tables of a study, as DataFrames. Those of single replicates load on first use."""

    folder: Path
    config: dict[str, Any]
    provenance: dict[str, Any]
    summary: pd.DataFrame
    comparison: pd.DataFrame

    @property
    def factors(self) -> list[str]:
        return list(self.provenance["factors"])

    @property
    def fits(self) -> pd.DataFrame:
        return self._replicates[0]

    @property
    def estimates(self) -> pd.DataFrame:
        """Of the fits that succeeded, under the names that the config gives its estimands."""
        return self._replicates[1]

    @property
    def scores(self) -> pd.DataFrame:
        return self._replicates[2]

    @cached_property
    def _replicates(self) -> list[pd.DataFrame]:
        units = self.provenance["units"]
        counts = {unit["key"]: unit["replicates"] for unit in units}
        fits, estimates, scores = unpack(read_shards(self.folder, counts), counts)
        if len(fits) < sum(counts.values()):
            raise MissingReplicates(
                f"{self.folder} lacks some or all of its replicates. Run the study again."
            )
        names = {key: name for name, key in (self.config["estimands"] or {}).items()}
        estimates = estimates[estimates["status"] == "ok"].replace({"parameter": names})
        labels = pd.DataFrame(
            [{**unit["cell"], "method": unit["method"], "key": unit["key"]} for unit in units]
        )
        frames = (
            fits.drop(columns="worker_seconds"),
            estimates.drop(columns="status"),
            scores.drop(columns="status"),
        )
        return [labels.merge(frame, on="key").drop(columns="key") for frame in frames]

    def select(self, measure: str | Sequence[str], **where: Any) -> pd.DataFrame:
        """The summary's rows for a measure. Each of `where` is a column's value, or a list of them."""
        return _where(self.summary, measure=measure, **where)

    def pivot(
        self,
        measure: str | Sequence[str],
        rows: str | Sequence[str],
        columns: str | Sequence[str],
        digits: int | None = 3,
        scale: float = 1,
        published: bool = False,
        **where: Any,
    ) -> pd.DataFrame:
        """A table of cells `value (mcse)`, times `scale`, with `[published value]` if asked.

        `digits` are decimal places; None gives each cell as many as its Monte Carlo SE warrants. Failed
        fits are counted in a last column, as are the replicates where rows differ in them.
        """
        down, across = ([each] if isinstance(each, str) else list(each) for each in (rows, columns))
        chosen = self.select(measure, **where)
        for name in down + across:
            require_choice("column of the summary", name, chosen.columns)
        if chosen.duplicated(down + across).any():
            free = [
                name
                for name in [*self.factors, "method", "parameter", "measure"]
                if name not in down + across
            ]
            loose = ", ".join(name for name in free if chosen[name].nunique() > 1)
            raise InputError(f"Several results fall in one cell of the table. Lay out or fix: {loose}.")
        keys = [*self.factors, "method", "parameter", "measure"]
        theirs = {
            tuple(row[key] for key in keys): row["published"] for row in self.comparison.to_dict("records")
        }
        table: dict[tuple[Any, ...], dict[str, Any]] = {}
        units: dict[tuple[Any, ...], dict[tuple[Any, ...], tuple[int, int]]] = {}
        planned = {
            (*unit["cell"].values(), unit["method"]): unit["replicates"] for unit in self.provenance["units"]
        }
        for row in chosen.to_dict("records"):
            place, identity = tuple(row[name] for name in down), tuple(row[key] for key in keys)
            heading = ", ".join(_heading(name, row[name]) for name in across if row[name] != "") or "value"
            other = theirs.get(identity, math.nan) if published else math.nan
            cell = _cell(scale * row["value"], abs(scale) * row["mcse"], scale * other, digits)
            table.setdefault(place, dict(zip(down, place, strict=True)))[heading] = cell
            units.setdefault(place, {})[identity[:-2]] = planned.get(identity[:-2], 0), row["n_failed"]
        frame = pd.DataFrame(table.values(), columns=None if table else down).fillna("")
        sizes = [sorted({n for n, _ in each.values()}) for each in units.values()]
        if any(each != [self.config["replicates"]] for each in sizes):
            frame["replicates"] = ["–".join(map(str, sorted({each[0], each[-1]}))) for each in sizes]
        if any(failed := [sum(n for _, n in each.values()) for each in units.values()]):
            frame["failed fits"] = failed
        return frame

    def __repr__(self) -> str:
        return f"Results of {self.config['name']} in {self.folder}: {len(self.summary)} summary rows"


def load_results(folder: str | os.PathLike[str]) -> Results:
    """Open the folder that a study wrote."""
    path = Path(folder)
    provenance = read_provenance(path)
    if "units" not in provenance:
        raise InputError(f"The run in {path} has not finished. Run the same command again, and it resumes.")
    try:
        config = yaml.safe_load((path / "config.yaml").read_text(encoding="utf-8"))
        tables = [_read_csv(path / f"{name}.csv", provenance) for name in ("summary", "comparison")]
    except (OSError, ValueError, yaml.YAMLError) as error:
        raise InputError(f"{path} is damaged ({error}). Run the study again to rewrite it.") from None
    return Results(path, config, provenance, *tables)


def read_provenance(folder: Path) -> dict[str, Any]:
    path = folder / "provenance.json"
    try:
        provenance = json.loads(path.read_text(encoding="utf-8"))
        version = provenance["format_version"]
    except (OSError, ValueError, KeyError, TypeError):
        raise InputError(
            f"{folder} is not a study's result folder: it has no readable {path.name}."
        ) from None
    require_known_format(version, path)
    return provenance


def study_folder(results: Results) -> Path:
    """Where the code of the study is, or was."""
    relative = results.provenance["study_folder"]
    return bundled("experiments") if relative is None else (results.folder / relative).resolve()


def _read_csv(path: Path, provenance: dict[str, Any]) -> pd.DataFrame:
    frame = pd.read_csv(path, dtype=str, keep_default_na=False)
    for name, column in frame.items():
        if name in _NUMBERS:  # by Python's own parser, which returns each float to its last bit
            frame[name] = np.array([text or "nan" for text in column], dtype=_NUMBERS[name])
        else:  # text that a spreadsheet would take for a formula was written behind an apostrophe
            frame[name] = column.str.replace(r"^'(?=[=+\-@\t\r])", "", regex=True)
    for name in provenance["factors"]:
        levels = {str(unit["cell"][name]): unit["cell"][name] for unit in provenance["units"]}
        levels |= {str(float(each)): each for each in levels.values() if type(each) is int}
        frame[name] = pd.Series(
            [levels.get(each, each) for each in frame[name]], dtype=object
        ).infer_objects()
    return frame


def _where(frame: pd.DataFrame, **where: Any) -> pd.DataFrame:
    for name, values in where.items():
        require_choice("column of the summary", name, frame.columns)
        frame = frame[frame[name].isin(list(values) if isinstance(values, tuple) else listed(values))]
    return frame


def _heading(name: str, value: Any) -> str:
    return value if isinstance(value, str) and name != "n_i" else f"{name} = {value}"


def _cell(value: float, mcse: float, published: float, digits: int | None) -> str:
    if math.isnan(value):
        return "–"
    if digits is None:  # two significant digits of the error, or three of the value
        size = mcse * 10 if mcse > 0 else abs(value)
        digits = max(2 - math.floor(math.log10(size)), 0) if _ROUNDING < size < math.inf else 0
    text = f"{value:z.{digits}f}" + ("" if math.isnan(mcse) else f" ({mcse:.{digits}f})")
    return text + ("" if math.isnan(published) else f" [{published:z.{digits}f}]")
