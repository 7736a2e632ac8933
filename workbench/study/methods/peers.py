"""Other software as methods of a study. Each is skipped, with the reason, where it is not installed."""

from typing import Any

import numpy as np

from workbench.data.panel import Panel
from workbench.data.terms import random_terms
from workbench.errors import InputError
from workbench.study.plugins import register_method
from workbench.study.r.method import r_method

lme4 = r_method("lme4.R")
geepack = r_method("geepack.R")


@register_method(requires=["statsmodels"])
def statsmodels(panel: Panel, reml: bool = False) -> dict[str, Any]:
    """The linear mixed model by statsmodels' MixedLM."""
    from statsmodels.regression.mixed_linear_model import MixedLM

    if not panel.z_names or panel.weights is not None:
        raise InputError("statsmodels' MixedLM needs random effects, and has no weights for subjects.")
    fit = MixedLM(panel.y, panel.x, panel.subject_index, exog_re=panel.z).fit(reml=reml)
    random = fit.cov_re[np.triu_indices(len(panel.z_names))]
    return {
        **{name: (fit.fe_params[k], fit.bse_fe[k]) for k, name in enumerate(panel.x_names)},
        **{term.key: random[k] for k, term in enumerate(random_terms(panel.z_names))},
        "noise.variance": fit.scale,
        "converged": bool(fit.converged),
    }
