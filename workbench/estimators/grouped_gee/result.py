"""The result of `grouped_gee`."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from workbench.arrays import Floats, Ints
from workbench.data.panel import Panel
from workbench.errors import InputError
from workbench.estimators.fit import result
from workbench.estimators.gee.families import require_range
from workbench.estimators.gee.problem import Blocks, tabulate
from workbench.estimators.gee.result import MarginalFit
from workbench.estimators.grouped_gee.alternate import Algorithm

if TYPE_CHECKING:
    from matplotlib.figure import SubFigure


@result
class GroupedGeeFit(MarginalFit):
    """A fitted grouped GEE. Groups are numbered from 1, by first appearance."""

    n_groups: int
    _labels: Ints  # (m,) from 0
    _alpha: Floats
    _algorithm: Algorithm
    _starts: tuple[dict[str, Any], ...]
    _candidates: tuple[int, ...]
    _instability: Floats | None  # (splits, candidates)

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

    def assign(self, data: Any) -> pd.Series:
        """The group that best fits each subject of `data`, which must hold their responses."""
        panel = self._new_panel(data, response=True)
        if data is None:
            return self.groups
        require_range(panel, self.family)
        table = tabulate(panel, self._schedule)
        order = np.argsort(-panel.counts, kind="stable")
        blocks, labels = Blocks(table, panel.offsets[order], panel.counts[order]), np.empty_like(order)
        labels[order] = self._algorithm.distances(blocks, self._beta, self._alpha.copy()).argmin(axis=1)
        return _series(labels, panel)

    def predict(self, data: Any = None, *, history: Any = None) -> pd.Series:
        """The mean response for each row of `data`, or of the fitted data; NaN where a predictor is missing.

        A subject's group is found from its rows in `history`, or else is the fitted one. A subject in
        neither gets the mean over groups, weighted by their sizes.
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
        if self._instability is not None:
            facts["groups chosen from"] = ", ".join(map(str, self._candidates))
        if len(self._starts) > 1:
            others = [start["agreement"] for start in self._starts if not start["kept"]]
            facts["other starts with the same groups"] = (
                f"{sum(a > 1 - 1e-12 for a in others)} of {len(others)}"
            )
            facts["their median adjusted Rand index"] = float(np.median(others))
        return facts

    def details(self) -> dict[str, object]:
        return {"groups": self.groups, "starts": self.starts, "instability": self.instability}

    def draw(self, figure: "SubFigure") -> None:
        from workbench.estimators.grouped_gee.plots import draw_grouped_gee

        rows = np.repeat(self._labels, self.panel.counts)
        draw_grouped_gee(
            figure, self.panel, self._means(self.panel, self._beta[rows]), rows, self.instability
        )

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
