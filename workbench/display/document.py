"""A short text with headings, lists and tables, as Markdown or LaTeX. Code stands between backticks."""

import re
from collections.abc import Callable
from typing import NamedTuple

import pandas as pd

from workbench.display.latex import to_latex
from workbench.display.tables import escape_markdown, to_markdown
from workbench.display.tex_text import escape_latex


class CaptionedTable(NamedTuple):
    """A table within a document."""

    frame: pd.DataFrame
    caption: str
    label: str  # by which LaTeX refers to it


Block = str | list[str] | CaptionedTable  # a paragraph, a list or a table
Document = dict[str, list[Block]]  # by heading


def as_markdown(document: Document) -> str:
    """With headings of the second level."""
    parts = []
    for heading, blocks in document.items():
        parts.append(f"## {heading}")
        for block in blocks:
            if isinstance(block, CaptionedTable):
                parts.append(to_markdown(block.frame, block.caption).rstrip())
            elif isinstance(block, list):
                parts.append("\n".join(f"- {_markdown(item)}" for item in block))
            else:
                parts.append(_markdown(block))
    return "\n\n".join(parts) + "\n"


def as_latex(document: Document) -> str:
    """As subsections, for `\\input`. A table needs booktabs."""
    parts = []
    for heading, blocks in document.items():
        parts.append(rf"\subsection*{{{heading}}}")
        for block in blocks:
            if isinstance(block, CaptionedTable):
                parts.append(to_latex(block.frame, block.caption, label=block.label).rstrip())
            elif isinstance(block, list):
                items = (rf"\item {_latex(item)}" for item in block)
                parts.append("\n".join([r"\begin{itemize}", *items, r"\end{itemize}"]))
            else:
                parts.append(_latex(block))
    return "\n\n".join([r"\begin{sloppypar}", *parts, r"\end{sloppypar}"]) + "\n"


def _markdown(text: str) -> str:
    return _set(text, escape_markdown, lambda code: f"`{code}`")


def _latex(text: str) -> str:
    return _set(text, escape_latex, lambda code: rf"\texttt{{{escape_latex(code)}}}")


def _set(text: str, plain: Callable[[str], str], code: Callable[[str], str]) -> str:
    pieces = re.split(r"`([^`]+)`", text)
    return "".join(code(piece) if k % 2 else plain(piece) for k, piece in enumerate(pieces))
