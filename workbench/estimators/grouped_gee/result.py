"""The result of `grouped_gee`."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from workbench.arrays import Floats, Ints
from workbench.data.panel import Panel
from workbench.errors import InputError
from workbench.estimators.fit import result
from workbench.estimators.gee.families import require_range, require_response
from workbench.estimators.gee.problem import Blocks, tabulate
from workbench.estimators.gee.result import MarginalFit
from workbench.estimators.grouped_gee.alternate import Algorithm, Grouping
from workbench.estimators.grouped_gee.likelihood import Copula

if TYPE_CHECKING:
    from matplotlib.figure import SubFigure


@result
class GroupedGeeFit(MarginalFit):
    """A fitted grouped GEE. It has all the attributes and methods of `Fit`, and these.

    Attributes
    ----------
    groups, n_groups
        Each subject's group, numbered from 1 by first appearance; and how many there are.
    coefficients
        A row for each group, and a column for each term.
    family, correlation, assignment
        The model that was fitted, and how subjects were assigned.
    dispersion
        The mean squared Pearson residual; 1 in the binomial family.
    instability, bic
        The criterion for each candidate number of groups, or None if it was not used.
    starts
        How each start fared.

    Examples
    --------
    >>> import workbench as wb
    >>> visits = wb.example("grouped_binary")
    >>> fit = wb.grouped_gee("y ~ x1 + x2", visits, subject="id", family="binomial", groups=3)
    >>> fit.groups.value_counts(sort=False).tolist()
    [57, 62, 61]
    >>> fit.assign(visits[visits["id"] == 1]).tolist()
    [1]
    """

    n_groups: int
    assignment: str
    _labels: Ints  # (m,) from 0
    _state: Grouping  # in the user's units
    _algorithm: Algorithm
    _starts: tuple[dict[str, Any], ...]
    _candidates: tuple[int, ...]
    _instability: Floats | None  # (splits, candidates)
    _bic: Floats | None  # (candidates,)

    @property
    def groups(self) -> pd.Series:
        """Each subject's group."""
        return _series(self._labels, self.panel)

    @property
    def coefficients(self) -> pd.DataFrame:
        """A row for each group, and a column for each term."""
        index = pd.RangeIndex(1, self.n_groups + 1, name="group")
        return pd.DataFrame(self._beta, index=index, columns=list(self.panel.x_names))

    @property
    def starts(self) -> pd.DataFrame:
        """A row for each start. `agreement` is the adjusted Rand index with the groups that were kept."""
        return pd.DataFrame(self._starts)

    @property
    def instability(self) -> pd.DataFrame | None:
        """For each candidate number of groups, the share of pairs on which two fits disagree, with its SE."""
        if self._instability is None:
            return None
        scores = pd.DataFrame(self._instability)
        return pd.DataFrame({"groups": self._candidates, "instability": scores.mean(), "se": scores.sem()})

    @property
    def bic(self) -> pd.DataFrame | None:
        """For each candidate number of groups, its BIC less the best one; NaN if it did not converge."""
        if self._bic is None:
            return None
        scores = pd.Series(self._bic)
        return pd.DataFrame({"groups": self._candidates, "bic": scores - scores.min()})

    def assign(self, data: Any) -> pd.Series:
        """The group that best fits each subject of a table.

        Parameters
        ----------
        data
            A table or a Panel, with the subjects' responses.

        Returns
        -------
        pandas.Series
            The group of each subject.
        """
        panel = self._new_panel(data, response=True)
        if data is None:
            return self.groups
        require_range(panel, self.family)
        if isinstance(self._algorithm.likelihood, Copula):
            rule = "This fit assigns responses of 0 and 1"
            require_response(panel, panel.y % 1 == 0, rule, "Fit with assignment='residuals'.")
        table = tabulate(panel, self._schedule)
        order = np.argsort(-panel.counts, kind="stable")
        blocks, labels = Blocks(table, panel.offsets[order], panel.counts[order]), np.empty_like(order)
        labels[order] = self._algorithm.distances(blocks, self._state).argmin(axis=1)
        return _series(labels, panel)

    def predict(self, data: Any = None, *, history: Any = None) -> pd.Series:
        """The mean response for each row of a table.

        Parameters
        ----------
        data
            A table or a Panel; by default, the fitted rows.
        history
            Rows with responses, from which their subjects' groups are found. Other subjects keep their
            fitted group. A subject with neither gets the mean over groups, weighted by their sizes.

        Returns
        -------
        pandas.Series
            In the table's order, with NaN where a predictor is missing.
        """
        panel = self._new_panel(data, response=False)
        known = self.groups
        if history is not None:
            known = pd.concat([known, self.assign(history)])
        known = known[~known.index.duplicated(keep="last")]
        if data is None and history is None:
            labels = self._labels
        elif self._names_subjects(data):
            labels = known.reindex(panel.subjects, fill_value=0).to_numpy() - 1
        elif history is None:
            labels = np.full(panel.n_subjects, -1)
        else:
            raise InputError("To use a history, the rows to predict need the subject column too.")
        means = np.array([self._means(panel, beta) for beta in self._beta])
        means = np.vstack([means, self._sizes @ means / self.n_subjects])  # the last row serves label -1
        return self._labelled(means[np.repeat(labels, panel.counts), np.arange(panel.n_obs)], panel, data)

    def facts(self) -> dict[str, object]:
        facts = {**super().facts(), "group sizes": ", ".join(map(str, self._sizes))}
        facts["assigned by"] = self.assignment
        if len(self._candidates) > 1:
            facts["groups chosen from"] = ", ".join(map(str, self._candidates))
            facts["chosen by"] = "instability" if self._bic is None else "BIC"
        if len(self._starts) > 1:
            others = [start["agreement"] for start in self._starts if not start["kept"]]
            facts["other starts with the same groups"] = (
                f"{sum(a > 1 - 1e-12 for a in others)} of {len(others)}"
            )
            facts["their median adjusted Rand index"] = float(np.median(others))
        return facts

    def details(self) -> dict[str, object]:
        return {
            "groups": self.groups,
            "starts": self.starts,
            "instability": self.instability,
            "bic": self.bic,
        }

    def draw(self, figure: "SubFigure") -> None:
        from workbench.estimators.grouped_gee.plots import draw_grouped_gee

        rows = np.repeat(self._labels, self.panel.counts)
        curve = self.instability if self._bic is None else self.bic
        draw_grouped_gee(figure, self.panel, self._fitted_values(), rows, curve)

    @property
    def _beta(self) -> Floats:
        return self.coef().reshape(self.n_groups, -1)

    @property
    def _sizes(self) -> Ints:
        return np.bincount(self._labels)

    def _fitted_values(self) -> Floats:
        return self._means(self.panel, self._beta[np.repeat(self._labels, self.panel.counts)])


def _series(labels: Ints, panel: Panel) -> pd.Series:
    name = "subject" if panel.design is None else panel.design.model.subject
    return pd.Series(labels + 1, index=pd.Index(panel.subjects, name=name), name="group")
