"""Turn names from a config or from code, such as `empirical_se` or `tau2`, into text for a reader."""

import re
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
_GREEK_CAPITALS = "Gamma Delta Theta Lambda Sigma Phi Psi Omega"  # the others look like Latin letters
_WORDS |= {acronym: acronym.upper() for acronym in _ACRONYMS.split()}
_GREEK = dict(zip(_GREEK_NAMES.split(), "αβγδεηθκλμνρστφψω", strict=True))
_GREEK |= {name: _GREEK[name.lower()].upper() for name in _GREEK_CAPITALS.split()}
# Only text that starts with a word gets a capital: a short name such as `m` or `df` is a symbol.
_STARTS_WITH_WORD = re.compile(r"[a-z]{3}[a-z-]*(?:$|[ ,])|[a-z]{2} \w")
_SUBSCRIPTS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")


def header(name: object, labels: Labels) -> str:
    """A column's or an axis's heading: `empirical_se` becomes Empirical SE, and `tau2` becomes τ₂."""
    text = str(name)
    if text in labels:
        return str(labels[text])
    parts = re.split("(, | = )", text)
    spelled = "".join(words(part, labels) for part in parts)
    if _STARTS_WITH_WORD.match(spelled) and parts[0] not in labels:
        return spelled[0].upper() + spelled[1:]
    return spelled


def words(name: str, labels: Labels) -> str:
    """A name as it reads within a sentence, with spaces for its underscores."""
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
    parts = []
    for name, level in levels.items():
        if pd.isna(level):
            continue
        text = level_text(level, labels)
        parts.append(text if name in ("dgp", "method") else f"{words(name, labels)} = {text}")
    return ", ".join(parts)
