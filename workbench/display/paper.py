"""Tables for a paper: any table of estimates, rounded and headed for a reader, in each output format."""

import html
import math
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import pandas as pd

from workbench.display import tables
from workbench.display.latex import to_latex
from workbench.display.summary import TEXT_WIDTH, Destination, decimals, p_value_text, rounded, saved
from workbench.errors import InputError

_SE_DIGITS = 3  # significant figures
_HEADINGS = {"se": "SE", "p_value": "p-value"}
# Each estimate, and the columns that are rounded as it is.
_ROUNDED_TOGETHER = {
    "estimate": ("se", "lower", "upper"),
    "response": ("response_lower", "response_upper"),
    "ratio": ("ratio_lower", "ratio_upper"),
}


@dataclass(frozen=True, eq=False, repr=False)
class PaperTable:
    """A table that prints as text, shows in Jupyter, and is exported by `to_markdown` and `to_latex`.

    Attributes
    ----------
    cells : pandas.DataFrame
        The table as text.
    caption : str
        What stands above it.
    notes : tuple of str
        What stands below it.

    Examples
    --------
    >>> import workbench as wb
    >>> fit = wb.lmm("Reaction ~ Days + (1 | Subject)", wb.example("sleepstudy"))
    >>> wb.paper_table(fit.anova()).cells["p-value"].tolist()
    ['<0.0001']
    """

    cells: pd.DataFrame
    caption: str
    notes: tuple[str, ...]

    def to_markdown(self, path: Destination = None) -> str:
        """A pipe table. It is also written to `path` if there is one."""
        return saved(tables.to_markdown(self.cells, self.caption, self.notes), path)

    def to_latex(self, path: Destination = None) -> str:
        """A booktabs table: a float if it has a caption or notes, and else a bare `tabular`."""
        caption = self.caption or ("Estimates." if self.notes else None)
        return saved(to_latex(self.cells, caption, self.notes), path)

    def __repr__(self) -> str:
        parts = [self.caption, tables.to_text(self.cells).rstrip(), "\n".join(map(_wrapped, self.notes))]
        return "\n\n".join(part for part in parts if part)

    def _repr_html_(self) -> str:
        notes = "".join(f"<p>{html.escape(note)}</p>\n" for note in self.notes)
        return tables.to_html(self.cells, self.caption) + notes


def paper_table(table: pd.DataFrame, caption: str = "", notes: Sequence[str] = ()) -> PaperTable:
    """Round a table of results for a paper, and give it a caption.

    An estimate and its limits get the decimals of three significant figures of its standard error. Rows of
    a similar size share their decimals.

    Parameters
    ----------
    table
        From `anova`, `marginal_means`, `marginal_differences`, `contrast` or `table`; any of its columns.
    caption
        The text above it.
    notes
        Sentences below it, such as the fit's `notes`.

    Returns
    -------
    PaperTable
        It prints as text, and has `to_markdown` and `to_latex`.

    Examples
    --------
    >>> import workbench as wb
    >>> formula = "distance ~ Sex * factor(age) + (1 | Subject)"
    >>> fit = wb.lmm(formula, wb.example("orthodont"), reml=True, df="satterthwaite")
    >>> wb.paper_table(fit.anova())
    term             statistic  df  denominator df  p-value
    Sex                   9.29   1              25   0.0054
    factor(age)          35.35   3              75  <0.0001
    Sex:factor(age)       2.36   3              75   0.0781
    """
    if not isinstance(table, pd.DataFrame) or table.empty:
        raise InputError("paper_table takes a DataFrame, such as fit.anova(). For fits, use compare.")
    if isinstance(table.columns, pd.MultiIndex):
        table = table.set_axis([" ".join(map(str, names)).strip() for names in table.columns], axis=1)
    if not table.columns.is_unique:
        raise InputError("Two columns of this table have one name. Rename or drop one of them.")
    cells = table.astype(object)
    for estimate, others in _ROUNDED_TOGETHER.items():
        if estimate in table and pd.api.types.is_float_dtype(table[estimate]):
            places = _places(table[estimate], _spread(table, estimate, others))
            for name in table.columns.intersection([estimate, *others]):
                cells[name] = list(map(rounded, table[name], places))
    formats: dict[str, Callable[[float], str]] = {
        "statistic": lambda value: rounded(value, 2),
        "p_value": p_value_text,
    }
    formats |= dict.fromkeys(("loglik", "aic", "bic", "delta_aic"), partial(rounded, places=1))
    for name in table.columns.intersection(["df", "denominator_df"]):
        are_whole = (table[name][table[name] < math.inf].round(1) % 1 == 0).all()
        formats[name] = partial(_df_text, 0 if are_whole else 1)
    for name in table.columns.intersection(formats):
        cells[name] = list(map(formats[name], table[name]))
    for name in table.select_dtypes("datetime"):
        cells[name] = table[name].astype(str)
    for name in table.select_dtypes(bool):
        cells[name] = ["yes" if value else "no" for value in table[name]]

    # Infinite degrees of freedom leave a column blank.
    cells = cells.drop(columns=[name for name in formats if name in cells and not cells[name].any()])
    cells.columns = [_HEADINGS.get(name, _heading(name)) for name in cells.columns]
    if any(table.index.names) or not pd.api.types.is_integer_dtype(table.index):
        cells = cells.reset_index(names=[name or "" for name in table.index.names], allow_duplicates=True)
    return PaperTable(cells, caption, (notes,) if isinstance(notes, str) else tuple(notes))


def estimate_decimals(estimate: float, se: float) -> int:
    return decimals(estimate, se, _SE_DIGITS)


def _places(estimates: pd.Series, spreads: pd.Series) -> list[int]:
    """Each row's decimals. If they differ by one at most, all rows get the fewer."""
    places = list(map(estimate_decimals, estimates, spreads))
    of_known = [count for count, spread in zip(places, spreads, strict=True) if spread > 0]
    if of_known and max(of_known) - min(of_known) <= 1:
        return [min(of_known)] * len(places)
    return places


def _spread(table: pd.DataFrame, estimate: str, others: tuple[str, ...]) -> pd.Series:
    """The standard error, or about that from the limits."""
    if "se" in others and "se" in table:
        return table["se"]
    lower, upper = others[-2:]
    return (table[upper] - table[lower]) / 4 if lower in table and upper in table else table[estimate].abs()


def _heading(name: object) -> object:
    """Our own columns lose their underscores. The user's keep their names."""
    ours = ("denominator_df", *(column for columns in _ROUNDED_TOGETHER.values() for column in columns))
    return str(name).replace("_", " ") if name in ours else name


def _df_text(places: int, df: float) -> str:
    return rounded(df, places) if df < math.inf else ""


def _wrapped(note: str) -> str:
    return textwrap.fill(note, TEXT_WIDTH)
