"""`r_method`: use an R script as a method of a study.

Each replicate's data go to the script's function `fit`, with the model as R formulas. What comes back is
renamed from R's names to the study's, and read into estimates. method.R is the part that runs in R.
"""

import os
import re
import sys
import warnings
from collections.abc import Iterable, Mapping, Sequence
from itertools import accumulate, pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from workbench.data.panel import Panel
from workbench.study.hypothesis import UNINFORMED, Hypothesis
from workbench.study.plugins import register_method
from workbench.study.r.columns import is_positional, read_row, read_test
from workbench.study.r.script import (
    FACTOR_CODINGS,
    RScript,
    RWarning,
    attached_packages,
    read_script,
    script_path,
)
from workbench.study.records import EstimateList


class RMethod(RScript):
    """Calls the function `fit` of a script. `r_method` makes one.

    Attributes
    ----------
    script : str
        The text of the script.

    Examples
    --------
    >>> from pathlib import Path
    >>> import workbench as wb
    >>> path = Path("average.R").resolve()
    >>> _ = path.write_text("fit <- function(data) mean(data$y)")
    >>> wb.r_method(path).script
    'fit <- function(data) mean(data$y)'
    """

    harness_file = Path(__file__).with_suffix(".R")
    usual_doc = "A method written in R."

    def __call__(
        self,
        panel: Any,
        seed: int = 1,
        level: float = 0.95,
        hypothesis: Hypothesis | None = None,
        truth: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> dict[str, Any]:
        data, formulas, terms = _panel_for_r(panel) if isinstance(panel, Panel) else (panel, {}, {})
        study_names = _study_names(truth or {}) | terms
        hypothesis = hypothesis or Hypothesis(alpha=1 - level)
        request = {
            "data": data,
            "codings": data.attrs.get(FACTOR_CODINGS) if isinstance(data, pd.DataFrame) else None,
            "formulas": formulas,
            "seed": seed,
            "level": level,
            "options": options,
            "hypothesis": {**vars(hypothesis), "alternative": hypothesis.alternative.replace("-", ".")},
        }
        answer = self._live_session().run(".call_fit(.request)", **{".request": request})
        for message in answer["warnings"]:
            warnings.warn(message, RWarning, stacklevel=2)

        may_test_another_hypothesis = not (hypothesis.is_usual or answer["knows_hypothesis"])
        values = {}
        for r_name, entry in answer["entries"].items():
            parameter = _parameter_name(r_name, study_names)
            value = _read_entry(entry, answer["entries"].values(), level, hypothesis)
            if may_test_another_hypothesis and _has_unchecked_p_value(parameter, entry, value):
                warnings.warn(UNINFORMED, stacklevel=2)
            values[parameter] = value
        return values


def r_method(script: str | os.PathLike[str], name: str | None = None) -> RMethod:
    """Register an R script that defines `fit <- function(data, ...)` as a method of studies.

    The method is skipped where R, or a package that the script loads with `library`, is missing.

    Parameters
    ----------
    script : str or path
        The script, from the folder of the calling file. Its `fit` may return a model, a test, a table or
        named numbers, which are read by their names.
    name : str, optional
        The method's name. By default it is the script's own.

    Returns
    -------
    RMethod
        The method, to list in a study's `methods`.

    Examples
    --------
    >>> from pathlib import Path
    >>> import workbench as wb
    >>> script = Path("least_squares.R").resolve()
    >>> _ = script.write_text("fit <- function(data, mean_formula) lm(mean_formula, data)")
    >>> wb.r_method(script).__name__
    'least_squares'
    """
    caller = sys._getframe(1).f_globals
    path = script_path(script, caller)
    return register_script(RMethod, path, name or path.stem, caller.get("__name__", "__main__"))


def register_script(kind: type[RMethod], path: Path, name: str, module: str) -> RMethod:
    """Read a script, and register it as a method that requires R and the packages that it loads."""
    text = read_script(path)
    packages = [f"R:{package}" for package in attached_packages(text)]
    return register_method(kind(text, name, module), requires=["R", *packages])


# From a Panel to R


def _panel_for_r(panel: Panel) -> tuple[pd.DataFrame, dict[str, str], dict[str, str]]:
    """The long table, the model as formulas in its columns, and the Panel's name for each such column."""
    data = panel.to_frame()
    data["id"] = pd.Categorical.from_codes(panel.subject_index, _subject_labels(panel))
    terms = {}

    def right_hand_side(design: str, names: Sequence[str]) -> str:
        """The formula for these columns of the design "x", "z" or "w". It also records them in `terms`."""
        pieces = ["1" if "Intercept" in names else "0"]
        for name in names:
            if name != "Intercept":
                column = _column_of(name, design, panel, data)
                terms[column] = name
                pieces.append(_quoted(column))
        return " + ".join(pieces)

    response = "y" if panel.trials is None else "cbind(y, trials - y)"
    mean = f"{response} ~ {right_hand_side('x', panel.x_names)}"
    if panel.linear_offset is not None:
        mean += " + offset(offset)"
    mixed = mean
    for factor in panel.factors:
        group = "id"
        if panel.several_factors:  # by number, since a level that was drawn twice must count as two
            group = _quoted(f"{factor.name}.level")
            data[f"{factor.name}.level"] = pd.Categorical(factor.codes + 1)
        for start, end in pairwise(accumulate(factor.widths, initial=0)):
            mixed += f" + ({right_hand_side('z', factor.z_names[start:end])} | {group})"
    variance = f"~ {right_hand_side('w', panel.w_names)}" if panel.w_names else "~ 1"
    return data, {"formula": mixed, "mean_formula": mean, "variance_formula": variance}, terms


def _subject_labels(panel: Panel) -> Any:
    """The subjects' own labels, or else numbers: a subject drawn twice must count as two in R."""
    labels = pd.Index(panel.subjects.astype(str))
    return labels if labels.is_unique else np.arange(1, panel.n_subjects + 1)


def _column_of(name: str, design: str, panel: Panel, data: pd.DataFrame) -> str:
    """The table's column for a term. Where its name was taken, `to_frame` put the design's letter first."""
    prefixed = f"{design}_{name}"
    is_renamed = prefixed in data and prefixed not in getattr(panel, f"{design}_names")
    return prefixed if is_renamed else name


def _quoted(column: str) -> str:
    """A name between backticks, in which R allows any character."""
    escaped = column.replace("\\", "\\\\").replace("`", "\\`")
    return f"`{escaped}`"


# From R to the study


def _study_names(truth: Mapping[str, Any]) -> dict[str, str]:
    """The study's name for each of R's that differs: R's `armactive` is `arm[T.active]`."""
    names = {"p.value": "p_value"}
    for name in truth:
        r_name = re.sub(r"\[(?:T\.)?(.*?)\]", r"\1", name)
        names[r_name] = name
        names[f"{r_name}TRUE"] = name  # of a logical column
    return {r_name: name for r_name, name in names.items() if r_name not in truth}


def _parameter_name(r_name: str, study_names: dict[str, str]) -> str:
    """A coefficient's name in a study, from its name in R."""
    plain = re.sub(r"(?<!\w)\(Intercept\)", "Intercept", r_name.replace("`", ""))
    return study_names.get(plain, plain)


def _read_entry(entry: Any, entries: Iterable[Any], level: float, hypothesis: Hypothesis) -> Any:
    """One parameter's value. method.R sends a test, or numbers with their column names, or a plain value."""
    if not isinstance(entry, dict):
        return entry
    if ".test" in entry:
        return EstimateList(read_test(entry[".test"], level, hypothesis))
    if ".columns" not in entry:
        return entry
    columns = entry[".columns"]
    values = entry[".values"]
    table = entry[".table"]
    if table is not None:
        rows = (row[".values"] for row in entries if isinstance(row, dict) and row.get(".table") == table)
        return EstimateList(read_row(columns, values, level, hypothesis, rows))
    if not is_positional(columns, level):
        return EstimateList(read_row(columns, values, level, hypothesis))
    return values if len(values) > 1 else values[0]


def _has_unchecked_p_value(parameter: str, entry: Any, value: Any) -> bool:
    """Whether an entry has a p-value whose hypothesis is unknown. That of an `htest` has been checked."""
    if parameter == "p_value":
        return True
    return isinstance(value, EstimateList) and ".test" not in entry and value.whole.p_value is not None
