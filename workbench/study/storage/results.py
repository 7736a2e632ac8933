"""A finished study, read back from its folder: `Results`, and `load_results`, which opens one."""

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from importlib import import_module
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import pyarrow.compute as pc
import yaml

from workbench.display.pivot import pivot
from workbench.errors import InputError, require_choice, unknown, warn_caller
from workbench.locations import bundled
from workbench.study.analysis import retests
from workbench.study.analysis.reading import LabelledFit
from workbench.study.analysis.scores import ReplicateTables
from workbench.study.planning.design import label
from workbench.study.planning.own_estimands import config_of
from workbench.study.storage.csv_tables import in_current_format, read_csv_table
from workbench.study.storage.folder import (
    COMPARISON_FILE,
    SUMMARY_FILE,
    read_config,
    read_provenance,
    read_replicate_labels,
)
from workbench.study.storage.outline import OUTLINE_FILE, describe_missing, missing_replicates, read_outline
from workbench.study.storage.provenance import Provenance, UnitRecord
from workbench.study.storage.shards import as_rows, read_shards, unpack

_MAX_EXAMPLE_NUMBER = 20  # of the replicates among which a fit that succeeded is looked for
# A column of the replicates' tables gives way to a factor of its name, and takes one of these prefixes.
_FIT_PREFIX = "fit_"
_ESTIMATE_PREFIX = "estimate_"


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
    provenance: Provenance
    summary: pd.DataFrame
    comparison: pd.DataFrame

    _marks_cells: ClassVar[bool] = False  # whether a pivot has marks for the notes that a report puts beneath

    @property
    def factors(self) -> list[str]:
        return list(self.provenance["factors"])

    @property
    def options(self) -> list[str]:
        return list(self.provenance.get("options", []))

    @property
    def fits(self) -> pd.DataFrame:
        return self._replicates.fits

    @property
    def estimates(self) -> pd.DataFrame:
        """Of the fits that succeeded, under the names that the config gives its estimands."""
        return self._replicates.estimates

    @property
    def scores(self) -> pd.DataFrame:
        return self._replicates.scores

    @cached_property
    def _replicates(self) -> ReplicateTables:
        return _read_replicates(self)

    def data(self, /, replicate: int, **where: Any) -> tuple[Any, dict[str, Any]]:
        """The data and the truth of one replicate, as it drew them. This runs the study's code.

        They are drawn again, by the recorded code if the study's has changed, and are checked against the
        stored fits. If they differ, an InputError says so.

        Parameters
        ----------
        replicate : int
            Its number, from 1.
        **where
            The level of each factor that has several, such as `m=40`.

        Returns
        -------
        data : DataFrame, Panel or other
        truth : dict
        """
        replay = import_module(
            "workbench.study.running.replay"
        )  # a layer above, which nothing else here needs
        return replay.stored_data(self, replay.choose(self, {**where, "replicate": replicate}))

    def select(self, measure: str | Sequence[str], **where: Any) -> pd.DataFrame:
        """The summary's rows for a measure.

        Parameters
        ----------
        measure : str or list of str
            Such as `"coverage"`.
        **where
            A column's value, or a list of them. None picks the rows in which an option is blank. There is a
            warning for a measure, method, parameter or level that the summary does not have.

        Returns
        -------
        DataFrame
        """
        rows = self.summary
        for column, wanted in {"measure": measure, **where}.items():
            require_choice("column of the summary", column, rows.columns)
            values = list(wanted) if pd.api.types.is_list_like(wanted) else [wanted]
            if column in (*self.factors, "method", "parameter", "measure"):
                self._warn_of_absent(column, values)
            rows = rows[_has_value(rows[column], values)]
        return rows

    def _warn_of_absent(self, column: str, values: list[Any]) -> None:
        levels = self.summary[column].dropna().unique().tolist()
        for value in values:
            if value is None or value in levels or not self._is_mistake(value, levels):
                continue
            same_text = [level for level in levels if str(level) == str(label(value))]
            problem = f"Write {column}={same_text[0]!r}." if same_text else unknown(column, value, levels)
            warnings.warn(f"{column}={value!r} selects no rows. {problem}", stacklevel=3)

    def _is_mistake(self, value: Any, levels: list[Any]) -> bool:
        """Whether to warn of a value that is none of its column's levels."""
        return True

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
            marks=self._marks_cells,
        )

    def rejection_rates(self, alpha: float | Sequence[float]) -> pd.DataFrame:
        """How often each test rejects at other levels, from the stored p-values. Nothing is fitted.

        Parameters
        ----------
        alpha : float or list of float
            The levels, such as `[0.01, 0.1]`.

        Returns
        -------
        DataFrame
            The factors, then `method, parameter, measure, alpha, value, mcse, n_used, n_attempted, unused`.

        Examples
        --------
        >>> import workbench as wb
        >>> results = wb.import_results({"p": [0.004, 0.03, 0.07, 0.6]}, p_value="p", plots=[])
        >>> results.rejection_rates([0.01, 0.1])["value"].tolist()
        [0.25, 0.75]
        """
        alphas = list(np.ravel(np.array(alpha, dtype=object)))
        return retests.rejection_rates(self._stored_tests, alphas)

    def size_adjusted_power(self, null: Mapping[str, Any], alpha: float | None = None) -> pd.DataFrame:
        """The power of each test, with the critical value that gives it the right size. Nothing is fitted.

        Parameters
        ----------
        null : dict
            The settings under which the null hypothesis holds, such as `{"effect": 0}`. Every other cell
            takes its critical value from the cell with these settings that is otherwise the same.
        alpha : float, optional
            The size. By default, the study's 1 - `level`.

        Returns
        -------
        DataFrame
            The columns of `rejection_rates`, with the `critical_p_value` and the `n_null` p-values behind
            it. The Monte Carlo SE includes the error of that critical value.

        Examples
        --------
        >>> import workbench as wb
        >>> tests = {"effect": [0] * 4 + [1] * 4, "p": [0.01, 0.04, 0.2, 0.9, 0.001, 0.02, 0.1, 0.2]}
        >>> results = wb.import_results(tests, p_value="p", by="effect", plots=[])
        >>> results.size_adjusted_power({"effect": 0}, alpha=0.25)[["critical_p_value", "value"]]
           critical_p_value  value
        0              0.04    0.5
        """
        size = round(1 - self.config["level"], 15) if alpha is None else alpha
        return retests.size_adjusted_power(self._stored_tests, null, size)

    @cached_property
    def _stored_tests(self) -> list[retests.StoredTests]:
        estimates = _stored_replicates(self).estimates
        succeeded = estimates[estimates["status"] == "ok"]
        return retests.stored_tests(self.config, self.provenance["units"], succeeded)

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
        raise InputError(f"The run in {path} has not finished. {_how_to_finish(path)}")
    try:
        config = read_config(path)
        summary = read_csv_table(path / SUMMARY_FILE, provenance)
        comparison = read_csv_table(path / COMPARISON_FILE, provenance)
    except (OSError, ValueError, yaml.YAMLError) as error:
        raise InputError(f"{path} is damaged ({error}). Run the study again to rewrite it.") from None
    if (path / OUTLINE_FILE).exists():
        warn_caller(
            f"These results are of the run of {provenance['started']}. A later run in {path} has not "
            "finished: see `workbench status`."
        )
    summary = in_current_format(summary, config, provenance)
    comparison = in_current_format(comparison, config, provenance)
    return Results(path, config, provenance, summary, comparison)


def _how_to_finish(folder: Path) -> str:
    outline = read_outline(folder)
    if outline is None or not outline.n_parts:
        return "Run the same command again, and it resumes."
    missing = describe_missing(outline, missing_replicates(outline, read_shards(folder, outline.counts)))
    if missing:
        return f"It lacks {missing}. Run what is missing, or merge the folders that have it."
    return f"All its parts are there, and `workbench merge {folder}` summarises them."


def study_folder(results: Results) -> Path:
    """Where the code of the study is, or was."""
    relative = results.provenance["study_folder"]
    return bundled("experiments") if relative is None else (results.folder / relative).resolve()


def without_factors(frame: pd.DataFrame, results: Results) -> pd.DataFrame:
    """Rows of `fits` or `estimates` less their factors, so that every other column has its usual name."""
    usual_names = {
        prefix + name: name for prefix in (_FIT_PREFIX, _ESTIMATE_PREFIX) for name in results.factors
    }
    return frame.drop(columns=results.factors).rename(columns=usual_names)


def example_fits(results: Results) -> list[LabelledFit]:
    """For each method and DGP, the first fit that succeeded in their first cell, or else the first."""
    first_units: dict[str, UnitRecord] = {}
    for unit in results.provenance["units"]:
        levels = [unit["method"], *(unit["cell"].get(name) for name in ("dgp", *results.options))]
        first_units.setdefault(repr(levels), unit)
    table = read_shards(results.folder, [unit["key"] for unit in first_units.values()])
    table = table.filter(pc.less_equal(table["replicate"], _MAX_EXAMPLE_NUMBER))
    rows = list(zip(table["key"].to_pylist(), as_rows(table), strict=True))
    fits: list[LabelledFit] = []
    for unit in first_units.values():
        own = [row for key, row in rows if key == unit["key"] and row.replicate <= unit["replicates"]]
        if own:
            first = min(own, key=lambda row: (row.status != "ok", row.replicate))
            fits.append(({**unit["cell"], "method": unit["method"]}, first))
    return fits


def true_values(results: Results) -> pd.DataFrame:
    """The factors, `method` and `parameter`, with the `_least` and `_greatest` of its true values."""
    by_parameter = _stored_replicates(results).estimates.groupby(["key", "parameter"], observed=True)["truth"]
    ranges = _with_plain_text(by_parameter.agg(_least="min", _greatest="max").dropna().reset_index())
    ranges["parameter"] = _estimand_names(ranges, results)
    units = results.provenance["units"]
    labels = pd.DataFrame([{**unit["cell"], "method": unit["method"], "_key": unit["key"]} for unit in units])
    return labels.merge(ranges.rename(columns={"key": "_key"}), on="_key").drop(columns="_key")


def _has_value(column: pd.Series, values: list[Any]) -> pd.Series:
    """Which entries equal one of the values. None stands for a blank."""
    if any(value is None for value in values):
        return column.isin(values) | column.isna()
    return column.isin(values)


def _stored_replicates(results: Results) -> ReplicateTables:
    """The tables of single replicates, with their keys and in little memory."""
    counts = {unit["key"]: unit["replicates"] for unit in results.provenance["units"]}
    tables = unpack(read_shards(results.folder, counts), counts)
    if len(tables.fits) < sum(counts.values()):
        raise MissingReplicates(f"{results.folder} lacks some or all of its replicates. Run the study again.")
    return tables


def _read_replicates(results: Results) -> ReplicateTables:
    """The tables of single replicates as a user sees them, with factors and methods in place of keys."""
    fits, estimates, scores = map(_with_plain_text, _stored_replicates(results))
    return ReplicateTables(
        fits=_with_unit_labels(fits.drop(columns="worker_seconds"), results, _FIT_PREFIX),
        estimates=_with_unit_labels(_successful_estimates(estimates, results), results, _ESTIMATE_PREFIX),
        scores=_with_unit_labels(scores.drop(columns="status"), results),
    )


def _with_plain_text(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.astype(dict.fromkeys(frame.select_dtypes("category"), str))


def _successful_estimates(estimates: pd.DataFrame, results: Results) -> pd.DataFrame:
    estimates = estimates[estimates["status"] == "ok"]
    estimates = estimates.assign(parameter=_estimand_names(estimates, results))
    if results.provenance["format_version"] == 1:  # it stored only the p-values of its tests
        p_values = estimates["p_value"]
        estimates["rejected"] = np.where(p_values.isna(), np.nan, p_values < 1 - results.config["level"])
    return estimates.drop(columns="status")


def _estimand_names(estimates: pd.DataFrame, results: Results) -> pd.Series:
    """Each row's parameter, under the name that the summary gives it for that row's method."""
    units = results.provenance["units"]
    names = estimates["parameter"].copy()
    for method in dict.fromkeys(unit["method"] for unit in units):
        estimands = config_of(results.config, method)["estimands"]
        if estimands:
            is_own = estimates["key"].isin([unit["key"] for unit in units if unit["method"] == method])
            names[is_own] = names[is_own].replace({parameter: name for name, parameter in estimands.items()})
    return names


def _with_unit_labels(frame: pd.DataFrame, results: Results, prefix: str = "") -> pd.DataFrame:
    """The rows in the order of their units, with each unit's factors and method in place of its key."""
    units = results.provenance["units"]
    positions = pd.DataFrame({"key": [unit["key"] for unit in units], "unit": range(len(units))})
    frame = positions.merge(frame, on="key")
    if results.provenance.get("imported"):
        frame = _with_imported_replicate_names(frame, read_replicate_labels(results.folder))
    unit_labels = pd.DataFrame([{**unit["cell"], "method": unit["method"]} for unit in units])
    row_labels = unit_labels.iloc[frame["unit"]].reset_index(drop=True)
    own_columns = frame.drop(columns=["key", "unit"])
    return row_labels.join(own_columns.rename(columns={name: prefix + name for name in results.factors}))


def _with_imported_replicate_names(frame: pd.DataFrame, names: dict[str, list[Any]]) -> pd.DataFrame:
    if not names:
        return frame
    pairs = zip(frame["key"], frame["replicate"], strict=True)
    replicates = [names[key][number - 1] if key in names else number for key, number in pairs]
    return frame.assign(replicate=replicates)
