"""WiSER's default, and the paper's own procedure, as methods of a study."""

from collections.abc import Callable
from typing import Any

from workbench.data.formulas.formula import as_panel
from workbench.data.panel import Panel
from workbench.data.width import watch_width
from workbench.estimators.wiser import estimator
from workbench.estimators.wiser.result import WiserFit
from workbench.study.methods.tables import register_adapter

_WORTH_SHARING = 20_000  # rows


@register_adapter(estimator.wiser)
def wiser(panel: Panel, shared: Callable[..., Any] | None = None, **keywords: Any) -> WiserFit:
    """Model the mean and the within-subject variance, assuming no distribution for either."""
    return _fit(panel, shared, **keywords)


@register_adapter()
def wiser_two_rounds(panel: Panel, shared: Callable[..., Any] | None = None) -> WiserFit:
    """WiSER as its authors ran it: least-squares starts, a round, and a second whatever the first gave."""
    return _fit(panel, shared, rounds=2, as_published=True)


def _fit(
    panel: Panel,
    shared: Callable[..., Any] | None,
    rounds: int | None = None,
    errors: Any = "sandwich",
    df: Any = None,
    jobs: int = 1,
    as_published: bool = False,
) -> WiserFit:
    """Large data are prepared once for all the methods. Those from a formula would be parsed twice."""
    estimator.require_options(rounds, errors, df)
    is_shared = isinstance(panel, Panel) and panel.design is None and panel.n_obs >= _WORTH_SHARING
    panel = as_panel(panel, variance="~ 1")
    with watch_width("wiser", panel.n_obs, len(panel.x_names + panel.w_names)):
        prepared = shared(_prepare) if shared and is_shared else estimator.prepare(panel, jobs)
        return estimator.fit_prepared(prepared, rounds, errors, df, as_published)


def _prepare(panel: Panel, seed: int) -> estimator.Prepared:
    return estimator.prepare(as_panel(panel, variance="~ 1"), jobs=1)
