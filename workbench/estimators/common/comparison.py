"""Several fits side by side: their coefficients, and their criteria if their likelihoods can be compared."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from workbench.data.panel import Panel
from workbench.display.paper import PaperTable, estimate_decimals
from workbench.display.summary import rounded
from workbench.errors import InputError, require_level
from workbench.estimators.common.fit import Fit
from workbench.estimators.common.likelihood_ratio import aic, bic
from workbench.estimators.common.weights import row_weights, weighted_row_count

_DISCRETE_FAMILIES = ("binomial", "poisson", "negative_binomial")
_CRITERIA = {"loglik": "log-likelihood", "aic": "AIC", "bic": "BIC"}
_SAME_LOG_VOLUME = 1e-6


@dataclass(frozen=True, eq=False, repr=False)
class FitComparison(PaperTable):
    """Fits side by side. It prints as text, shows in Jupyter, and has `to_markdown` and `to_latex`.

    Attributes
    ----------
    cells : pandas.DataFrame
        The table as text: a row for each parameter and criterion, and a column for each fit.
    notes : tuple of str
        What each fit is, what it says in its own notes, and why any criteria are left out.
    fits : dict
        The fits, by name.

    Examples
    --------
    >>> import workbench as wb
    >>> sleep = wb.example("sleepstudy")
    >>> fits = [wb.lmm(f"Reaction ~ Days + ({z} | Subject)", sleep) for z in ("1", "Days")]
    >>> wb.compare(fits).ranking()["delta_aic"].round(1).to_dict()
    {'(2)': 0.0, '(1)': 38.1}
    """

    fits: dict[str, Fit]

    def ranking(self) -> pd.DataFrame:
        """The fits in order of AIC: n_parameters, loglik, aic, bic and delta_aic.

        It raises `InputError` if their likelihoods cannot be compared.
        """
        obstacle = _obstacle(self.fits)
        if obstacle:
            raise InputError(f"These fits cannot be ranked. {obstacle}")
        table = _criteria(self.fits).sort_values("aic", kind="stable")
        return table.assign(delta_aic=table["aic"] - table["aic"].min())


def compare(
    fits: Mapping[str, Fit] | Sequence[Fit],
    caption: str = "",
    *,
    exponentiate: bool = False,
    level: float | None = None,
) -> FitComparison:
    """Set fits side by side, as one table of coefficients and criteria.

    Parameters
    ----------
    fits
        A dict of fits by name, or a list of them. They may be of different models.
    caption
        The text above the table.
    exponentiate
        Show the coefficients as ratios, such as odds ratios.
    level
        Show intervals at this level in place of standard errors.

    Returns
    -------
    FitComparison
        It has the log-likelihoods, AIC and BIC only if those can be compared. If not, a note says why.

    Examples
    --------
    >>> import workbench as wb
    >>> sleep = wb.example("sleepstudy")
    >>> mixed = wb.lmm("Reaction ~ Days + (Days | Subject)", sleep)
    >>> marginal = wb.gee("Reaction ~ Days", sleep, subject="Subject")
    >>> wb.compare({"mixed": mixed, "GEE": marginal}).cells.iloc[1].tolist()
    ['Days', '10.47 (1.50)', '10.47 (1.50)']
    """
    named = _named(fits)
    if level is not None:
        require_level(level)
    estimates = {name: _estimate_cells(fit, exponentiate, level) for name, fit in named.items()}
    components = {term.key: term.component for fit in named.values() for term in fit.terms}
    order = list(dict.fromkeys(components.values()))
    keys = sorted(components, key=lambda key: order.index(components[key]))
    rows = [[key, *(cells.get(key, "") for cells in estimates.values())] for key in keys]

    facts = [fit.facts() for fit in named.values()]
    labels = dict.fromkeys(label for own in facts for label in own if _is_shown(label))
    for label in sorted(labels, key=lambda label: (label.startswith("ICC"), label == "rows")):
        rows.append([label, *(_fact_cell(own.get(label)) for own in facts)])
    obstacle = _obstacle(named)
    if not obstacle:
        criteria = _criteria(named)
        rows += [
            [label, *(rounded(value, 1) for value in criteria[name])] for name, label in _CRITERIA.items()
        ]

    notes = [_legend(exponentiate, level)]
    for name, fit in named.items():
        status = "" if fit.converged else ", which did not converge"
        notes.append(" ".join([f"{name}: {fit.title}{status}.", *fit.notes]))
    if obstacle and any(fit.loglik is not None for fit in named.values()):
        notes.append(f"The likelihoods and criteria are left out. {obstacle}")
    return FitComparison(pd.DataFrame(rows, columns=["term", *named]), caption, tuple(notes), named)


def _named(fits: Any) -> dict[str, Fit]:
    if isinstance(fits, list | tuple):
        fits = {f"({number})": fit for number, fit in enumerate(fits, 1)}
    if not isinstance(fits, Mapping) or not fits or not all(isinstance(fit, Fit) for fit in fits.values()):
        raise InputError("compare takes a list of fits, or a dict of them by name, as in compare([a, b]).")
    return {str(name): fit for name, fit in fits.items()}


def _estimate_cells(fit: Fit, exponentiate: bool, level: float | None) -> dict[str, str]:
    """By key, such as `1.25 (0.310)` or `1.25 [0.64, 1.86]`."""
    table = fit.table(level or 0.95, exponentiate=exponentiate)
    cells = {}
    for term, row in zip(fit.terms, table.itertuples(), strict=True):
        places = estimate_decimals(row.estimate, row.se)
        estimate, se, lower, upper = (
            rounded(value, places) for value in (row.estimate, row.se, row.lower, row.upper)
        )
        if level is None:
            cells[term.key] = f"{estimate} ({se})" if se else estimate
        else:
            cells[term.key] = f"{estimate} [{lower}, {upper}]" if lower and upper else estimate
    return cells


def _is_shown(label: str) -> bool:
    """Of a summary's facts: the sizes and the ICC."""
    return label in ("subjects", "rows") or label.startswith(("levels of ", "ICC"))


def _fact_cell(value: Any) -> str:
    if value is None:
        return ""
    return rounded(value, 3) if isinstance(value, float) else str(value)


def _legend(exponentiate: bool, level: float | None) -> str:
    spread = "standard errors" if level is None else f"{100 * level:g}% intervals"
    return f"Estimates, with {spread}." + (" The coefficients are exponentiated." if exponentiate else "")


def _criteria(fits: Mapping[str, Fit]) -> pd.DataFrame:
    """Fits of one model keep its own AIC and BIC. Models differ in those, so a mixture gets lme4's."""
    is_one_model = len({type(fit) for fit in fits.values()}) == 1
    rows = []
    for fit in fits.values():
        assert fit.loglik is not None and fit.panel is not None
        n_parameters = len(fit.terms)
        criteria = aic(fit.loglik, n_parameters), bic(fit.loglik, n_parameters, weighted_row_count(fit.panel))
        if is_one_model and hasattr(fit, "aic") and hasattr(fit, "bic"):
            criteria = fit.aic, fit.bic
            n_parameters = round(fit.aic / 2 + fit.loglik)  # those that its AIC counts
        rows.append((n_parameters, fit.loglik, *criteria))
    return pd.DataFrame(rows, index=list(fits), columns=["n_parameters", *_CRITERIA])


def _obstacle(fits: Mapping[str, Fit]) -> str:
    """Why the likelihoods cannot be compared; empty if they can."""
    for name, fit in fits.items():
        if fit.loglik is None or fit.panel is None:
            return f"{name} has no likelihood."
        if not fit.converged:
            return f"{name} did not converge."
    (first_name, first), *others = fits.items()
    for name, fit in others:
        difference = _difference(first, fit)
        if difference:
            return f"{first_name} and {name} {difference}"
    nodes = {fit.nodes for fit in fits.values() if hasattr(fit, "nodes") and hasattr(fit, "family")}
    return "The fits approximate their likelihoods with different nodes=." if len(nodes) > 1 else ""


def _difference(first: Any, second: Any) -> str:
    """The end of a sentence on two fits whose likelihoods cannot be compared."""
    if first.n_obs != second.n_obs:
        return (
            f"have {first.n_obs:,} and {second.n_obs:,} rows. Drop the incomplete rows, and fit both again."
        )
    if not np.allclose(_responses(first.panel), _responses(second.panel), rtol=1e-12, atol=0):
        return "differ in their responses or weights."
    if _are_other_data(first.panel, second.panel):
        return "differ in their rows or their response. Drop the incomplete rows, and fit both again."
    if _is_discrete(first) != _is_discrete(second):
        return "give a probability and a density: one takes the response as a count, and the other does not."
    restricted = getattr(first, "reml", False)
    if restricted != getattr(second, "reml", False):
        return "are one by REML and one not. Fit both with reml=False."
    if restricted and not _same_restriction(first.panel, second.panel):
        return "are by REML, with fixed effects that differ or are coded differently. Fit with reml=False."
    return ""


def _is_discrete(fit: Fit) -> bool:
    return getattr(fit, "family", None) in _DISCRETE_FAMILIES


def _responses(panel: Panel) -> Any:
    """(3, N) the responses, trials and weights, in an order that does not depend on the table's."""
    trials = np.ones(panel.n_obs) if panel.trials is None else panel.trials
    columns = np.array([panel.y, trials, row_weights(panel)])
    return columns[:, np.lexsort(columns)]


def _are_other_data(first: Panel, second: Panel) -> bool:
    """Whether responses that are equal when sorted come from other rows, or from another column.

    Two binary responses need only have equally many ones to be equal when sorted. A table that was shuffled
    and numbered afresh has the same data, and shows that by other responses under the same labels.
    """
    if first.design is None or second.design is None:
        return False
    one, other = _labelled_response(first), _labelled_response(second)
    if np.array_equal(one, other):
        return False
    is_one_column = first.design.model.response.label == second.design.model.response.label
    if not (one.index.is_unique and other.index.is_unique):
        return one.index.equals(other.index) and not is_one_column
    shared = one.index[one.index.isin(other.index)]
    if np.array_equal(one.loc[shared], other.loc[shared]):
        return 0 < len(shared) < len(one)
    return not is_one_column


def _labelled_response(panel: Panel) -> pd.Series:
    response = panel.in_table_order(panel.y, "y").dropna()
    return response.set_axis(response.index.to_flat_index())


def _same_restriction(first: Panel, second: Panel) -> bool:
    """Whether two REML likelihoods are of the same residuals, and have the same constant, log det X'X.

    The residuals of least squares do not depend on the order of the rows or on the coding of the columns.
    """
    if first.x.shape != second.x.shape:
        return False
    residuals = []
    log_volumes = []
    for panel in (first, second):
        basis, triangle = np.linalg.qr(panel.x)
        centred = panel.y - basis @ (basis.T @ panel.y)
        residuals.append(np.sort(centred))
        log_volumes.append(np.log(np.abs(triangle.diagonal())).sum())
    same_residuals = np.allclose(residuals[0], residuals[1], rtol=0, atol=1e-6 * residuals[0].std())
    return same_residuals and abs(log_volumes[0] - log_volumes[1]) < _SAME_LOG_VOLUME
