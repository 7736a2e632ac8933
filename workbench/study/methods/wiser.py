"""WiSER's default, and the paper's own procedure, as methods of a study."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from workbench.data.formulas.formula import as_panel
from workbench.data.panel import Panel
from workbench.data.width import require_width
from workbench.estimators.wiser import estimator
from workbench.estimators.wiser.result import WiserFit
from workbench.study.methods.tables import register_adapter

_WORTH_SHARING = 20_000  # rows


@register_adapter(estimator.wiser)
def wiser(panel: Panel, shared: Callable[..., Any], **keywords: Any) -> WiserFit:
    """Model the mean and the within-subject variance, assuming no distribution for either."""
    return _fit(panel, shared, **keywords)


@register_adapter()
def wiser_two_rounds(panel: Panel, shared: Callable[..., Any]) -> WiserFit:
    """WiSER as in the paper: least-squares starts, then two rounds. A fit that needs a second start fails."""
    fit = _fit(panel, shared, rounds=2)
    return replace(fit, converged=False) if fit.restarted else fit


def _fit(
    panel: Panel,
    shared: Callable[..., Any],
    rounds: int | None = None,
    errors: Any = "sandwich",
    df: Any = None,
    jobs: int = 1,
) -> WiserFit:
    """Large data are prepared once for all the methods. Those from a formula would be parsed twice."""
    if not isinstance(panel, Panel) or panel.design is not None or panel.n_obs < _WORTH_SHARING:
        return estimator.wiser(panel, rounds=rounds, errors=errors, df=df, jobs=jobs)
    estimator.require_options(rounds, errors, df)
    require_width(panel.n_obs, len(panel.x_names + panel.w_names))
    return estimator.fit_prepared(shared(_prepare), rounds, errors, df)


def _prepare(panel: Panel, seed: int) -> estimator.Prepared:
    return estimator.prepare(as_panel(panel, variance="~ 1"), jobs=1)
