"""Names from a config or from code, as a reader should see them."""

import re
import unicodedata
from collections.abc import Mapping
from typing import Any

import pandas as pd

Labels = Mapping[Any, Any]  # a study's own text for a name

_WORDS = {
    "n_i": "nᵢ",
    "p_value": "p-value",
    "mcse": "Monte Carlo SE",
    "bias_eliminated_coverage": "bias-eliminated coverage",
    "relative_se_error": "relative error of model SE",
    "mean_seconds": "mean time (s)",
    "median_seconds": "median time (s)",
    "wiser": "WiSER",
}
_ACRONYMS = "se sd mse rmse mae auc roc dgp gee lmm glmm mmrm blb nig locf ols ml reml ancova icc cpu"
_GREEK_NAMES = "alpha beta gamma delta epsilon eta theta kappa lambda mu nu rho sigma tau phi psi omega"
_WORDS |= {each: each.upper() for each in _ACRONYMS.split()}
_GREEK = {
    spelling: unicodedata.lookup(f"GREEK {case} LETTER {name.replace('lambda', 'lamda')}")
    for name in _GREEK_NAMES.split()
    for spelling, case in ((name, "SMALL"), (name.title(), "CAPITAL"))
    if case == "SMALL" or name in ["gamma", "delta", "theta", "lambda", "sigma", "phi", "psi", "omega"]
}
_SUBSCRIPTS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")


def header(name: object, labels: Labels) -> str:
    """A column's or an axis's heading: `empirical_se` becomes Empirical SE, and `tau2` becomes τ₂."""
    text = str(name)
    if text in labels:
        return str(labels[text])
    parts = re.split("(, | = )", text)
    spelled = "".join(words(part, labels) for part in parts)
    is_word = re.match(r"[a-z]{3}[a-z-]*(?:$|[ ,])|[a-z]{2} \w", spelled) and parts[0] not in labels
    return spelled[0].upper() + spelled[1:] if is_word else spelled


def words(name: str, labels: Labels) -> str:
    """A name within a sentence."""
    if name in labels:
        return str(labels[name])
    if name in _WORDS:
        return _WORDS[name]
    pieces = re.split(r"(?<=[^\W_])_+(?=[^\W_])| ", name)
    return " ".join(_WORDS.get(piece) or symbol(piece) for piece in pieces)


def symbol(name: str) -> str:
    """The Greek letter that a name such as `beta1` spells, or else the name."""
    stem = name.rstrip("0123456789")
    return _GREEK[stem] + name[len(stem) :].translate(_SUBSCRIPTS) if stem in _GREEK else name


def level_text(level: Any, labels: Labels) -> str:
    """A method, a parameter or a setting's value. It keeps its name in the config, unless it has a label."""
    if isinstance(level, str):
        return str(labels[level]) if level in labels else symbol(level)
    if pd.isna(level):
        return "–"
    return f"{level:.10g}" if isinstance(level, float) else str(level)


def setting_text(levels: Mapping[str, Any], labels: Labels) -> str:
    """Settings in one line, such as `lmm, m = 40`. Those without a value are left out."""
    return ", ".join(
        level_text(level, labels)
        if name in ("dgp", "method")
        else f"{words(name, labels)} = {level_text(level, labels)}"
        for name, level in levels.items()
        if not pd.isna(level)
    )
