"""WiSER's default, and the paper's own procedure, as methods of a study."""

from collections.abc import Callable
from typing import Any

from workbench.data.formulas.formula import as_panel
from workbench.data.panel import Panel
from workbench.data.size_limits import watch_width
from workbench.estimators.wiser import estimator
from workbench.estimators.wiser.result import WiserFit
from workbench.study.methods.adapters import register_adapter

_MIN_ROWS_TO_SHARE = 20_000  # smaller data are quicker to prepare again than to share between methods


@register_adapter(estimator.wiser)
def wiser(panel: Panel, shared: Callable[..., Any] | None = None, **keywords: Any) -> WiserFit:
    """Model the mean and the within-subject variance, assuming no distribution for either."""
    return _fit(panel, shared, **keywords)


@register_adapter()
def wiser_two_rounds(panel: Panel, shared: Callable[..., Any] | None = None) -> WiserFit:
    """WiSER as its authors ran it: least-squares starts, and then two rounds even if the first fails."""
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
    """Fit WiSER.

    `shared(f)` computes f once for each data set, for all of a study's methods. A large Panel is prepared
    that way, unless a formula made it.
    """
    estimator.require_options(rounds, errors, df)
    can_share = isinstance(panel, Panel) and panel.design is None and panel.n_obs >= _MIN_ROWS_TO_SHARE
    panel = as_panel(panel, variance="~ 1")
    with watch_width("wiser", panel.n_obs, len(panel.x_names + panel.w_names)):
        prepared = shared(_prepare) if shared and can_share else estimator.prepare(panel, jobs)
        return estimator.fit_prepared(prepared, rounds, errors, df, as_published)


def _prepare(panel: Panel, seed: int) -> estimator.Problem:
    return estimator.prepare(as_panel(panel, variance="~ 1"), jobs=1)
