"""A finished study, read back from its folder."""

import json
import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import yaml

from workbench.display.pivot import pivot
from workbench.errors import InputError, require_choice
from workbench.locations import bundled
from workbench.study.analysis import denominators
from workbench.study.analysis.comparison import COUNTS
from workbench.study.analysis.summary import DIFFERENCE
from workbench.study.planning.validation import listed
from workbench.study.storage.store import read_shards, require_known_format, unpack

LABELS_FILE = Path("replicates", "labels.json")  # an imported table's own names for its replicates
_NUMBERS = {
    **dict.fromkeys(("value", "mcse", "nominal", "published", "z", *COUNTS), float),
    **dict.fromkeys(("n_used", "n_failed", "n_attempted", "n_warned"), int),
}


class MissingReplicates(InputError):
    """The folder has a summary, but not the rows behind it."""


@dataclass(frozen=True, eq=False, repr=False)
class Results:
    """The tables of a study, as DataFrames. Those of single replicates load on first use.

    Attributes
    ----------
    summary : DataFrame
        The factors, then `method, parameter, measure, value, mcse`, and what the value rests on:
        `n_used, n_failed, n_attempted, n_warned`, the causes in `unused`, and the `nominal` value.
    comparison : DataFrame
        The summary's rows that have a published value, with `published, z, verdict, note`, and for a share
        or a count `n_events, published_events, published_replicates`.
    fits : DataFrame
        A row for each attempted fit: factors, `method, replicate, status, message, warnings, seconds`.
    estimates : DataFrame
        Factors, `method, replicate, parameter, truth, estimate, se, lower, upper, p_value, df, rejected`.
    scores : DataFrame
        Factors, `method, replicate, measure, parameter, value`.
    factors, options : list of str
        The columns that label a cell, and those among them that are options of a method.
    folder : Path
        Where the results are.
    config, provenance : dict
        The resolved config, and the record of the run.

    Examples
    --------
    >>> import workbench as wb
    >>> results = wb.import_results({"b": [0.4, 0.5, 0.9]}, estimate="b", truth=0.5, plots=[])
    >>> results.select("bias")[["value", "mcse", "n_used"]].round(2)
       value  mcse  n_used
    0    0.1  0.15       3
    """

    folder: Path
    config: dict[str, Any]
    provenance: dict[str, Any]
    summary: pd.DataFrame
    comparison: pd.DataFrame

    @property
    def factors(self) -> list[str]:
        return list(self.provenance["factors"])

    @property
    def options(self) -> list[str]:
        return list(self.provenance.get("options", []))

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
        fits, estimates, scores = (
            frame.astype(dict.fromkeys(frame.select_dtypes("category"), str))
            for frame in unpack(read_shards(self.folder, counts), counts)
        )
        if len(fits) < sum(counts.values()):
            raise MissingReplicates(
                f"{self.folder} lacks some or all of its replicates. Run the study again."
            )
        names = {key: name for name, key in (self.config["estimands"] or {}).items()}
        estimates = estimates[estimates["status"] == "ok"].replace({"parameter": names})
        if self.provenance["format_version"] == 1:  # its tests were the stored p-values
            p_values = estimates["p_value"]
            estimates["rejected"] = np.where(p_values.isna(), np.nan, p_values < 1 - self.config["level"])
        if "df" in self.factors:
            estimates = estimates.rename(columns={"df": "estimate_df"})
        labels = pd.DataFrame([{**unit["cell"], "method": unit["method"]} for unit in units])
        keys = pd.DataFrame({"key": [unit["key"] for unit in units], "unit": range(len(units))})
        frames = [
            fits.drop(columns="worker_seconds"),
            estimates.drop(columns="status"),
            scores.drop(columns="status"),
        ]
        frames = [self._with_own_names(keys.merge(frame, on="key")) for frame in frames]
        return [
            labels.iloc[frame["unit"]].reset_index(drop=True).join(frame.drop(columns=["key", "unit"]))
            for frame in frames
        ]

    def _with_own_names(self, frame: pd.DataFrame) -> pd.DataFrame:
        path = self.folder / LABELS_FILE
        if not (
            self.provenance.get("imported") and path.exists() and (names := json.loads(path.read_bytes()))
        ):
            return frame
        pairs = zip(frame["key"], frame["replicate"], strict=True)
        return frame.assign(replicate=[names[key][k - 1] if key in names else k for key, k in pairs])

    def select(self, measure: str | Sequence[str], **where: Any) -> pd.DataFrame:
        """The summary's rows for a measure.

        Parameters
        ----------
        measure : str or list of str
            Such as `"coverage"`.
        **where
            A column's value, or a list of them. None picks the rows in which an option is blank.

        Returns
        -------
        DataFrame
        """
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
        """A table of cells `value (mcse)`. Last columns show failed fits and unused replicates, if any.

        Parameters
        ----------
        measure : str or list of str
            Such as `"coverage"`.
        rows, columns : str or list of str
            The summary's columns to lay out down and across.
        digits : int, optional
            Decimal places. None gives each column as many as its Monte Carlo SEs warrant.
        scale : float
            A factor for every number, such as 100 for percentages.
        published : bool
            Whether to add `[published value]` to each cell that has one.
        **where
            As for `select`.

        Returns
        -------
        DataFrame
        """
        return pivot(
            self.select(measure, **where),
            rows,
            columns,
            factors=self.factors,
            replicates=self.config["replicates"],
            digits=digits,
            scale=scale,
            published=self.comparison if published else None,
        )

    def __repr__(self) -> str:
        return f"Results of {self.config['name']} in {self.folder}: {len(self.summary)} summary rows"


def load_results(folder: str | os.PathLike[str]) -> Results:
    """Open the folder that a study wrote, in this release or an earlier one.

    Parameters
    ----------
    folder : str or path
        The study's `out`.

    Returns
    -------
    Results
        The summary and the replicates, as `run_study` returns them. Nothing is computed.

    Examples
    --------
    >>> import workbench as wb
    >>> _ = wb.import_results({"b": [0.4, 0.5, 0.9]}, estimate="b", truth=0.5, plots=[], out="theirs")
    >>> wb.load_results("theirs").estimates["estimate"].tolist()
    [0.4, 0.5, 0.9]
    """
    path = Path(folder)
    provenance = read_provenance(path)
    if "units" not in provenance:
        raise InputError(f"The run in {path} has not finished. Run the same command again, and it resumes.")
    try:
        config = yaml.safe_load((path / "config.yaml").read_text(encoding="utf-8"))
        tables = [_read_csv(path / f"{name}.csv", provenance) for name in ("summary", "comparison")]
    except (OSError, ValueError, yaml.YAMLError) as error:
        raise InputError(f"{path} is damaged ({error}). Run the study again to rewrite it.") from None
    tables = [each if "unused" in each else _with_denominators(each, config, provenance) for each in tables]
    return Results(path, config, provenance, *tables)


def _with_denominators(
    frame: pd.DataFrame, config: dict[str, Any], provenance: dict[str, Any]
) -> pd.DataFrame:
    """A table of format 1, with what its folder tells of the columns that came later."""
    factors = provenance["factors"]
    sizes = {
        (*(unit["cell"][name] for name in factors), unit["method"]): unit["replicates"]
        for unit in provenance["units"]
    }
    attempted, unused = [], []
    for row in frame.to_dict("records"):
        cell = [row[name] for name in factors]
        size = sizes.get((*cell, row["method"]), row["n_used"] + row["n_failed"])
        if row["measure"].endswith((DIFFERENCE, "relative_efficiency")):
            size = min(size, sizes.get((*cell, config["reference"]), size))
            counts = {denominators.UNPAIRED: size - row["n_used"]}
        else:
            failed = min(row["n_failed"], size - row["n_used"])
            counts = {denominators.FAILED: failed, denominators.NO_VALUE: size - row["n_used"] - failed}
        attempted.append(size)
        unused.append(denominators.spelled(counts))
    added = frame.assign(
        n_attempted=np.array(attempted, dtype=int),
        n_warned=0,
        unused=pd.Series(unused, dtype=str),
        nominal=np.where(frame["measure"] == "coverage", config["level"], np.nan),
    )
    split = list(frame).index("n_failed") + 1
    return added[[*frame.columns[:split], *added.columns[-4:], *frame.columns[split:]]]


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
        levels.setdefault("", np.nan)  # an option that the method does not sweep
        levels |= {str(float(each)): each for each in levels.values() if type(each) is int}
        frame[name] = pd.Series(
            [levels.get(each, each) for each in frame[name]], dtype=object
        ).infer_objects()
    return frame


def _where(frame: pd.DataFrame, **where: Any) -> pd.DataFrame:
    for name, values in where.items():
        require_choice("column of the summary", name, frame.columns)
        wanted = list(values) if isinstance(values, tuple) else listed(values)
        frame = frame[frame[name].isin(wanted) | (frame[name].isna() & any(each is None for each in wanted))]
    return frame
