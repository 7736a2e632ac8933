"""`r_dgp`: use an R script as a data-generating process.

The arguments of the script's function `generate` are the DGP's settings. dgp.R is the part that runs in R.
"""

import inspect
import os
import sys
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from workbench.arrays import Floats
from workbench.dgp.registry import Dgp, Truth, register_dgp
from workbench.errors import InputError
from workbench.study.r.script import FACTOR_CODINGS, RScript, RWarning, read_script, script_path
from workbench.study.r.session import RError

# How R's `.Random.seed` begins: its default generators, and a Mersenne Twister that is due to be refilled.
_STATE_HEADER = (10403, 624)
_STATE_WORDS = 624
_MAX_INTEGER = 2**31 - 1


@dataclass(frozen=True)
class _Expression:
    """A default such as `2 * n`, which only R can evaluate."""

    code: str

    def __str__(self) -> str:
        return self.code


class _RArgument(inspect.Parameter):
    """A parameter with any name that R allows, such as `sd.b` or `lambda`, which Python's own refuses."""

    def __init__(self, name: str, default: Any) -> None:
        super().__init__("unnamed", inspect.Parameter.KEYWORD_ONLY, default=default)
        self._r_name = name

    @property
    def name(self) -> str:
        return self._r_name

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.name, self.default)  # `with_dropout` sends a signature to the workers


class RDgp(RScript):
    """Calls the function `generate` of a script. `r_dgp` makes one."""

    harness_file = Path(__file__).with_suffix(".R")
    usual_doc = "A DGP written in R."
    _arguments: list[dict[str, Any]] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_arguments": None}

    @property
    def __signature__(self) -> inspect.Signature:
        """That of `generate`, so that settings are checked and seeded as those of a Python function are."""
        if self._arguments is None:
            try:
                self._arguments = self._live_session().run(".dgp$settings()")
            except (RError, InputError) as error:
                raise InputError(f"The R script of the DGP {self.__name__} failed to load: {error}") from None
        parameters = [inspect.Parameter("_rng", inspect.Parameter.POSITIONAL_ONLY)]
        named = [argument for argument in self._arguments if argument["name"] != "..."]
        parameters += [_RArgument(argument["name"], _default_of(argument)) for argument in named]
        if len(named) < len(self._arguments):
            parameters.append(inspect.Parameter("_more", inspect.Parameter.VAR_KEYWORD))
        return inspect.Signature(parameters)

    def __call__(self, rng: np.random.Generator, /, **settings: Any) -> tuple[Any, Truth]:
        # The whole state is drawn. Among the 31-bit seeds of `set.seed`, a long study would meet one twice.
        words = rng.integers(-_MAX_INTEGER, _MAX_INTEGER, _STATE_WORDS)
        given = {name: value for name, value in settings.items() if not isinstance(value, _Expression)}
        request = {"state": np.concatenate([_STATE_HEADER, words]), "settings": _as_r_setting(given)}
        answer = self._live_session().run(".dgp$draw(.request)", **{".request": request})
        for message in answer["warnings"]:
            warnings.warn(message, RWarning, stacklevel=2)
        with open(answer["file"], "rb") as numbers:
            data = _unpack(answer["data"], numbers)
            truth = _unpack(answer["truth"], numbers) or {}
        return data, {name.replace("(Intercept)", "Intercept"): value for name, value in truth.items()}


def r_dgp(script: str | os.PathLike[str], name: str | None = None) -> Dgp:
    """Register an R script that defines `generate <- function(...)` as a data-generating process.

    R's generator is seeded from the replicate's stream before each call.

    Parameters
    ----------
    script : str or path
        The script, from the folder of the calling file. The arguments of its `generate` are the DGP's
        settings, and it returns `list(data = , truth = )`.
    name : str, optional
        The DGP's name. By default it is the script's own.

    Returns
    -------
    callable
        The DGP, for a study's `sweep` or for `simulate`.

    Examples
    --------
    >>> from pathlib import Path
    >>> import workbench as wb
    >>> script = Path("normal_sample.R").resolve()
    >>> _ = script.write_text("generate <- function(n = 20) list(data = rnorm(n), truth = list(mu = 0))")
    >>> wb.r_dgp(script).__name__
    'normal_sample'
    """
    caller = sys._getframe(1).f_globals
    path = script_path(script, caller)
    return register_dgp(RDgp(read_script(path), name or path.stem, caller.get("__name__", "__main__")))


# From the study to R


def _default_of(argument: Mapping[str, Any]) -> Any:
    if "code" in argument:
        return _Expression(argument["code"])
    return _as_python_setting(argument.get("value", inspect.Parameter.empty))


def _as_python_setting(value: Any) -> Any:
    """R's `c(100, 0.5)` is shown and compared as a config's `[100, 0.5]` is."""
    if isinstance(value, list):
        return tuple(map(_as_python_setting, value))
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _as_r_setting(value: Any) -> Any:
    """A whole number goes as a double, as it does when typed in R: a product of R's integers may overflow."""
    if isinstance(value, Mapping):
        return {name: _as_r_setting(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_as_r_setting(item) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return float(value) if type(value) is int else value


# From R to the study


def _unpack(about: Mapping[str, Any] | None, numbers: IO[bytes]) -> Any:
    """A value as `pack` in dgp.R describes it. Its numbers are the next in the file."""
    if about is None:
        return None
    if about["kind"] == "frame":
        return _read_frame(dict(zip(about["names"], about["parts"], strict=True)), numbers)
    if about["kind"] == "list":
        parts = [_unpack(part, numbers) for part in about["parts"]]
        return dict(zip(about["names"], parts, strict=True)) if about["names"] else parts
    values = _read_column(about, numbers)
    if len(values) == 1:
        return values.tolist()[0]
    if about["shape"]:
        return np.asarray(values).reshape([int(size) for size in about["shape"]], order="F")
    return pd.Series(values, index=about["names"]) if about["names"] else values


def _read_frame(columns: Mapping[str, Any], numbers: IO[bytes]) -> pd.DataFrame:
    """Order and contrasts decide what a coefficient means in R, so they are noted for a method in R."""
    frame = pd.DataFrame({name: _read_column(about, numbers) for name, about in columns.items()}, copy=False)
    codings = {
        name: {key: about.get(key) for key in ("levels", "ordered", "contrasts")}
        for name, about in columns.items()
        if about.get("ordered") or about.get("contrasts")
    }
    if codings:
        frame.attrs[FACTOR_CODINGS] = codings
    return frame


def _read_column(about: Mapping[str, Any], numbers: IO[bytes]) -> Any:
    values: Floats = np.fromfile(numbers, float, count=int(about["length"]))
    is_missing = np.isnan(values)
    values[is_missing] = np.nan  # R's NA is a signalling NaN, on which NumPy's arithmetic warns
    match about["kind"]:
        case "factor" | "text":
            codes = np.where(is_missing, -1, values - 1).astype(int)
            factor = pd.Categorical.from_codes(codes, about["levels"], ordered=about.get("ordered", False))
            return factor if about["kind"] == "factor" else np.asarray(factor, object)
        case "date":
            return pd.to_datetime(values, unit="D")
        case "time":
            times = pd.to_datetime(values, unit="s")
            return (
                times if about["zone"] in ("", "UTC") else times.tz_localize("UTC").tz_convert(about["zone"])
            )
        case "duration":
            return pd.to_timedelta(values, unit="s")
        case "integer" | "logical" if not is_missing.any():
            return values.astype(bool if about["kind"] == "logical" else np.int64)
    return values
