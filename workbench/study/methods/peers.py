"""Other software as methods of a study. Each is skipped, with the reason, where it is not installed."""

import re
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from workbench.data.grouping import factor_terms
from workbench.data.panel import Panel
from workbench.data.terms import random_terms
from workbench.errors import InputError
from workbench.study.hypothesis import Hypothesis
from workbench.study.methods.adapters import as_table, panel_of, require_one_factor
from workbench.study.plugins import register_method
from workbench.study.r.method import RMethod, register_script
from workbench.study.r.session import RError
from workbench.vech import vech

_COLUMN_OPTIONS = ("subject", "time", "weights")


class PeerScript(RMethod):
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
        columns = {name: options.pop(name, None) for name in ("formula", *_COLUMN_OPTIONS)}
        data = panel_of(panel, **columns)
        if not isinstance(self, Lmer):
            require_one_factor(data, "geepack")
        return super().__call__(data, seed, level, hypothesis, truth, **options)


class Lmer(PeerScript):
    """Hands `formula` and the table to R as they are, so that lmer fits all that it can, in its own way.

    R gets our design's columns instead if the formula has a spelling that R lacks, such as `np.log(x)`, or
    has dates, which we count from the first one.
    """

    def __call__(
        self,
        panel: Any,
        seed: int = 1,
        level: float = 0.95,
        hypothesis: Hypothesis | None = None,
        truth: Any = None,
        **options: Any,
    ) -> dict[str, Any]:
        by_our_design = partial(super().__call__, panel, seed, level, hypothesis, truth, **options)
        formula = options.get("formula")
        if formula is None or any(options.get(name) for name in _COLUMN_OPTIONS):
            return by_our_design()
        ours = None
        with suppress(InputError):  # R may know better
            ours = panel_of(panel, formula, subject=None)
        if ours is not None and ours.design.first_day is not None:
            return by_our_design()
        r_options = {name: value for name, value in options.items() if name not in _COLUMN_OPTIONS}
        try:
            values = RMethod.__call__(self, as_table(panel), seed, level, hypothesis, truth, **r_options)
        except RError:
            if ours is None:
                raise
            return by_our_design()
        names = {_loosely(name): name for name in _term_names(ours)}
        return {names.get(_loosely(name), name): value for name, value in values.items()}


def _term_names(panel: Panel | None) -> list[str]:
    """What `lmm` calls the coefficients and the covariances of the random effects."""
    if panel is None:
        return []
    return [*panel.x_names, *(term.key for term in factor_terms(panel.factors))]


def _loosely(name: str) -> str:
    """A term's name without what R spells otherwise: `armlate` is `arm[T.late]`, and `^` is `**`."""
    plain = re.sub(r"\[(?:T\.)?(.*?)\]", r"\1", name)
    return re.sub(r" |(TRUE|True)(?=[:,|)]|$)", "", plain).replace("**", "^").replace("FALSE", "False")


lme4 = register_script(Lmer, Path(__file__).with_name("lme4.R"), "lme4", __name__)
geepack = register_script(PeerScript, Path(__file__).with_name("geepack.R"), "geepack", __name__)


@register_method(requires=["statsmodels"])
def statsmodels(
    panel: Any, reml: bool = False, formula: str | None = None, subject: str | None = None
) -> dict[str, Any]:
    """The linear mixed model by statsmodels' MixedLM."""
    from statsmodels.regression.mixed_linear_model import MixedLM

    panel = panel_of(panel, formula, subject=subject)
    require_one_factor(panel, "statsmodels")
    if not panel.z_names or len(panel.z_blocks) > 1 or panel.weights is not None or panel.trials is not None:
        raise InputError(
            "statsmodels' MixedLM needs correlated random effects, and takes no weights or trials."
        )
    y = panel.y if panel.linear_offset is None else panel.y - panel.linear_offset
    fit = MixedLM(y, panel.x, panel.subject_index, exog_re=panel.z).fit(reml=reml)
    random = vech(fit.cov_re)
    return {
        **{name: (fit.fe_params[k], fit.bse_fe[k]) for k, name in enumerate(panel.x_names)},
        **{term.key: random[k] for k, term in enumerate(random_terms(panel.z_names))},
        "noise.variance": fit.scale,
        "converged": bool(fit.converged),
    }
