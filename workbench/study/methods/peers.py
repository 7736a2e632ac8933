"""Other software as methods of a study. Each is skipped, with the reason, where it is not installed."""

from pathlib import Path
from typing import Any

import numpy as np

from workbench.data.terms import random_terms
from workbench.errors import InputError
from workbench.study.analysis.hypothesis import Hypothesis
from workbench.study.methods.tables import panel_of
from workbench.study.plugins import register_method
from workbench.study.r.method import RMethod, register_script


class Peer(RMethod):
    """A script that takes `formula` as our own methods do, so that its terms get the same names as theirs."""

    def __call__(
        self,
        panel: Any,
        seed: int = 1,
        level: float = 0.95,
        hypothesis: Hypothesis | None = None,
        truth: Any = None,
        **options: Any,
    ) -> dict[str, Any]:
        columns = {name: options.pop(name, None) for name in ("formula", "subject", "time", "weights")}
        return super().__call__(panel_of(panel, **columns), seed, level, hypothesis, truth, **options)


lme4 = register_script(Peer, Path(__file__).with_name("lme4.R"), "lme4", __name__)
geepack = register_script(Peer, Path(__file__).with_name("geepack.R"), "geepack", __name__)


@register_method(requires=["statsmodels"])
def statsmodels(
    panel: Any, reml: bool = False, formula: str | None = None, subject: str | None = None
) -> dict[str, Any]:
    """The linear mixed model by statsmodels' MixedLM."""
    from statsmodels.regression.mixed_linear_model import MixedLM

    panel = panel_of(panel, formula, subject=subject)
    if not panel.z_names or len(panel.z_blocks) > 1 or panel.weights is not None or panel.trials is not None:
        raise InputError(
            "statsmodels' MixedLM needs correlated random effects, and takes no weights or trials."
        )
    y = panel.y if panel.linear_offset is None else panel.y - panel.linear_offset
    fit = MixedLM(y, panel.x, panel.subject_index, exog_re=panel.z).fit(reml=reml)
    random = fit.cov_re[np.triu_indices(len(panel.z_names))]
    return {
        **{name: (fit.fe_params[k], fit.bse_fe[k]) for k, name in enumerate(panel.x_names)},
        **{term.key: random[k] for k, term in enumerate(random_terms(panel.z_names))},
        "noise.variance": fit.scale,
        "converged": bool(fit.converged),
    }
