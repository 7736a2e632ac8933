"""The Fit that `grouped_gee` returns, which can also place new subjects in its groups."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from workbench.arrays import Floats, Ints
from workbench.data.panel import Panel
from workbench.data.subjects import ABSENT, match_subjects
from workbench.errors import InputError
from workbench.estimators.common.contrasts import quantile
from workbench.estimators.common.families import require_range, require_response
from workbench.estimators.common.fit import Interval, require_interval, result
from workbench.estimators.gee.blocks import BlockLayout
from workbench.estimators.gee.problem import tabulate
from workbench.estimators.gee.result import MarginalFit
from workbench.estimators.grouped_gee.likelihood import Copula
from workbench.estimators.grouped_gee.mixture_fit import membership, require_mixture
from workbench.estimators.grouped_gee.mixture_likelihood import SeriesLikelihood
from workbench.estimators.grouped_gee.refits import StartRecord
from workbench.estimators.grouped_gee.solve import Grouping, GroupSolver

if TYPE_CHECKING:
    from matplotlib.figure import SubFigure

_UNKNOWN = -1  # the label of a subject whose group is not known


@result
class GroupedGeeFit(MarginalFit):
    """A fitted grouped GEE. It has all the attributes and methods of `Fit`, and these.

    Attributes
    ----------
    groups, n_groups
        Each subject's group, numbered from 1 by first appearance; and how many there are. In a mixture it is
        the most probable group, and `membership` gives the probabilities.
    coefficients
        A row for each group, and a column for each term.
    family, correlation, assignment
        The model that was fitted, and how subjects were assigned.
    dispersion
        The mean squared Pearson residual; 1 in the binomial family. In a gaussian or gamma mixture, it is
        estimated by maximum likelihood.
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
    _probabilities: Floats | None  # (m, groups) of a mixture
    _solver: GroupSolver
    _starts: tuple[StartRecord, ...]
    _candidates: tuple[int, ...]
    _instability: Floats | None  # (splits, candidates)
    _bic: Floats | None  # (candidates,)

    @property
    def groups(self) -> pd.Series:
        """Each subject's group."""
        return _group_numbers(self._labels, self.panel)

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

    def interval(self, level: float = 0.95) -> tuple[Floats, Floats]:
        """Wald limits. Those of a mixture's shares are made on the logit scale, to stay between 0 and 1."""
        lower, upper = super().interval(level)
        if self._state.shares is not None and self.n_groups > 1:
            last = slice(-self.n_groups, None)
            shares = self.estimate[last]
            with np.errstate(all="ignore"):
                half_width = quantile(level, None) * self.se[last] / (shares * (1 - shares))
                lower[last] = expit(logit(shares) - half_width)
                upper[last] = expit(logit(shares) + half_width)
        return lower, upper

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
        if self._probabilities is not None:
            return _group_numbers(self._new_probabilities(panel).argmax(axis=1), panel)
        require_range(panel, self.family)
        if isinstance(self._solver.likelihood, Copula):
            rule = "This fit assigns responses of 0 and 1"
            require_response(panel, panel.y % 1 == 0, rule, "Fit with assignment='residuals'.")
        blocks, positions = self._blocks(panel)
        return _group_numbers(self._solver.distances(blocks, self._state).argmin(axis=1)[positions], panel)

    def membership(self, data: Any = None) -> pd.DataFrame:
        """Each subject's probability of belonging to each group of a mixture, given its responses.

        Parameters
        ----------
        data
            A table or a Panel, with the subjects' responses; by default, the fitted subjects.

        Returns
        -------
        pandas.DataFrame
            A row for each subject, and a column for each group.
        """
        if self._probabilities is None:
            raise InputError("Only a fit with assignment='mixture' has probabilities of membership.")
        panel = self._new_panel(data, response=True)
        probabilities = self._probabilities if data is None else self._new_probabilities(panel)
        return pd.DataFrame(probabilities, _subject_index(panel), self.coefficients.index)

    def predict(
        self, data: Any = None, *, history: Any = None, interval: Interval | None = None, level: float = 0.95
    ) -> Any:
        """The mean response for each row of a table.

        Parameters
        ----------
        data
            A table or a Panel; by default, the fitted rows.
        history
            Rows with responses, from which their subjects' groups are found. Other subjects keep their
            fitted group. A subject with neither gets the mean over groups, weighted by their shares.
        interval, level
            `confidence` adds limits at that level. They take the groups as known, and need every subject's.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            In the table's order, with NaN where a predictor is missing. With `interval`, the columns are
            mean, lower and upper.
        """
        require_interval(interval, level)
        panel = self._new_panel(data, response=False)
        labels = self._labels_of(panel, data, history)
        if interval is not None:
            return self._labelled_columns(self._group_limits(panel, labels, interval, level), panel, data)
        in_each_group = np.array([self._means(panel, beta) for beta in self._beta])
        shares = self._sizes / self.n_subjects if self._state.shares is None else self._state.shares
        averaged = shares @ in_each_group
        means = np.vstack([in_each_group, averaged])  # the last row is for the label `_UNKNOWN`
        return self._labelled(means[np.repeat(labels, panel.counts), np.arange(panel.n_obs)], panel, data)

    def facts(self) -> dict[str, object]:
        facts = {**super().facts(), "group sizes": ", ".join(map(str, self._sizes))}
        facts["assigned by"] = self.assignment
        if self._probabilities is not None:
            facts["mean probability of the own group"] = float(self._probabilities.max(axis=1).mean())
            if self.family == "poisson":
                facts["negative binomial theta"] = 1 / self._state.dispersion
        if len(self._candidates) > 1:
            facts["groups chosen from"] = ", ".join(map(str, self._candidates))
            facts["chosen by"] = "instability" if self._bic is None else "BIC"
        if len(self._starts) > 1:
            others = [start.agreement for start in self._starts if not start.kept]
            n_same = sum(agreement > 1 - 1e-12 for agreement in others)
            facts["other starts with the same groups"] = f"{n_same} of {len(others)}"
            facts["their median adjusted Rand index"] = float(np.median(others))
        return facts

    def details(self) -> dict[str, object]:
        details: dict[str, object] = {
            "groups": self.groups,
            "starts": self.starts,
            "instability": self.instability,
            "bic": self.bic,
        }
        if self._probabilities is not None:
            details["membership"] = self.membership().rename(columns="group{}".format).reset_index()
        return details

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
        return np.bincount(self._labels, minlength=self.n_groups)

    def _blocks(self, panel: Panel) -> tuple[BlockLayout, Ints]:
        """New subjects as the kernels read them, and the position of each there."""
        order = np.argsort(-panel.counts, kind="stable")
        blocks = BlockLayout(tabulate(panel, self._schedule), panel.offsets[order], panel.counts[order])
        return blocks, np.argsort(order)

    def _new_probabilities(self, panel: Panel) -> Floats:
        require_range(panel, self.family)
        require_mixture(panel, self.family, self.correlation)
        blocks, positions = self._blocks(panel)
        return membership(SeriesLikelihood(self.family, self.correlation, blocks), self._state).T[positions]

    def _require_nests(self, smaller: "GroupedGeeFit") -> None:
        if smaller.n_groups != self.n_groups:
            raise InputError(
                "The likelihood ratio of two numbers of groups has no chi-square law. Use criterion='bic'."
            )
        models = [(fit.family, fit.correlation, len(fit._state.alpha)) for fit in (self, smaller)]
        if models[0] != models[1]:
            raise InputError("A likelihood-ratio test of two mixtures needs the same family and correlation.")

    def _labels_of(self, panel: Panel, data: Any, history: Any) -> Ints:
        """(m,) the group, from 0, of each subject that is to be predicted."""
        if data is None and history is None:
            return self._labels
        if not self._names_subjects(data):
            if history is not None:
                raise InputError("To use a history, the rows to predict need the subject column too.")
            return np.full(panel.n_subjects, _UNKNOWN)
        if history is None:
            return np.append(self._labels, _UNKNOWN)[match_subjects(panel.subjects, self.panel.subjects)]
        assigned = self.assign(history)
        in_history = match_subjects(panel.subjects, assigned.index, "the subjects of the history")
        in_fit = match_subjects(panel.subjects, self.panel.subjects, if_absent="ignore")
        fitted = np.append(self._labels, _UNKNOWN)[in_fit]
        return np.where(in_history == ABSENT, fitted, assigned.to_numpy()[in_history] - 1)

    def _group_limits(
        self, panel: Panel, labels: Ints, interval: Interval, level: float
    ) -> dict[str, Floats]:
        if (labels == _UNKNOWN).any():
            raise InputError(
                "Limits need the group of every subject. Give the new subjects' rows as history=."
            )
        added = self._new_noise_variances(panel) if interval == "prediction" else None
        offset = 0.0 if panel.linear_offset is None else panel.linear_offset
        in_each_group = [
            self._limits(panel.x @ beta + offset, panel.x, level, added, group)
            for group, beta in enumerate(self._beta, 1)
        ]
        own = (np.repeat(labels, panel.counts), np.arange(panel.n_obs))
        return {name: np.array([limits[name] for limits in in_each_group])[own] for name in in_each_group[0]}

    def _fitted_values(self) -> Floats:
        return self._means(self.panel, self._beta[np.repeat(self._labels, self.panel.counts)])


def _group_numbers(labels: Ints, panel: Panel) -> pd.Series:
    return pd.Series(labels + 1, index=_subject_index(panel), name="group")


def _subject_index(panel: Panel) -> pd.Index:
    return pd.Index(panel.subjects, name="subject" if panel.design is None else panel.design.model.subject)
