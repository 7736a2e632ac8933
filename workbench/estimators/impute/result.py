"""What `impute` returns."""

from typing import TYPE_CHECKING

import pandas as pd

from workbench.data.panel import Panel
from workbench.data.responses.normal import ResponseSampler
from workbench.errors import InputError
from workbench.estimators.common.fit import Fit, result
from workbench.estimators.impute.analyses import Analysis
from workbench.estimators.impute.methods import Method
from workbench.estimators.mmrm.result import MmrmFit

if TYPE_CHECKING:
    from matplotlib.figure import SubFigure


@result
class ImputationFit(Fit):
    """Each arm's difference from the reference at each visit, with the missed visits imputed.

    It has the table, the contrasts and the exports of every `Fit`, and these.

    Attributes
    ----------
    model : MmrmFit
        The imputation model, fitted to the observed responses.
    n_obs, n_imputed : int
        The responses that were observed, and those that were imputed.

    Examples
    --------
    >>> import workbench as wb
    >>> trial, _ = wb.simulate("longitudinal_trial", m=60, visits=3, effect=1, dropout=0.3)
    >>> columns = {"subject": "id", "time": "visit", "arm": "arm", "reference": 0}
    >>> fit = wb.impute("y ~ base + arm * factor(visit)", trial, **columns, method="multiple", imputations=5)
    >>> len(fit.completed()), fit.n_obs + fit.n_imputed
    (5, 180)
    >>> pooled = fit.pool(lambda table: wb.gee("y ~ base + arm * t", table, subject="id"))
    >>> list(pooled.params.index[:5])
    ['Intercept', 'base', 'arm', 't', 'arm:t']
    """

    model: MmrmFit
    n_imputed: int
    _method: Method

    def completed(self) -> list[pd.DataFrame]:
        """The completed tables: one for each imputation, or a single one of conditional means.

        Each has a row for every subject and visit. A column such as `y_imputed` marks the imputed responses.
        """
        return list(self._method.tables())

    def pool(self, analysis: Analysis) -> Fit:
        """Run any analysis on the completed tables, with standard errors that allow for the imputation.

        Parameters
        ----------
        analysis
            A function of one completed table. It returns a `Fit`, a table with the columns `estimate` and
            `se`, or a dict from names to `(estimate, se)` or to `wb.Estimate`.

        Returns
        -------
        Fit
            By Rubin's rules. With conditional means it is by the jackknife, which calls `analysis` once for
            each subject, and suits only estimates that are linear in the response.
        """
        pooled = self._method.pool(analysis)
        return Fit(
            **pooled._replace(notes=tuple(dict.fromkeys(self.notes + pooled.notes)))._asdict(),
            title=f"Pooled analysis ({assumptions(self._method)})",
            n_obs=self.n_obs,
            n_subjects=self.n_subjects,
            n_dropped=self.n_dropped,
        )

    def response_law(self) -> ResponseSampler:
        raise InputError("An imputation has no model of dropout. Give resimulate its MMRM, fit.model.")

    def facts(self) -> dict[str, object]:
        trial = self._method.imputer.trial
        return {
            "reference": trial.arms.labels[trial.arms.reference],
            "subjects": self.n_subjects,
            "dropouts": int(trial.after_dropout[:, -1].sum()),
            "responses observed": self.n_obs,
            "imputed": self.n_imputed,
            **({"rows with no subject or visit": self.n_dropped} if self.n_dropped else {}),
            "converged": self.converged,
        }

    def details(self) -> dict[str, object]:
        imputer = self._method.imputer
        return {
            "strategy": imputer.strategy,
            "delta": dict(zip(imputer.trial.arms.labels, imputer.delta.tolist(), strict=True)),
            "visits": imputer.trial.schedule.visits.labels,
        }

    def draw(self, figure: "SubFigure") -> None:
        from workbench.estimators.impute.plots import draw_means

        draw_means(figure, self._method.imputer.trial, self._method.responses.mean(axis=0))

    @property
    def _data(self) -> Panel:
        raise InputError(
            "These estimates are already the differences between arms. For the imputation model use "
            "fit.model, and for another analysis fit.pool()."
        )


def assumptions(method: Method) -> str:
    """Such as `jump to reference; delta 2 in arm B; 50 imputations with Rubin's rules`."""
    imputer = method.imputer
    arms = imputer.trial.arms
    strategy = "missing at random" if imputer.strategy == "mar" else imputer.strategy.replace("_", " ")
    shifts = [
        f"delta {delta:g} in arm {arms.labels[arm]}" for arm, delta in enumerate(imputer.delta) if delta
    ]
    return "; ".join([strategy, *shifts, method.errors])
