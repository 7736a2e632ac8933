"""The pictures of a scan: a Manhattan plot and a Q-Q plot of the p-values of each test."""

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

_TITLES = {"mean": "Mean", "within": "Within-subject variance", "joint": "Joint"}
_GRID = 600  # of the points in one cell of a grid this fine, one is drawn
_MAX_NAMED_PEAKS = 3
_MAX_NAMED_TICKS = 25
_POINT_STYLE: dict[str, Any] = {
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
    chosen = _chosen_tests(scan, tests)
    groups = pd.Series("", scan.index) if chromosome is None else _column(scan, chromosome, "chromosome")
    positions = None if position is None else _positions(scan, position)
    x, group_numbers, ticks = _horizontal_axis(groups, positions)
    with house_style():
        figure = FitFigure(figsize=(6.5, 0.4 + 1.75 * len(chosen)))
        grid = figure.subplots(len(chosen), 2, squeeze=False, width_ratios=[3, 1], sharey="row", sharex="col")
        for (manhattan, qq), test in zip(grid, chosen, strict=True):
            p = scan[f"{test}_p"].to_numpy(float, na_value=np.nan)
            tested = ~np.isnan(p)
            manhattan.set_title(_TITLES[test], loc="left")
            manhattan.set_ylabel(r"$-\log_{10} p$")
            if not tested.any():
                manhattan.text(0.5, 0.5, "No p-values", transform=manhattan.transAxes, ha="center")
                continue
            heights = -np.log10(p[tested].clip(np.finfo(float).tiny))
            _draw_manhattan(manhattan, x[tested], heights, group_numbers[tested], scan.index[tested], level)
            _draw_qq(qq, heights, df=2 if test == "joint" else 1, level=level)

        manhattan, qq = grid[-1]  # only the last row labels its x axes
        qq.set_xlabel(r"Expected $-\log_{10} p$")
        if chromosome is not None:
            manhattan.set_xlabel("Chromosome")
            manhattan.set_xticks(list(ticks.values()), list(ticks))
        elif positions is not None:
            manhattan.set_xlabel("Position")
        else:
            manhattan.set_xlabel("Covariate")
            if len(scan) <= _MAX_NAMED_TICKS:
                names = map(literal, scan.index)
                manhattan.set_xticks(x, names, rotation=45, ha="right", rotation_mode="anchor")
        figure.align_ylabels()
        figure.draw_without_rendering()  # ticks are made on the first draw, in the style then in force
    return figure


def _chosen_tests(scan: pd.DataFrame, tests: str | Sequence[str]) -> list[str]:
    chosen = [tests] if isinstance(tests, str) else list(tests)
    for test in chosen or [""]:  # an empty list is refused like an unknown test
        require_choice("test", test, _TITLES)
        if not isinstance(scan, pd.DataFrame) or f"{test}_p" not in scan:
            raise InputError(f"plot_scan needs the table of a scan, with its column {test}_p.")
    return chosen


def _column(scan: pd.DataFrame, given: Any, option: str) -> pd.Series:
    """A value for each covariate, from a column's name, a Series by covariate, or values in order."""
    if isinstance(given, str):
        require_choice(f"column for {option}", given, scan.columns)
        given = scan[given]
    elif isinstance(given, pd.Series) and given.index.is_unique and scan.index.isin(given.index).all():
        given = given.reindex(scan.index)
    if np.ndim(given) != 1 or len(given) != len(scan) or pd.isna(np.asarray(given)).any():
        raise InputError(f"{option} needs a value for each of the {len(scan):,} covariates.")
    return pd.Series(np.asarray(given), scan.index)


def _positions(scan: pd.DataFrame, given: Any) -> pd.Series:
    positions = pd.to_numeric(_column(scan, given, "position"), errors="coerce")
    if not np.isfinite(positions.to_numpy(float)).all():
        raise InputError("position must be a number for each covariate.")
    return positions


def _horizontal_axis(groups: pd.Series, positions: pd.Series | None) -> tuple[Floats, Any, dict[str, float]]:
    """Lay the groups end to end.

    The results are each covariate's x, the number of its group, and the x of each label that has room.
    """
    group_numbers, labels = pd.factorize(groups, sort=groups.dtype.kind in "iuf")
    if positions is None:
        positions = pd.Series(group_numbers).groupby(group_numbers).cumcount() + 1
    x = positions.to_numpy(float)
    if len(labels) < 2:
        return x, group_numbers, {literal(label): (x.min() + x.max()) / 2 for label in labels}

    lowest, highest = pd.Series(x).groupby(group_numbers).agg(["min", "max"]).to_numpy().T
    widths = highest - lowest
    widths += max(widths.sum(), 1) / 200  # the gap between groups
    starts = np.cumsum(widths) - widths
    ticks = {}
    end_of_last_label = -np.inf
    for label, middle in zip(map(literal, labels), starts + widths / 2, strict=True):
        half_width = (len(label) + 0.6) * widths.sum() / 120  # the axis has room for about 60 characters
        if middle - half_width > end_of_last_label:
            ticks[label] = middle
            end_of_last_label = middle + half_width
    return x + (starts - lowest)[group_numbers], group_numbers, ticks


def _visible(x: Floats, y: Floats) -> Any:
    """The points that others do not hide, so that a million covariates make a small file."""
    column, row = (np.round(_GRID * (values - values.min()) / (np.ptp(values) or 1)) for values in (x, y))
    _, first_in_cell = np.unique(column * _GRID + row // 4, return_index=True)  # a panel is wide and low
    return first_in_cell


def _draw_manhattan(
    axes: Axes, x: Floats, heights: Floats, group_numbers: Any, names: pd.Index, level: float
) -> None:
    visible = _visible(x, heights)
    for parity, color in enumerate((COLORS[0], COLORS[5])):  # neighbouring groups differ in colour
        drawn = visible[group_numbers[visible] % 2 == parity]
        axes.plot(x[drawn], heights[drawn], color=color, **_POINT_STYLE)
    threshold = -np.log10((1 - level) / len(x))  # Bonferroni's
    axes.axhline(threshold, color=COLORS[1], linewidth=0.7, linestyle="--")
    axes.set_ylim(0, 1.12 * max(heights.max(), threshold))
    axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    axes.margins(x=0.02)
    _name_peaks(axes, x, heights, names, threshold)


def _name_peaks(axes: Axes, x: Floats, heights: Floats, names: pd.Index, threshold: float) -> None:
    """Name the highest points above the threshold, if they are far enough apart for their names."""
    eligible = heights > threshold
    for _ in range(_MAX_NAMED_PEAKS):
        if not eligible.any():
            break
        peak = np.where(eligible, heights, 0).argmax()
        near_right_edge = x[peak] > x.min() + 0.8 * np.ptp(x)
        axes.annotate(
            literal(names[peak]),
            (x[peak], heights[peak]),
            (-3 if near_right_edge else 3, 0),
            textcoords="offset points",
            ha="right" if near_right_edge else "left",
            va="center",
            fontsize=7,
        )
        eligible &= np.abs(x - x[peak]) > 0.15 * np.ptp(x)


def _draw_qq(axes: Axes, heights: Floats, df: int, level: float) -> None:
    """The band holds each order statistic of independent uniform p-values with the chance `level`."""
    n = len(heights)
    observed = np.sort(heights)[::-1]
    expected = -np.log10(np.arange(1, n + 1) / (n + 1))
    ranks = np.unique(np.geomspace(1, n, 100).round().astype(int))
    upper = -np.log10(betaincinv(ranks, n + 1 - ranks, (1 - level) / 2))
    lower = -np.log10(betaincinv(ranks, n + 1 - ranks, (1 + level) / 2))
    axes.fill_between(expected[ranks - 1], upper, lower, color="#E5E5E5", linewidth=0)
    axes.plot([0, expected[0]], [0, expected[0]], color=COLORS[7], linewidth=0.6)
    visible = _visible(expected, observed)
    axes.plot(expected[visible], observed[visible], color=COLORS[0], **_POINT_STYLE)
    axes.xaxis.set_major_locator(MaxNLocator(4, integer=True))
    inflation = chdtri(df, 10 ** -np.median(heights)) / chdtri(df, 0.5)  # the genomic control factor
    axes.set_title(rf"$\lambda$ = {inflation:.2f}", loc="left")
