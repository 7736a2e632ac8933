"""`import_results`: summarise and report the replicates that other software made.

`imported_table.py` turns the user's table into rows. Here they get a config and a provenance, so that their
folder is like that of a study which ran here.
"""

import os
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple
from warnings import warn

import joblib
import pandas as pd
import pyarrow as pa

from workbench.console import say
from workbench.data.files.read import read_with_empty_rows
from workbench.errors import InputError, level_caution, require_choice
from workbench.report.draw import DrawnReport, draw_report
from workbench.study.analysis.comparison import COMPARISON_COLUMNS
from workbench.study.analysis.summary import summarise_units
from workbench.study.analysis.unmatched import names_in_summary, unmatched_labels
from workbench.study.measures.performance import PERFORMANCE, REJECTION_RATE, RELATIVE_EFFICIENCY
from workbench.study.planning.config import Config, load_source
from workbench.study.planning.plan import Unit, reading_rules
from workbench.study.records import Row
from workbench.study.storage.folder import locked, require_free_for_import, write_results
from workbench.study.storage.provenance import Provenance, UnitRecord, start_of_import
from workbench.study.storage.results import Results, load_results
from workbench.study.storage.shards import as_table, read_shards, unpack, write_shard
from workbench.wording import shortened
from workbench.workflows.imported_table import ImportedCell, split_into_cells, standardise_table

# What a column of the user's table can hold.
ROLES = (
    "estimate",
    "se",
    "truth",
    "method",
    "replicate",
    "parameter",
    "df",
    "lower",
    "upper",
    "p_value",
    "converged",
)
_MAX_COLUMNS_NAMED = 20
_DEFAULT_MEASURES = ("bias", "empirical_se", "model_se", "coverage")
# What a measure needs may follow from any of several roles. The first is the one that a message asks for.
_ROLES_THAT_GIVE = {
    "lower": ("se", "lower", "upper"),
    "upper": ("se", "lower", "upper"),
    "rejected": ("se", "p_value", "lower", "upper"),
}


class _ImportedUnit(NamedTuple):
    """One method in one cell."""

    unit: Unit
    rows: list[Row]
    labels: list[Any]  # the table's own name for each replicate


def import_results(
    table_or_path: Any,
    *,
    estimate: str | None = None,
    se: str | None = None,
    truth: float | str | Mapping[str, float] | None = None,
    method: str | None = None,
    replicate: str | None = None,
    by: str | Sequence[str] = (),
    parameter: str | None = None,
    df: str | None = None,
    lower: str | None = None,
    upper: str | None = None,
    p_value: str | None = None,
    converged: str | None = None,
    measures: Sequence[str] | None = None,
    reference: str | None = None,
    level: float = 0.95,
    null_value: float | Mapping[str, float] = 0,
    alternative: Literal["two-sided", "greater", "less"] = "two-sided",
    title: str | None = None,
    labels: Mapping[str, str] | None = None,
    plots: Sequence[str] | None = None,
    out: str | os.PathLike[str] | None = None,
) -> Results:
    """Give estimates made elsewhere the summary, tables, figures and report of a study.

    A column that has the name of a keyword, such as `se` or `SE`, need not be named again. A blank or
    infinite estimate is a failed fit, and so is a replicate that one method lacks and another has.

    Parameters
    ----------
    table_or_path : DataFrame, dict or path
        A row for each replicate and method, in any file that `read_table` opens.
    estimate, se : str, optional
        The columns of the estimates and of their standard errors.
    truth : float, str or dict, optional
        The true value, a column of them, or one for each parameter.
    method : str, optional
        The column that names the method.
    replicate : str, optional
        The column that names the data set. Methods are paired by it.
    by : str or list of str
        The columns that tell the cells of the design apart.
    parameter : str, optional
        The column that names the parameter, if a fit has a row for each of several.
    df, lower, upper, p_value : str, optional
        The columns of degrees of freedom, limits and p-values, which count as in an `Estimate`.
    converged : str, optional
        A column that is 0, false or blank where the fit failed.
    measures : list of str, optional
        By default, those of bias, empirical_se, model_se and coverage that the columns allow.
    reference : str, optional
        A method. The others' paired differences from it join the summary.
    level : float
        The level of the intervals. Tests reject at 1 - level.
    null_value : float or dict
        The value that is tested, or one for each parameter.
    alternative : {"two-sided", "greater", "less"}
        The side of the test.
    title : str, optional
        The title of the report.
    labels : dict, optional
        The text to show for a column, a method or a measure.
    plots : list of str, optional
        Which standard figures to draw. By default, all.
    out : str or path, optional
        The result folder. By default it is `results/<the file's name>/imported`.

    Returns
    -------
    Results
        As from `run_study`. `load_results` and `workbench report` open the folder again.

    Examples
    --------
    >>> import workbench as wb
    >>> theirs = {"run": [1, 2, 3, 4], "b": [0.4, 0.5, 0.9, 0.6], "se": [0.1, 0.1, 0.1, None]}
    >>> results = wb.import_results(theirs, estimate="b", truth=0.5, replicate="run", plots=[])
    >>> results.select(["bias", "coverage"])[["measure", "value", "mcse", "n_used"]].round(2)
        measure  value  mcse  n_used
    0      bias   0.10  0.11       4
    3  coverage   0.67  0.27       3
    """
    columns = (estimate, se, truth, method, replicate, parameter, df, lower, upper, p_value, converged)
    options: dict[str, Any] = {
        "measures": measures,
        "reference": reference,
        "level": level,
        "null_value": null_value,
        "alternative": alternative,
        "title": title,
        "labels": labels,
        "plots": plots,
        "out": out,
    }
    results, report = import_table(table_or_path, dict(zip(ROLES, columns, strict=True)), by, options)
    for problem in report.problems:
        warn(problem, stacklevel=2)
    return results


def import_table(
    source: Any, columns: Mapping[str, Any], by: str | Sequence[str] | None, options: Mapping[str, Any]
) -> tuple[Results, DrawnReport]:
    """As `import_results`, and also what was drawn, for `workbench import` to print.

    `columns` has an entry for each of ROLES, and `options` are keys of a study's config.
    """
    by = [by] if isinstance(by, str) else by
    factors = list(dict.fromkeys(by or ()))
    file = Path(source) if isinstance(source, str | os.PathLike) else None
    table = read_with_empty_rows(source) if file else _as_frame(source)
    frame, unused_columns, cautions = standardise_table(table, columns, factors)
    config = _config(frame, factors, file.stem if file else "table", options)
    is_paired = config["reference"] is not None
    cells = list(split_into_cells(frame, factors, reading_rules(config, {}), is_paired))
    if unused_columns:
        say(f"These columns are not used: {shortened(unused_columns, _MAX_COLUMNS_NAMED)}.")
    folder = Path(config["out"])
    with locked(folder):
        require_free_for_import(folder)
        _store(folder, config, _units(cells), file.name if file else "a table", cautions)
        results = load_results(folder)
        return results, draw_report(results)


def _as_frame(source: Any) -> pd.DataFrame:
    try:
        return source.to_pandas() if hasattr(source, "to_pandas") else pd.DataFrame(source)
    except (ValueError, TypeError) as error:
        raise InputError(f"import_results needs a table or the path of one: {error}") from None


def _config(frame: pd.DataFrame, factors: list[str], name: str, options: Mapping[str, Any]) -> Config:
    """The config of a study that would have given this table, checked as any study's is."""
    roles = set(frame).difference(factors)
    if "estimate" in frame:
        measures = [measure for measure in _DEFAULT_MEASURES if not _missing_role(measure, roles)]
    else:
        measures = [REJECTION_RATE]
    given = {key: value for key, value in options.items() if value is not None}
    if "reference" in given:
        given["reference"] = str(given["reference"])
    study = {"sweep": {"dgp": "imported"}, "methods": ["imported"], "measures": measures}
    config = load_source(study, options=given).config
    _check_against_table(config, frame, roles)

    if "title" not in given:
        config["title"] = name
    if "out" not in given:
        config["out"] = f"results/{name}/imported"
    config["name"] = name
    config["methods"] = list(frame["method"].unique())
    config["sweep"] = {factor: frame[factor].unique().tolist() for factor in factors}
    return config


def _missing_role(measure: str, roles: Collection[Any]) -> str | None:
    """A role that the measure needs and the table lacks, if there is one."""
    for need in PERFORMANCE[measure].needs:
        alternatives = _ROLES_THAT_GIVE.get(need, (need,))
        if not any(role in roles for role in alternatives):
            return alternatives[0]
    return None


def _check_against_table(config: Config, frame: pd.DataFrame, roles: Collection[Any]) -> None:
    for measure in config["measures"]:
        require_choice("measure", measure, PERFORMANCE)
        role = _missing_role(measure, roles)
        if role:
            raise InputError(f"The measure {measure} needs {role}=. Give it, or leave the measure out.")
    if config["reference"] is not None:
        require_choice("reference method", config["reference"], list(frame["method"].unique()))
    elif RELATIVE_EFFICIENCY in config["measures"]:
        raise InputError("The measure relative_efficiency needs a `reference` method.")
    if isinstance(config["null_value"], dict):
        for parameter in config["null_value"]:
            require_choice("parameter in null_value", parameter, frame["parameter"].unique())


def _units(cells: list[ImportedCell]) -> list[_ImportedUnit]:
    """A unit's key is the hash of its rows, so importing the same table again stores nothing new."""
    units = []
    for position, cell in enumerate(cells):
        for method, rows in cell.rows.items():
            content = [(row.status, row.message, row.parameters, row.estimates.tobytes()) for row in rows]
            key = joblib.hash(repr([cell.factors, method, content]))
            unit = Unit(position, method, key, len(rows), None, method, cell.factors, {})
            units.append(_ImportedUnit(unit, rows, cell.labels[method]))
    return units


def _store(
    folder: Path, config: Config, imported: list[_ImportedUnit], source: str, cautions: list[str]
) -> None:
    units = [entry.unit for entry in imported]
    counts = {unit.key: unit.replicates for unit in units}
    config = config | {"replicates": max(counts.values())}
    table = pa.concat_tables(
        [as_table(rows, {unit.method: unit.key}, unit.factors, seconds=0.0) for unit, rows, _ in imported]
    )
    reference_by_cell = {unit.cell: unit for unit in units if unit.method == config["reference"]}
    summary = summarise_units(
        config, {}, units, lambda unit: reference_by_cell.get(unit.cell), unpack(table, counts)
    )
    doubts = [
        level_caution(config["level"]),
        *unmatched_labels(config["labels"], names_in_summary(summary), is_complete=True),
    ]
    cautions = [*cautions, *filter(None, doubts)]
    for caution in cautions:
        say(f"Warning: {caution}")
    stored_keys = set(read_shards(folder, counts)["key"].to_pylist())
    if stored_keys != set(counts):
        write_shard(folder, table)
    write_results(
        folder,
        summary=summary,
        comparison=pd.DataFrame(columns=[*summary, *COMPARISON_COLUMNS]),
        config=config,
        replicate_labels={unit.key: labels for unit, _, labels in imported if not _count_from_one(labels)},
        provenance=_provenance(config, imported, source, cautions),
    )


def _count_from_one(labels: list[Any]) -> bool:
    return labels == list(range(1, len(labels) + 1))


def _provenance(
    config: Config, imported: list[_ImportedUnit], source: str, cautions: list[str]
) -> Provenance:
    return {
        **start_of_import(source),
        "wall_seconds": 0,
        "cpu_seconds": 0,
        "study_folder": ".",
        "factors": list(config["sweep"]),
        "options": [],
        "dgps": {},
        "cautions": cautions,
        "skipped": {},
        "methods": {name: {"about": "", "settings": ""} for name in config["methods"]},
        "measures": {name: PERFORMANCE[name].meaning for name in config["measures"]},
        "units": [_unit_record(entry) for entry in imported],
    }


def _unit_record(imported: _ImportedUnit) -> UnitRecord:
    unit = imported.unit
    record: UnitRecord = {
        "cell": unit.factors,
        "method": unit.method,
        "key": unit.key,
        "replicates": unit.replicates,
        "cpu_seconds": 0,
    }
    failed = [row for row in imported.rows if row.status != "ok"]
    if failed:
        first = failed[0]
        record["failures"] = {
            "count": len(failed),
            "replicate": imported.labels[first.replicate - 1],
            "status": first.status,
            "message": first.message,
        }
    return record
