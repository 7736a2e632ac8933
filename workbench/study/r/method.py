"""A method of a study that is an R script."""

import os
import re
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from workbench.data.panel import Panel
from workbench.errors import InputError
from workbench.study.plugins import register_method
from workbench.study.r.session import RError, RSession

_LIBRARY = re.compile(r"""\blibrary\(\s*["']?([A-Za-z][\w.]*)["']?\s*\)""")
_HARNESS = Path(__file__).with_suffix(".R")


class RMethod:
    """Calls the function `fit` of a script, in one R process that lives on across replicates.

    It holds the script's text, and not its path: so an edit changes the method's fingerprint, and a
    worker needs no copy of the file.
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
        self, panel: Panel | pd.DataFrame, seed: int = 1, level: float = 0.95, **options: Any
    ) -> Any:
        data, formulas, terms = _for_r(panel) if isinstance(panel, Panel) else (panel, {}, {})
        request = {"data": data, "formulas": formulas, "seed": seed, "level": level, "options": options}
        answer = self._live_session().run(".call_fit(.request)", **{".request": request})
        return {_parameter(name, terms): value for name, value in answer.items()}

    def _live_session(self) -> RSession:
        if self._session is None or not self._session.alive:
            session = RSession()
            session.run(self.harness, **{".script": self.script})
            self._session = session
        return self._session


def r_method(script: str | os.PathLike[str], name: str | None = None) -> RMethod:
    """Register an R script that defines `fit <- function(data, ...)` as a method, and return it.

    The path is taken from the folder of the calling file. The name defaults to the script's own. The
    method is skipped where R, or a package that the script loads with `library`, is missing.
    """
    caller = sys._getframe(1).f_globals
    path = Path(caller.get("__file__", "notebook")).parent / script
    try:
        text = path.read_text(encoding="utf-8-sig")
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", "save it as UTF-8")
        raise InputError(f"Cannot read the R script {str(path)[:200]!r}: {cause}.") from None
    packages = [f"R:{package}" for package in _LIBRARY.findall(re.sub(r"#.*", "", text))]
    method = RMethod(text, name or path.stem, caller.get("__name__", "__main__"))
    return register_method(method, requires=["R", *packages])


def _for_r(panel: Panel) -> tuple[pd.DataFrame, dict[str, str], dict[str, str]]:
    """The long table, the model's formulas in its columns, and the term behind each renamed column."""
    data = panel.to_frame()
    data["id"] = pd.Categorical.from_codes(panel.subject_index, _labels(panel))
    sides, terms = {}, {}
    for part in "xzw":
        names, columns = getattr(panel, f"{part}_names"), []
        for name in (name for name in names if name != "Intercept"):
            column = f"{part}_{name}" if f"{part}_{name}" in data and f"{part}_{name}" not in names else name
            columns.append("`" + re.sub(r"([`\\])", r"\\\1", column) + "`")
            terms[column] = name
        sides[part] = " + ".join(["1" if "Intercept" in names else "0", *columns])
    mean = f"y ~ {sides['x']}" + " + offset(offset)" * (panel.linear_offset is not None)
    mixed = f"{mean} + ({sides['z']} | id)" if panel.z_names else mean
    variance = f"~ {sides['w'] if panel.w_names else 1}"
    return data, {"formula": mixed, "mean_formula": mean, "variance_formula": variance}, terms


def _labels(panel: Panel) -> Any:
    """Subjects drawn twice share a label, and R would merge them."""
    labels = pd.Index(panel.subjects.astype(str))
    return labels if labels.is_unique else np.arange(1, panel.n_subjects + 1)


def _parameter(name: str, terms: dict[str, str]) -> str:
    """A coefficient's name in a study, from its name in R."""
    plain = re.sub(r"(?<!\w)\(Intercept\)", "Intercept", name.replace("`", ""))
    return terms.get(plain, plain)
