"""`NgmeFit`, the result of `ngme`. Its methods are what the user calls; other files do their numerics."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from workbench.arrays import Floats
from workbench.data.panel import Panel
from workbench.data.responses.latent_process import draw_response
from workbench.data.responses.normal import ParameterValues, ResponseSampler
from workbench.data.subjects import match_subjects
from workbench.errors import InputError, require_choice
from workbench.estimators.common.fit import Fit, Interval, result
from workbench.estimators.common.mixed import effects_table
from workbench.estimators.ngme.diagnostics import quantile_envelopes
from workbench.estimators.ngme.fitted import FittedModel
from workbench.estimators.ngme.parameters import EFFECTS
from workbench.estimators.ngme.posterior import predicted_effects
from workbench.estimators.ngme.predict import PredictionOptions, forecast_scores, predict
from workbench.estimators.ngme.predict_inputs import Kind, read_targets

if TYPE_CHECKING:
    from matplotlib.figure import Figure, SubFigure


@result
class NgmeFit(Fit):
    """A mixed model with a latent process and a law for each part, as `ngme` returns it.

    It has all that every `Fit` has. `iterations` counts sweeps if the fit was sampled, and else steps of
    the optimiser. `loglik` is None if a law is not normal and there is a process or more than one effect.

    Attributes
    ----------
    process
        The kind of process, or None.
    laws
        The law of `random`, `process` and `noise`. A limit stands in for the law that reached it.
    symmetric
        Those of the three parts whose skewness was held at 0.
    noise_mixing
        Whether non-normal noise has a variance of its own in each `row` or each `subject`.
    mesh
        The longest step of the sampler's time grid, or None if there was no grid.
    monte_carlo_se
        For each term, the part of `se` that is due to sampling. It is 0 if the fit was not sampled.
    singular
        Whether the covariance of the random effects is on the boundary.
    random_cov
        Σ, the matrix of the table's `random` variances. Under a non-normal law it is a squared scale.
    random_effects, effect_sds
        Each subject's predicted random effects, and their SDs with the parameters taken as known.
    trace
        The estimates as the fit went on.

    Examples
    --------
    >>> import workbench as wb
    >>> fit = wb.ngme("Reaction ~ Days + (1 | Subject)", wb.example("sleepstudy"), noise_law="t")
    >>> fit.laws["noise"], fit.random_effects.shape
    ('t', (18, 1))
    """

    panel: Panel
    process: str | None
    laws: Mapping[str, str]
    noise_mixing: str
    mesh: float | None
    monte_carlo_se: Floats
    singular: bool
    _sampled: bool
    _table: pd.DataFrame | None  # what `panel` was made from, for the slopes of its columns
    _trace: Floats  # each row is a sweep, a chain, and the estimates
    _fitted: FittedModel
    symmetric: tuple[str, ...] = ()

    @property
    def random_cov(self) -> Floats:
        """(q, q) Σ. It is the covariance of the random effects if their law is normal."""
        root = self._fitted.units.effects_map @ self._fitted.parameters.parts[EFFECTS].root
        return root @ root.T

    @property
    def random_effects(self) -> pd.DataFrame:
        """The predicted random effects, a row for each subject."""
        means, _ = self._effects
        return effects_table(self.panel, means)

    @property
    def effect_sds(self) -> Floats:
        """(m, q) the SDs of the random effects given each subject's data."""
        _, sds = self._effects
        return sds.copy()

    @cached_property
    def _effects(self) -> tuple[Floats, Floats]:
        return predicted_effects(self._fitted, self._fitted.units.scale(self.panel))

    @property
    def trace(self) -> pd.DataFrame:
        """The estimates by `sweep` and `chain`: 0 is the search. A fit of normal laws has no rows."""
        columns = ["sweep", "chain", *(term.key for term in self.terms)]
        frame = pd.DataFrame(self._trace.reshape(-1, len(columns)), columns=columns, copy=True)
        return frame.astype({"sweep": int, "chain": int}).set_index(["sweep", "chain"])

    def predict(
        self,
        data: Any = None,
        *,
        kind: Kind = "smoothing",
        interval: Interval | None = None,
        level: float = 0.95,
        slope_below: float | None = None,
        mean_slope: ArrayLike | None = None,
        draws: int = 500,
        seed: int = 1,
    ) -> pd.DataFrame:
        """Predict the signal xβ + dU + W(t), which is the response without its noise.

        The parameters are taken as known.

        Parameters
        ----------
        data
            A table or a Panel; by default, the fitted rows. Predictions draw on its responses, of which
            any may be missing. A fitted subject with none there keeps those that were fitted.
        kind
            Which responses of its subject a row draws on: all (`smoothing`), those up to its time
            (`nowcasting`), or those before it (`forecasting`).
        interval
            The limits are always there, and are `confidence` limits for the signal.
        level
            The probability of the interval.
        slope_below
            Add the signal's slope, and the probability that it lies below this value.
        mean_slope
            d(xβ)/dt in each row, for a mean that moves with time through other columns than the time's own.
        draws
            The number of draws from the posterior, if a law is not normal.
        seed
            The seed of those draws.

        Returns
        -------
        pandas.DataFrame
            The columns subject, time, observed, estimate, se, lower and upper, and perhaps slope and
            probability. Rows keep their order and labels, and one that lacks a predictor gets NaN.

        Examples
        --------
        >>> import workbench as wb
        >>> fit = wb.ngme("protein ~ Time + (1 | id)", wb.example("milk"), time="Time", process="matern")
        >>> fit.predict(kind="nowcasting")[["observed", "estimate", "se"]].head(2).round(2)
           observed  estimate    se
        0      3.63      3.63  0.15
        1      3.57      3.59  0.13
        """
        require_choice("interval", interval, ("confidence", None))
        options = PredictionOptions(kind, level, slope_below, mean_slope, draws, seed)
        targets, table = read_targets(self.panel, self._table, data)
        predicted = predict(self._fitted, self.panel, targets, table, options)
        if isinstance(data, Panel) or targets.rows is None or predicted.index.has_duplicates:
            return predicted
        index = targets.in_table_order(targets.y, "observed").index
        labels = data.index if isinstance(data, pd.DataFrame) else index
        return predicted.reindex(range(len(index))).set_axis(labels)

    def forecast_scores(
        self, data: Any = None, *, level: float = 0.95, draws: int = 500, seed: int = 1
    ) -> pd.Series:
        """Score the forecast of each response from the earlier ones of its subject.

        Fits with any laws and processes can be compared by these scores. A subject's first visit is not
        scored. The parameters are taken as known, so other subjects than the fitted give the fairest test.

        Parameters
        ----------
        data
            A table or a Panel with responses; by default, the fitted rows.
        level
            The probability of the forecast intervals.
        draws
            The number of draws from each forecast, if a law is not normal.
        seed
            The seed of those draws.

        Returns
        -------
        pandas.Series
            `rows`, the number scored; `mae`, the mean absolute error of the forecast's median; `crps`, the
            mean continuous ranked probability score, in the units of the response, where lower is better;
            and the `coverage` and mean `width` of the intervals.

        Examples
        --------
        >>> import workbench as wb
        >>> fit = wb.ngme("protein ~ Time + (1 | id)", wb.example("milk"), time="Time", process="matern")
        >>> fit.forecast_scores().round(3).to_dict()
        {'rows': 1258.0, 'mae': 0.188, 'crps': 0.134, 'coverage': 0.954, 'width': 0.957}
        """
        panel, _ = read_targets(self.panel, self._table, data)
        return forecast_scores(self._fitted, panel, level, draws, seed)

    def qq(self, simulations: int = 39, *, level: float = 0.95, seed: int = 1) -> pd.DataFrame:
        """Quantiles of each part's predicted values, with a joint envelope from simulations of the fit.

        Parameters
        ----------
        simulations
            The number of data sets to simulate.
        level
            The probability that a part's whole curve stays in its envelope, if the model is true.
        seed
            The seed of the simulations.

        Returns
        -------
        pandas.DataFrame
            The columns component, term, probability, expected, observed, lower and upper.

        Examples
        --------
        >>> import workbench as wb
        >>> fit = wb.ngme("protein ~ Time + (1 | id)", wb.example("milk"), time="Time", process="matern")
        >>> fit.qq(19)["component"].unique().tolist()
        ['random', 'process', 'noise']
        """
        return quantile_envelopes(self._fitted, self.panel, simulations, level, seed)

    def plot_qq(self, simulations: int = 39, *, level: float = 0.95, seed: int = 1) -> "Figure":
        """`qq` as a figure. A curve that leaves its envelope rejects that part's law.

        Parameters
        ----------
        simulations, level, seed
            As for `qq`.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import workbench as wb
        >>> fit = wb.ngme("protein ~ Time + (1 | id)", wb.example("milk"), time="Time", process="matern")
        >>> figure = fit.plot_qq(19)
        """
        from workbench.estimators.ngme.plots import plot_qq

        return plot_qq(self.qq(simulations, level=level, seed=seed), self.laws)

    def plot_traces(self) -> "Figure":
        """Each parameter's path through the search, and then each chain's own estimate.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import workbench as wb
        >>> fit = wb.ngme("Reaction ~ Days + (1 | Subject)", wb.example("sleepstudy"), noise_law="t")
        >>> figure = fit.plot_traces()
        """
        from workbench.estimators.ngme.plots import plot_traces

        if not len(self._trace):
            raise InputError("A fit with normal laws alone is exact, so it has no traces to plot.")
        return plot_traces(self.trace, self.estimate, self.se)

    def plot_subject(
        self, subject: Any, *, kind: Kind = "nowcasting", slope_below: float | None = None, seed: int = 1
    ) -> "Figure":
        """A fitted subject's responses and predicted signal, and the probability of a slope below a value.

        Parameters
        ----------
        subject
            The subject's label.
        kind, slope_below, seed
            As for `predict`.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import workbench as wb
        >>> fit = wb.ngme("protein ~ Time + (1 | id)", wb.example("milk"), time="Time", process="matern")
        >>> figure = fit.plot_subject("B01", slope_below=-0.05)
        """
        from workbench.estimators.ngme.plots import plot_subject

        own = self.panel.take(match_subjects([subject], self.panel.subjects, if_absent="refuse"))
        predicted = self.predict(own, kind=kind, slope_below=slope_below, seed=seed)
        return plot_subject(predicted, subject, kind, slope_below)

    def draw(self, figure: "SubFigure") -> None:
        from workbench.estimators.ngme.plots import draw_subjects

        # The subjects at the three quartiles of the number of visits.
        by_visits = np.argsort(self.panel.counts, kind="stable")
        quartiles = (np.array([0.25, 0.5, 0.75]) * len(by_visits)).astype(int)
        chosen = self.panel.take(by_visits[np.unique(quartiles)])
        mean = pd.Series(chosen.x @ self.coef(), index=chosen.rows)
        draw_subjects(figure, self.predict(chosen).assign(mean=mean))

    def response_law(self) -> ResponseSampler:
        return partial(_response, self.process, dict(self.laws), self.noise_mixing)

    def _fitted_values(self) -> Floats:
        in_order = replace(self.panel, rows=None)
        return self.predict(in_order)["estimate"].to_numpy()

    def _residual_variances(self) -> Floats:
        """Under a law that is not normal, the noise's squared scale."""
        return np.full(self.n_obs, self.params["noise.variance"])

    def _require_nests(self, smaller: Any) -> None:
        same_laws = self.laws == smaller.laws and self.noise_mixing == smaller.noise_mixing
        if not same_laws or self.process != smaller.process:
            raise InputError(
                "These fits differ in their process or laws, where the likelihood ratio is not chi-square. "
                "Compare their log-likelihoods or their forecast scores."
            )
        for part in self.symmetric:
            if self.laws[part] != "normal" and part not in smaller.symmetric:
                raise InputError(
                    f"These fits are not nested: only the smaller lets the {part} part be skewed. Give both "
                    "the same symmetric=."
                )

    def facts(self) -> dict[str, object]:
        facts = super().facts()
        if self._sampled:
            facts["sweeps"] = self.iterations
        if self.mesh is not None:
            facts["mesh"] = self.mesh
        return facts

    def details(self) -> dict[str, object]:
        return {
            "process": self.process,
            "laws": dict(self.laws),
            "symmetric": list(self.symmetric),
            "monte_carlo_se": self.monte_carlo_se,
        }


def _response(
    process: str | None,
    laws: dict[str, str],
    noise_mixing: str,
    rng: np.random.Generator,
    cohort: Panel,
    parameters: ParameterValues,
) -> Floats:
    return draw_response(rng, cohort, parameters, process, laws, noise_mixing).y
