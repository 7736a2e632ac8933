"""The house style of figures: colours, markers and Matplotlib settings.

It suits a journal, and stays legible to the colour-blind and when printed in grey.
"""

from contextlib import AbstractContextManager
from typing import Any

import matplotlib
from cycler import cycler

# Okabe and Ito's palette (Color Universal Design, 2008), with grey for its yellow, which is faint on white.
COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#8C8C8C")
MARKERS = ("o", "s", "^", "D", "v", "P", "X", "*")

_STYLE: dict[Any, Any] = {
    "figure.figsize": (6.5, 4.0),
    "figure.dpi": 110,
    "figure.facecolor": "white",
    "figure.constrained_layout.use": True,
    "figure.titlesize": 10,
    "figure.labelsize": 9,
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.labelsize": 9,
    "axes.linewidth": 0.6,
    "axes.axisbelow": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.prop_cycle": cycler(color=COLORS),
    "grid.color": "#E5E5E5",
    "grid.linewidth": 0.5,
    "lines.linewidth": 1.2,
    "lines.markersize": 4,
    "legend.frameon": False,
    "legend.fontsize": 8,
    "legend.title_fontsize": 8,
    "xtick.labelsize": 8,
    "ytick.labelsize": 8,
    "xtick.major.width": 0.6,
    "ytick.major.width": 0.6,
    "savefig.dpi": 300,
    "pdf.fonttype": 42,  # journals refuse Type 3 fonts
}


def house_style() -> AbstractContextManager[None]:
    """Draw inside `with house_style():`. The user's own Matplotlib settings come back afterwards."""
    return matplotlib.rc_context(_STYLE)


def house_color(series: int) -> str:
    """The colour of a series in the report's figures.

    Parameters
    ----------
    series : int
        Its number, from 0. There are eight colours, which then repeat. The last, also -1, is a grey.

    Returns
    -------
    str
        A colour for Matplotlib.

    Examples
    --------
    >>> import workbench as wb
    >>> wb.house_color(0), wb.house_color(-1)
    ('#0072B2', '#8C8C8C')
    """
    return COLORS[series % len(COLORS)]


def house_marker(series: int) -> str:
    """The marker of a series in the report's figures, which tells it apart when printed in grey.

    Parameters
    ----------
    series : int
        Its number, from 0. There are eight markers, which then repeat.

    Returns
    -------
    str
        A marker for Matplotlib.

    Examples
    --------
    >>> import workbench as wb
    >>> [wb.house_marker(series) for series in range(3)]
    ['o', 's', '^']
    """
    return MARKERS[series % len(MARKERS)]


def literal(text: object) -> str:
    """A user's text as a label, so that Matplotlib does not read `$...$` as mathematics."""
    return str(text).replace("$", r"\$")
