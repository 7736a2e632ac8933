"""Q-Q and Manhattan plots of a scan."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike
from scipy.special import betaincinv, chdtri

from workbench.arrays import Floats
from workbench.display.coefficients import FitFigure
from workbench.display.style import COLORS, house_style, literal
from workbench.errors import InputError, require_choice, require_level

_TESTS = {"mean": "Mean", "within": "Within-subject variance", "joint": "Joint"}
_GRID = 600  # of the points in one cell of a grid this fine, one is drawn
_MOST_NAMED = 3
_POINTS: dict[str, Any] = {
    "linestyle": "",
    "marker": "o",
    "ms": 2.2,
    "mew": 0,
    "clip_on": False,
    "in_layout": False,
}


def plot_scan(
    scan: pd.DataFrame,
    *,
    tests: str | Sequence[str] = ("mean", "within", "joint"),
    chromosome: ArrayLike | None = None,
    position: ArrayLike | None = None,
    level: float = 0.95,
) -> Figure:
    """Draw a Manhattan plot and a Q-Q plot for each test of a scan.

    Parameters
    ----------
    scan
        The table that `scan` of a WiSER fit returned.
    tests
        Any of `mean`, `within` and `joint`.
    chromosome, position
        Each covariate's group, and its place in that group: the name of a column of `scan`, a Series
        indexed by covariate, or values in the table's order. By default, the covariates keep their order.
    level
        The level of the Q-Q plot's pointwise band, and of the dashed line, which is Bonferroni's threshold.

    Returns
    -------
    matplotlib.figure.Figure
        A row for each test. Covariates without a p-value are left out.

    Examples
    --------
    >>> import pandas as pd
    >>> import workbench as wb
    >>> scan = pd.DataFrame({"within_p": [0.5, 0.0001, 0.2]}, index=["a", "b", "c"])
    >>> len(wb.plot_scan(scan, tests="within").axes)
    2
    """
    require_level(level)
    chosen = [tests] if isinstance(tests, str) else list(tests)
    for test in chosen or [""]:
        require_choice("test", test, _TESTS)
        if not isinstance(scan, pd.DataFrame) or f"{test}_p" not in scan:
            raise InputError(f"plot_scan needs the table of a scan, with its column {test}_p.")
    groups = pd.Series("", scan.index) if chromosome is None else _column(scan, chromosome, "chromosome")
    places = None if position is None else pd.to_numeric(_column(scan, position, "position"), errors="coerce")
    if places is not None and not np.isfinite(places.to_numpy(float)).all():
        raise InputError("position must be a number for each covariate.")
    x, codes, ticks = _layout(groups, places)
    with house_style():
        figure = FitFigure(figsize=(6.5, 0.4 + 1.75 * len(chosen)))
        grid = figure.subplots(len(chosen), 2, squeeze=False, width_ratios=[3, 1], sharey="row", sharex="col")
        for (wide, square), test in zip(grid, chosen, strict=True):
            p = scan[f"{test}_p"].to_numpy(float, na_value=np.nan)
            known = ~np.isnan(p)
            wide.set_title(_TESTS[test], loc="left")
            wide.set_ylabel(r"$-\log_{10} p$")
            if not known.any():
                wide.text(0.5, 0.5, "No p-values", transform=wide.transAxes, ha="center")
                continue
            heights = -np.log10(p[known].clip(np.finfo(float).tiny))
            _manhattan(wide, x[known], heights, codes[known], scan.index[known], level)
            _quantiles(square, heights, 2 if test == "joint" else 1, level)
        wide.set_xlabel(
            "Chromosome" if chromosome is not None else "Covariate" if places is None else "Position"
        )
        square.set_xlabel(r"Expected $-\log_{10} p$")
        if chromosome is not None:
            wide.set_xticks(list(ticks.values()), list(ticks))
        elif places is None and len(scan) <= 25:
            wide.set_xticks(x, map(literal, scan.index), rotation=45, ha="right", rotation_mode="anchor")
        figure.align_ylabels()
        figure.draw_without_rendering()  # ticks are made on the first draw, in the style then in force
    return figure


def _column(scan: pd.DataFrame, given: Any, option: str) -> pd.Series:
    if isinstance(given, str):
        require_choice(f"column for {option}", given, scan.columns)
        given = scan[given]
    elif isinstance(given, pd.Series) and given.index.is_unique and scan.index.isin(given.index).all():
        given = given.reindex(scan.index)
    if np.ndim(given) != 1 or len(given) != len(scan) or pd.isna(np.asarray(given)).any():
        raise InputError(f"{option} needs a value for each of the {len(scan):,} covariates.")
    return pd.Series(np.asarray(given), scan.index)


def _layout(groups: pd.Series, places: pd.Series | None) -> tuple[Floats, Any, dict[str, float]]:
    """Each covariate's x and the number of its group, and the x of each group's label that has room."""
    codes, labels = pd.factorize(groups, sort=groups.dtype.kind in "iuf")
    within = pd.Series(codes).groupby(codes).cumcount() + 1 if places is None else places
    x = within.to_numpy(float)
    if len(labels) < 2:
        return x, codes, {literal(label): (x.min() + x.max()) / 2 for label in labels}
    ends = pd.Series(x).groupby(codes).agg(["min", "max"]).to_numpy()
    widths = ends[:, 1] - ends[:, 0]
    widths += max(widths.sum(), 1) / 200
    starts = np.cumsum(widths) - widths
    ticks, taken = {}, -np.inf
    for label, middle in zip(map(literal, labels), starts + widths / 2, strict=True):
        half = (len(label) + 0.6) * widths.sum() / 120
        if middle - half > taken:
            ticks[label], taken = middle, middle + half
    return x + (starts - ends[:, 0])[codes], codes, ticks


def _visible(x: Floats, y: Floats) -> Any:
    """The points that others do not hide, so that a million covariates make a small file."""
    column, row = (np.round(_GRID * (each - each.min()) / (np.ptp(each) or 1)) for each in (x, y))
    return np.unique(column * _GRID + row // 4, return_index=True)[1]


def _manhattan(axes: Axes, x: Floats, heights: Floats, codes: Any, names: pd.Index, level: float) -> None:
    drawn, threshold = _visible(x, heights), -np.log10((1 - level) / len(x))
    for parity, color in enumerate((COLORS[0], COLORS[5])):
        own = drawn[codes[drawn] % 2 == parity]
        axes.plot(x[own], heights[own], color=color, **_POINTS)
    axes.axhline(threshold, color=COLORS[1], linewidth=0.7, linestyle="--")
    axes.set_ylim(0, 1.12 * max(heights.max(), threshold))
    axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    axes.margins(x=0.02)
    free = heights > threshold
    for _ in range(_MOST_NAMED):  # the highest peaks, if they are far enough apart for their names
        if free.any():
            k = np.where(free, heights, 0).argmax()
            side = -1 if x[k] > x.min() + 0.8 * np.ptp(x) else 1
            style: dict[str, Any] = {"ha": "left" if side > 0 else "right", "va": "center", "fontsize": 7}
            axes.annotate(
                literal(names[k]), (x[k], heights[k]), (3 * side, 0), textcoords="offset points", **style
            )
            free &= np.abs(x - x[k]) > 0.15 * np.ptp(x)


def _quantiles(axes: Axes, heights: Floats, df: int, level: float) -> None:
    """The band holds each order statistic of independent uniform p-values with the chance `level`."""
    n, observed = len(heights), np.sort(heights)[::-1]
    expected = -np.log10(np.arange(1, n + 1) / (n + 1))
    ranks = np.unique(np.geomspace(1, n, 100).round().astype(int))
    band = (-np.log10(betaincinv(ranks, n + 1 - ranks, (1 + side * level) / 2)) for side in (-1, 1))
    axes.fill_between(expected[ranks - 1], *band, color="#E5E5E5", linewidth=0)
    axes.plot([0, expected[0]], [0, expected[0]], color=COLORS[7], linewidth=0.6)
    drawn = _visible(expected, observed)
    axes.plot(expected[drawn], observed[drawn], color=COLORS[0], **_POINTS)
    axes.xaxis.set_major_locator(MaxNLocator(4, integer=True))
    inflation = chdtri(df, 10 ** -np.median(heights)) / chdtri(df, 0.5)
    axes.set_title(rf"$\lambda$ = {inflation:.2f}", loc="left")
