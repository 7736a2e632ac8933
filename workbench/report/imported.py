"""Summarise and report the replicates that other software made."""

import json
import os
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Literal
from warnings import warn

import joblib
import pandas as pd
import pyarrow as pa
import yaml

from workbench.data.files.read import read_table
from workbench.display.tables import to_csv
from workbench.errors import InputError, require_choice
from workbench.locations import write_together
from workbench.report.draw import Report, draw_report
from workbench.study.analysis.comparison import ADDED
from workbench.study.analysis.performance import PERFORMANCE
from workbench.study.analysis.summary import summarise_units
from workbench.study.planning.config import Config, load_source
from workbench.study.planning.plan import Unit
from workbench.study.running.estimates import Reading
from workbench.study.storage.folder import locked
from workbench.study.storage.foreign import ForeignCell, cells_of, tidy_table
from workbench.study.storage.provenance import environment
from workbench.study.storage.results import LABELS_FILE, Results, load_results, read_provenance
from workbench.study.storage.store import FORMAT_VERSION, as_table, read_shards, unpack, write_shard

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
_USUAL = ("bias", "empirical_se", "model_se", "coverage")
# For what a measure needs, the columns that can give it.
_SOURCES = {
    "lower": ("se", "lower", "upper"),
    "upper": ("se", "lower", "upper"),
    "rejected": ("se", "p_value", "lower", "upper"),
}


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

    A column that has the name of a keyword, such as `se`, need not be named again. A blank or infinite
    estimate is a failed fit, and so is a replicate that one method lacks and another has.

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
        A column that is 0 or false where the fit failed.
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
    }
    options |= {"alternative": alternative, "title": title, "labels": labels, "plots": plots, "out": out}
    results, report = import_table(table_or_path, dict(zip(ROLES, columns, strict=True)), by, options)
    for problem in report.problems:
        warn(problem, stacklevel=2)
    return results


def import_table(
    source: Any, columns: Mapping[str, Any], by: str | Sequence[str] | None, options: Mapping[str, Any]
) -> tuple[Results, Report]:
    """`columns` has an entry for each of ROLES, and `options` are keys of a study's config."""
    factors = list(dict.fromkeys([by] if isinstance(by, str) else by or ()))
    file = Path(source) if isinstance(source, str | os.PathLike) else None
    frame = tidy_table(read_table(source) if file else _as_frame(source), columns, factors)
    config = _config(frame, factors, file.stem if file else "table", options)
    cells = list(cells_of(frame, factors, Reading.of(config, {}), paired=config["reference"] is not None))
    with locked(folder := Path(config["out"])):
        _require_ours(folder)
        _write(folder, config, cells, file.name if file else "a table")
        results = load_results(folder)
        return results, draw_report(results)


def _as_frame(source: Any) -> pd.DataFrame:
    try:
        return source.to_pandas() if hasattr(source, "to_pandas") else pd.DataFrame(source)
    except (ValueError, TypeError) as error:
        raise InputError(f"import_results needs a table or the path of one: {error}") from None


def _config(frame: pd.DataFrame, factors: list[str], name: str, options: Mapping[str, Any]) -> Config:
    def lacks(measure: str) -> str | None:
        sources = (_SOURCES.get(need, (need,)) for need in PERFORMANCE[measure].needs)
        return next((each[0] for each in sources if set(frame).difference(factors).isdisjoint(each)), None)

    usual = [each for each in _USUAL if not lacks(each)] if "estimate" in frame else ["rejection_rate"]
    study = {"sweep": {"dgp": "imported"}, "methods": ["imported"], "measures": usual}
    given = {key: value for key, value in options.items() if value is not None}
    if "reference" in given:
        given["reference"] = str(given["reference"])
    config = load_source(study, options=given).config
    for measure in config["measures"]:
        require_choice("measure", measure, PERFORMANCE)
        if role := lacks(measure):
            raise InputError(f"The measure {measure} needs {role}=. Give it, or leave the measure out.")
    methods = list(frame["method"].unique())
    if config["reference"] is not None:
        require_choice("reference method", config["reference"], methods)
    elif "relative_efficiency" in config["measures"]:
        raise InputError("The measure relative_efficiency needs a `reference` method.")
    for parameter in config["null_value"] if isinstance(config["null_value"], dict) else ():
        require_choice("parameter in null_value", parameter, frame["parameter"].unique())
    defaults = {"title": name, "out": f"results/{name}/imported"}
    config |= {key: value for key, value in defaults.items() if key not in given}
    return config | {
        "name": name,
        "methods": methods,
        "sweep": {k: frame[k].unique().tolist() for k in factors},
    }


def _require_ours(folder: Path) -> None:
    """Only an earlier import is replaced."""
    is_import = (folder / "provenance.json").exists() and read_provenance(folder).get("imported")
    names = ("provenance.json", "config.yaml", "summary.csv", "comparison.csv", "report.html")
    if not is_import and (there := [name for name in names if (folder / name).exists()]):
        raise InputError(
            f"{folder} holds a {there[0]} that no import wrote. Choose another folder with out=."
        )


def _write(folder: Path, config: Config, cells: list[ForeignCell], source: str) -> None:
    units, tables, records, labels = [], [], [], {}
    for position, cell in enumerate(cells):
        for method, rows in cell.rows.items():
            content = [(row.status, row.message, row.parameters, row.estimates.tobytes()) for row in rows]
            key = joblib.hash(repr([cell.factors, method, content]))
            units.append(Unit(position, method, key, len(rows), None, method, cell.factors, {}))
            tables.append(as_table(rows, {method: key}, cell.factors, 0.0))
            records.append(
                {
                    "cell": cell.factors,
                    "method": method,
                    "key": key,
                    "replicates": len(rows),
                    "cpu_seconds": 0,
                }
            )
            if failed := [row for row in rows if row.status != "ok"]:
                first = {
                    "replicate": cell.labels[method][failed[0].replicate - 1],
                    "status": failed[0].status,
                }
                records[-1]["failures"] = {"count": len(failed), **first, "message": failed[0].message}
            if cell.labels[method] != list(range(1, len(rows) + 1)):
                labels[key] = cell.labels[method]

    counts, table = {unit.key: unit.replicates for unit in units}, pa.concat_tables(tables)
    config["replicates"] = max(counts.values())
    references = {unit.cell: unit for unit in units if unit.method == config["reference"]}
    summary = summarise_units(
        config, {}, units, lambda unit: references.get(unit.cell), unpack(table, counts)
    )
    if set(read_shards(folder, counts)["key"].to_pylist()) != set(counts):
        write_shard(folder, table)
    record = {
        "format_version": FORMAT_VERSION,
        "imported": source,
        "seed": None,
        "started": datetime.now(UTC).isoformat(timespec="seconds"),
        **environment(),
        **{"wall_seconds": 0, "cpu_seconds": 0, "study_folder": ".", "factors": list(cells[0].factors)},
        **{"options": [], "dgps": {}, "cautions": [], "skipped": {}},
        "methods": {name: {"about": "", "settings": ""} for name in config["methods"]},
        "measures": {name: PERFORMANCE[name].meaning for name in config["measures"]},
        "units": records,
    }
    write_together(
        {
            folder / "summary.csv": to_csv(summary),
            folder / "comparison.csv": to_csv(pd.DataFrame(columns=[*summary, *ADDED])),
            folder / "config.yaml": yaml.safe_dump(config, sort_keys=False, allow_unicode=True),
            folder / LABELS_FILE: json.dumps(labels),
            folder / "provenance.json": json.dumps(record, indent=1) + "\n",
        }
    )
