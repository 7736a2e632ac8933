"""The result of `ngme`."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from workbench.arrays import Floats
from workbench.data.panel import Panel
from workbench.data.responses.latent_process import draw_response
from workbench.data.responses.normal import Law, Parameters
from workbench.errors import InputError
from workbench.estimators.fit import Fit, result
from workbench.estimators.ngme.diagnostics import quantile_envelopes
from workbench.estimators.ngme.fitted import Fitted
from workbench.estimators.ngme.prediction import Request, predict
from workbench.estimators.ngme.targets import Kind, read_targets

if TYPE_CHECKING:
    from matplotlib.figure import Figure, SubFigure


@result
class NgmeFit(Fit):
    """A mixed model with a latent process. `iterations` counts Newton steps if it is exact, else sweeps."""

    panel: Panel
    process: str | None
    laws: Mapping[
        str, str
    ]  # of `random`, `process` and `noise`; a limit stands in for the law that reached it
    noise_mixing: str
    mesh: float | None  # the longest cell; None if there was no mesh
    monte_carlo_se: Floats  # (k,) the part of `se` that is due to sampling
    _table: pd.DataFrame | None  # what `panel` was made from, for the slopes of its columns
    _trace: Floats  # each row is a sweep, a chain, and the estimates
    _fitted: Fitted

    @property
    def trace(self) -> pd.DataFrame:
        """The estimates by `sweep` and `chain`: 0 is the search. An exact fit has no rows."""
        columns = ["sweep", "chain", *(term.key for term in self.terms)]
        frame = pd.DataFrame(self._trace.reshape(-1, len(columns)), columns=columns, copy=True)
        return frame.astype({"sweep": int, "chain": int}).set_index(["sweep", "chain"])

    def predict(
        self,
        data: Any = None,
        *,
        kind: Kind = "smoothing",
        level: float = 0.95,
        slope_below: float | None = None,
        mean_slope: ArrayLike | None = None,
        draws: int = 500,
        seed: int = 1,
    ) -> pd.DataFrame:
        """The signal xβ + dU + W(t) at each row of `data`, which is the fitted table by default.

        A row draws on all of its subject's responses ("smoothing"), those up to its time ("nowcasting") or
        those before it ("forecasting"). They are the responses in `data`, where some may be missing; a
        subject who has none there keeps those that were fitted. `slope_below` adds the signal's slope, and
        the probability that it lies below that value. `mean_slope` is d(xβ)/dt in each row, for a mean
        that moves with time through other columns than the time's own. The parameters are taken as known.
        """
        request = Request(kind, level, slope_below, mean_slope, draws, seed)
        return predict(self._fitted, self.panel, *read_targets(self.panel, self._table, data), request)

    def qq(self, simulations: int = 39, *, level: float = 0.95, seed: int = 1) -> pd.DataFrame:
        """Quantiles of each part's predicted shocks, with a joint envelope from simulations of the fit."""
        return quantile_envelopes(self._fitted, self.panel, simulations, level, seed)

    def plot_qq(self, simulations: int = 39, *, level: float = 0.95, seed: int = 1) -> "Figure":
        """`qq` as a figure. A curve that leaves its envelope rejects that part's law."""
        from workbench.estimators.ngme.plots import plot_qq

        return plot_qq(self.qq(simulations, level=level, seed=seed), self.laws)

    def plot_traces(self) -> "Figure":
        """Each parameter's path through the search, and then each chain's own estimate."""
        from workbench.estimators.ngme.plots import plot_traces

        if not len(self._trace):
            raise InputError("A fit with normal laws alone is exact, so it has no traces to plot.")
        return plot_traces(self.trace, self.estimate, self.se)

    def plot_subject(
        self, subject: Any, *, kind: Kind = "nowcasting", slope_below: float | None = None, seed: int = 1
    ) -> "Figure":
        """A fitted subject's responses and predicted signal, and the probability of a slope below a value."""
        from workbench.estimators.ngme.plots import plot_subject

        labels = [str(each) for each in self.panel.subjects]
        if str(subject) not in labels:
            raise InputError(f"No fitted subject is called {subject!r}. They begin: {', '.join(labels[:5])}.")
        own = self.panel.take([labels.index(str(subject))])
        predicted = self.predict(own, kind=kind, slope_below=slope_below, seed=seed)
        return plot_subject(predicted, subject, kind, slope_below)

    def draw(self, figure: "SubFigure") -> None:
        from workbench.estimators.ngme.plots import draw_subjects

        order = np.argsort(self.panel.counts, kind="stable")  # to show few, middling and many visits
        chosen = self.panel.take(order[np.unique((np.array([0.25, 0.5, 0.75]) * len(order)).astype(int))])
        mean = pd.Series(chosen.x @ self.coef(), index=chosen.rows)
        draw_subjects(figure, self.predict(chosen).assign(mean=mean))

    def response_law(self) -> Law:
        return partial(_response, self.process, dict(self.laws), self.noise_mixing)

    def _fitted_values(self) -> Floats:
        in_order = replace(self.panel, rows=None)
        return self.predict(in_order)["estimate"].to_numpy()

    def _require_nests(self, smaller: Any) -> None:
        if (self.process, self.laws, self.noise_mixing) != (
            smaller.process,
            smaller.laws,
            smaller.noise_mixing,
        ):
            raise InputError(
                "These fits differ in their process or laws, where the likelihood ratio is not chi-square. "
                "Compare their log-likelihoods or their forecast scores."
            )

    def facts(self) -> dict[str, object]:
        facts = super().facts()
        if len(self._trace):
            facts["sweeps"] = self.iterations
        return facts if self.mesh is None else {**facts, "mesh": self.mesh}

    def details(self) -> dict[str, object]:
        return {"process": self.process, "laws": dict(self.laws), "monte_carlo_se": self.monte_carlo_se}


def _response(
    process: str | None,
    laws: dict[str, str],
    noise_mixing: str,
    rng: np.random.Generator,
    cohort: Panel,
    parameters: Parameters,
) -> Floats:
    return draw_response(rng, cohort, parameters, process, laws, noise_mixing).y
