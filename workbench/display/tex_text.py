"""Plain text for LaTeX: its escaped form, its width when typeset, and where to break its lines."""

import re
import unicodedata

from workbench.display.tables import format_cell

_GREEK = {letter: unicodedata.name(letter).split()[-1].lower() for letter in "αβγδζηθικμνξπρστυφχψω"}
_GREEK |= {letter.upper(): _GREEK[letter].title() for letter in "γδθξπσφψω"}
_GREEK |= {
    "λ": "lambda",
    "Λ": "Lambda",
    "ε": "varepsilon",
    "ϵ": "epsilon",
    "ϕ": "phi",
    "\N{MICRO SIGN}": "mu",
}
_SYMBOLS = {"±": "pm", "×": "times", "≤": "leq", "≥": "geq", "≈": "approx", "≠": "neq", "∞": "infty"}
_SYMBOLS |= {"·": "cdot", "→": "to", "ℓ": "ell", "√": "surd"}
_LATEX = str.maketrans(
    {
        **{character: f"\\{character}" for character in "&%$#_{}"},
        **{character: f"${character}$" for character in "<>|"},
        **{character: f"$\\{name}$" for character, name in (_GREEK | _SYMBOLS).items()},
        **{character: f"$_{{{k}}}$" for k, character in enumerate("₀₁₂₃₄₅₆₇₈₉")},
        **{character: f"$^{{{k}}}$" for k, character in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")},
        # Straight after a row's \\, a bare [ or * would be read as its argument.
        **{
            "†": r"$^\dagger$",
            "‡": r"$^\ddagger$",
            "[": "{[}",
            "]": "{]}",
            "*": "{*}",
            "−": "$-$",
            "–": "--",
            "—": "---",
            "ᵢ": "$_{i}$",
            "⁻": "$^{-}$",
        },
        **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
    }
)
_ACCENTS = {
    "\N{COMBINING CIRCUMFLEX ACCENT}": "hat",
    "\N{COMBINING MACRON}": "bar",
    "\N{COMBINING TILDE}": "tilde",
}
_ACCENTED = re.compile(rf"(\$\\[A-Za-z]+\$|[A-Za-z])([{''.join(_ACCENTS)}])")

# Widths in Computer Modern, LaTeX's default font, in ems and rounded up. Other characters count as 0.8.
_EMS = {
    character: width
    for width, characters in {
        0.28: "il.,:;![]'|",
        0.34: "fj -ᵢ",
        0.4: "()rstI",
        0.45: "cez†‡₀₁₂₃₄₅₆₇₈₉⁰¹²³⁴⁵⁶⁷⁸⁹",
        0.5: "ago0123456789/*$–_",
        0.56: "bdhknpquvxyJS",
        0.69: "CEFLP",
        0.84: "m%#",
        1.06: "MW—→∞<>=≤≥≈≠±×·",
    }.items()
    for character in characters
}


def escape_latex(text: str) -> str:
    """LaTeX that prints this text, with Greek letters, signs and accents as mathematics."""
    escaped = _with_minus(unicodedata.normalize("NFC", format_cell(text))).translate(_LATEX)
    return _ACCENTED.sub(_accent_command, escaped)


def _accent_command(match: re.Match[str]) -> str:
    letter, accent = match.groups()
    return rf"$\{_ACCENTS[accent]}{{{letter.strip('$')}}}$"


def width_in_ems(text: str) -> float:
    """The width of a line of text, before it is escaped."""
    return sum(_EMS.get(character, 0.8) for character in _with_minus(text))


def wrapped(text: str, max_ems: float) -> list[str]:
    """Lines of at most so many ems. A word is broken only if it is longer than that."""
    if width_in_ems(text) <= max_ems:
        return [text]
    lines = [""]
    for word in text.split():
        if lines[-1] and width_in_ems(f"{lines[-1]} {word}") <= max_ems:
            lines[-1] += f" {word}"
            continue
        if lines[-1]:
            lines.append("")
        for character in word:
            if width_in_ems(lines[-1] + character) > max_ems:
                lines.append("")
            lines[-1] += character
    return lines


def _with_minus(text: str) -> str:
    """The text with a true minus sign for each hyphen that starts a number."""
    return re.sub(r"(?<![\w.)-])-(?=\.?\d)", "−", text)
