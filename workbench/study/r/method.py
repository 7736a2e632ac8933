"""A method of a study that is an R script."""

import os
import re
import sys
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import accumulate, pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from workbench.data.panel import Panel
from workbench.errors import InputError
from workbench.study.analysis.hypothesis import UNINFORMED, Hypothesis
from workbench.study.plugins import register_method
from workbench.study.r.columns import is_positional, read_row, read_test
from workbench.study.r.session import RError, RSession
from workbench.study.running.forms import Detailed

_LIBRARY = re.compile(r"""\blibrary\(\s*["']?([A-Za-z][\w.]*)["']?\s*\)""")
_HARNESS = Path(__file__).with_suffix(".R")


class RWarning(UserWarning):
    """A warning that R gave."""


class RMethod:
    """Calls the function `fit` of a script, in one R process that lives on across replicates.

    It holds the script's text, and not its path: so an edit changes the method's fingerprint, and a
    worker needs no copy of the file. `r_method` makes one.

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

    def __init__(self, script: str, name: str, module: str) -> None:
        self.script, self.__name__, self.__module__ = script, name, module
        opening = re.match(r"\s*((?:#.*\n)*)", script)
        about = re.sub(r"(?m)^#+'? ?", "", opening[1] if opening else "").strip()
        self.__doc__ = about or "A method written in R."
        self.harness = _HARNESS.read_text(encoding="utf-8")
        self._session: RSession | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_session": None}

    def prepare(self) -> None:
        """Start R ahead of the first fit, which is timed. A fault in the script shows in that fit."""
        with suppress(RError):
            self._live_session()

    def __call__(
        self,
        panel: Any,
        seed: int = 1,
        level: float = 0.95,
        hypothesis: Hypothesis | None = None,
        truth: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> dict[str, Any]:
        data, formulas, terms = _for_r(panel) if isinstance(panel, Panel) else (panel, {}, {})
        test, terms = hypothesis or Hypothesis(alpha=1 - level), _r_names(truth or {}) | terms
        request = {"data": data, "formulas": formulas, "seed": seed, "level": level, "options": options}
        request["hypothesis"] = {**vars(test), "alternative": test.alternative.replace("-", ".")}
        answer = self._live_session().run(".call_fit(.request)", **{".request": request})
        for message in answer["warnings"]:
            warnings.warn(message, RWarning, stacklevel=2)
        found, is_blind = {}, not (test.is_usual or answer["knows_hypothesis"])
        for name, sent in answer["entries"].items():
            found[parameter := _parameter(name, terms)] = value = _read(sent, level, test)
            in_a_row = isinstance(value, Detailed) and ".test" not in sent and value.whole.p_value is not None
            if is_blind and (in_a_row or parameter == "p_value"):
                warnings.warn(UNINFORMED, stacklevel=2)
        return found

    def _live_session(self) -> RSession:
        if self._session is None or not self._session.alive:
            session = RSession()
            session.run(self.harness, **{".script": self.script})
            self._session = session
        return self._session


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
    path = Path(caller.get("__file__", "notebook")).parent / script
    return register_script(RMethod, path, name or path.stem, caller.get("__name__", "__main__"))


def register_script(kind: type[RMethod], path: Path, name: str, module: str) -> RMethod:
    try:
        text = path.read_text(encoding="utf-8-sig")
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", "save it as UTF-8")
        raise InputError(f"Cannot read the R script {str(path)[:200]!r}: {cause}.") from None
    packages = [f"R:{package}" for package in _LIBRARY.findall(re.sub(r"#.*", "", text))]
    return register_method(kind(text, name, module), requires=["R", *packages])


def _for_r(panel: Panel) -> tuple[pd.DataFrame, dict[str, str], dict[str, str]]:
    """The long table, the model's formulas in its columns, and the term behind each renamed column."""
    data = panel.to_frame()
    data["id"] = pd.Categorical.from_codes(panel.subject_index, _labels(panel))
    terms = {}

    def side(part: str, names: Sequence[str]) -> str:
        columns = []
        for name in (name for name in names if name != "Intercept"):
            is_renamed = f"{part}_{name}" in data and f"{part}_{name}" not in getattr(panel, f"{part}_names")
            terms[column := f"{part}_{name}" if is_renamed else name] = name
            columns.append("`" + re.sub(r"([`\\])", r"\\\1", column) + "`")
        return " + ".join(["1" if "Intercept" in names else "0", *columns])

    response = "y" if panel.trials is None else "cbind(y, trials - y)"
    mean = f"{response} ~ {side('x', panel.x_names)}" + " + offset(offset)" * (
        panel.linear_offset is not None
    )
    ends = accumulate(panel.z_blocks or [len(panel.z_names)], initial=0)
    blocks = [side("z", panel.z_names[start:end]) for start, end in pairwise(ends) if end > start]
    mixed = " + ".join([mean, *(f"({block} | id)" for block in blocks)])
    variance = f"~ {side('w', panel.w_names) if panel.w_names else 1}"
    return data, {"formula": mixed, "mean_formula": mean, "variance_formula": variance}, terms


def _labels(panel: Panel) -> Any:
    """Subjects drawn twice share a label, and R would merge them."""
    labels = pd.Index(panel.subjects.astype(str))
    return labels if labels.is_unique else np.arange(1, panel.n_subjects + 1)


def _parameter(name: str, terms: dict[str, str]) -> str:
    """A coefficient's name in a study, from its name in R."""
    plain = re.sub(r"(?<!\w)\(Intercept\)", "Intercept", name.replace("`", ""))
    return terms.get(plain, plain)


def _r_names(truth: Mapping[str, Any]) -> dict[str, str]:
    """A study's name for each of R's that differs: `arm[T.active]` is R's `armactive`."""
    names = {"p.value": "p_value"} | {re.sub(r"\[(?:T\.)?(.*?)\]", r"\1", name): name for name in truth}
    return {theirs: ours for theirs, ours in names.items() if theirs not in truth}


def _read(sent: Any, level: float, hypothesis: Hypothesis) -> Any:
    """One entry, as method.R sends it."""
    if isinstance(sent, dict) and ".test" in sent:
        return Detailed(read_test(sent[".test"], level, hypothesis))
    if not (isinstance(sent, dict) and ".columns" in sent):
        return sent
    columns, values = sent[".columns"], sent[".values"]
    if sent[".in_table"] or not is_positional(columns, level):
        return Detailed(read_row(columns, values, level, hypothesis))
    return values if len(values) > 1 else values[0]
