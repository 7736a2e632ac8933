"""A DataFrame as Markdown, LaTeX, HTML, CSV or plain text. The index is left out, and text stays text."""

import html
import re
import unicodedata
from collections.abc import Callable, Sequence
from numbers import Integral, Real

import pandas as pd

# Figures, perhaps with an error or a mark: `0.95 (0.01)*`, `<0.001`, `[1.2, 3.4]`.
_FIGURES = re.compile(r"[-+−<>(\[ ]*\d[-+−\d.,e%±×*†‡()\[\] ]*|[-–—]")
_MARKDOWN = re.compile(r"[\\`*\[\]|$~]|(?<![^\W_])_|_(?![^\W_])")
_BOUND = re.compile(r"<\d[-\d.e]*")  # such as <0.001, which is no tag, and should be legible in a terminal
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")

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
_SYMBOLS |= {"·": "cdot", "→": "to", "†": "dagger", "‡": "ddagger", "ℓ": "ell", "√": "surd"}
_LATEX = str.maketrans(
    {
        **{character: f"\\{character}" for character in "&%$#_{}"},
        **{character: f"${character}$" for character in "<>|"},
        **{character: f"$\\{name}$" for character, name in (_GREEK | _SYMBOLS).items()},
        **{character: f"$_{{{k}}}$" for k, character in enumerate("₀₁₂₃₄₅₆₇₈₉")},
        **{character: f"$^{{{k}}}$" for k, character in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")},
        # Straight after a row's \\, a bare [ or * would be read as its argument.
        **{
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


def format_cell(value: object) -> str:
    """One line of text: four significant figures for a float, and nothing for a missing value."""
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return ""
    if isinstance(value, Real) and not isinstance(value, Integral):
        return f"{float(value):.0f}" if 1e4 <= abs(float(value)) < 1e9 else f"{float(value):.4g}"
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]+", " ", str(value))


def escape_markdown(text: str) -> str:
    text = _MARKDOWN.sub(r"\\\g<0>", re.sub(r"&(?=#?\w+;)", "&amp;", format_cell(text)))
    return text if _BOUND.fullmatch(text) else text.replace("<", "&lt;")


def escape_latex(text: str) -> str:
    text = re.sub(r"(?<![\w.)-])-(?=\.?\d)", "−", unicodedata.normalize("NFC", format_cell(text)))
    return text.translate(_LATEX)


def _grid(frame: pd.DataFrame, escape: Callable[[str], str]) -> tuple[list[list[str]], list[bool]]:
    """The header and rows as escaped text, and whether each column holds figures."""
    columns = [[format_cell(value) for value in column.array] for _, column in frame.items()]
    figures = [any(column) and all(map(_FIGURES.fullmatch, filter(None, column))) for column in columns]
    header = [" ".join(map(str, name)).strip() if isinstance(name, tuple) else name for name in frame.columns]
    rows = [[format_cell(name) for name in header], *zip(*columns, strict=True)]
    return [[escape(cell) for cell in row] for row in rows], figures


def _padded(rows: list[list[str]], figures: Sequence[bool], least: int = 0) -> list[list[str]]:
    widths = [max(least, *map(len, column)) for column in zip(*rows, strict=True)]
    layout = list(zip(widths, figures, strict=True))
    return [
        [
            cell.rjust(width) if right else cell.ljust(width)
            for cell, (width, right) in zip(row, layout, strict=True)
        ]
        for row in rows
    ]


def to_text(frame: pd.DataFrame) -> str:
    """Aligned columns for a terminal."""
    return "\n".join("  ".join(row).rstrip() for row in _padded(*_grid(frame, str))) + "\n"


def to_markdown(frame: pd.DataFrame, caption: str | None = None) -> str:
    """A pipe table, below its caption."""
    rows, figures = _grid(frame, escape_markdown)
    header, *body = _padded(rows, figures, least=3)
    rule = [
        "-" * (len(name) - 1) + (":" if right else "-") for name, right in zip(header, figures, strict=True)
    ]
    table = "".join(f"| {' | '.join(row)} |\n" for row in (header, rule, *body))
    return f"{escape_markdown(caption)}\n\n{table}" if caption else table


def to_latex(frame: pd.DataFrame, caption: str | None = None) -> str:
    """A booktabs `tabular`; with a caption, inside a `table`."""
    rows, figures = _grid(frame, escape_latex)
    header, *body = (" & ".join(row) + r" \\" for row in _padded(rows, figures))
    alignment = "".join("r" if right else "l" for right in figures)
    lines = [rf"\begin{{tabular}}{{{alignment}}}", r"\toprule", header, r"\midrule", *body]
    lines += [r"\bottomrule", r"\end{tabular}"]
    if caption:
        lines = [
            r"\begin{table}",
            r"\centering",
            rf"\caption{{{escape_latex(caption)}}}",
            *lines,
            r"\end{table}",
        ]
    return "\n".join(lines) + "\n"


def to_html(frame: pd.DataFrame, caption: str | None = None) -> str:
    """A `<table>`, with figures aligned to the right."""
    (header, *body), figures = _grid(frame, html.escape)
    styles = [f' style="text-align:{"right" if right else "left"}"' for right in figures]

    def line(tag: str, row: list[str]) -> str:
        cells = (f"<{tag}{style}>{cell}</{tag}>" for cell, style in zip(row, styles, strict=True))
        return f"<tr>{''.join(cells)}</tr>\n"

    title = f"<caption>{html.escape(caption)}</caption>\n" if caption else ""
    rows = "".join(line("td", row) for row in body)
    return f"<table>\n{title}<thead>{line('th', header)}</thead>\n<tbody>\n{rows}</tbody>\n</table>\n"


def to_csv(frame: pd.DataFrame) -> str:
    """Full precision. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    guarded = frame.copy()
    for k, (_, column) in enumerate(frame.items()):
        if not pd.api.types.is_numeric_dtype(column):
            guarded.isetitem(k, pd.Series([_inert(value) for value in column], frame.index, dtype=object))
    return guarded.rename(columns=_inert).to_csv(index=False, lineterminator="\n")


def _inert(value: object) -> object:
    if not isinstance(value, str):
        return value
    # A bare carriage return is written unquoted, and would start a new row.
    return ("'" * value.startswith(_FORMULA_STARTS) + value).replace("\r\n", "\n").replace("\r", "\n")
