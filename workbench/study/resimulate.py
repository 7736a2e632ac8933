"""A DGP that draws from a model fitted to the user's own data, for power and sample-size planning."""

import inspect
from dataclasses import replace
from keyword import iskeyword
from typing import Any

import numpy as np

from workbench.data.memory import require_memory
from workbench.data.panel import Panel, offsets_from_counts
from workbench.data.responses.normal import Law, Parameters
from workbench.dgp.registry import Dgp, Truth, register_dgp
from workbench.errors import InputError, require_choice, require_count
from workbench.estimators.fit import Fit

_RESERVED = ("rng", "m", "n_i", "dgp", "file", "seed", "use", "method", "parameter", "measure", "value")


def resimulate(fit: Fit, name: str = "resimulated", **effects: str) -> Dgp:
    """Register, and return, a DGP that draws new responses from `fit` for subjects like the fitted ones.

    Parameters
    ----------
    fit
        A converged fit of a model of the whole response: not a GEE or a bootstrap.
    name
        What studies call the DGP.
    **effects
        Settings that replace estimates. `slope="Days"` makes a setting `slope`, which takes the place of
        the estimate of `Days`.

    Returns
    -------
    callable
        The DGP. Besides `effects`, its settings are `m`, the number of subjects, and `n_i`, the most visits
        to keep of each.

    Examples
    --------
    >>> import workbench as wb
    >>> pilot = wb.lmm("Reaction ~ Days + (1 + Days | Subject)", wb.example("sleepstudy"))
    >>> _ = wb.resimulate(pilot, "sleep_again", slope="Days")
    >>> panel, truth = wb.simulate("sleep_again", m=40, slope=3)
    >>> panel.n_subjects, truth["Days"]
    (40, 3.0)
    """
    law, design = _law_of(fit)
    fitted = {term.key: float(value) for term, value in zip(fit.terms, fit.estimate, strict=True)}
    for setting, key in effects.items():
        if setting in _RESERVED or iskeyword(setting) or not setting.isidentifier():
            raise InputError(f"{setting!r} cannot name an effect. Choose another, as in effect={key!r}.")
        require_choice("parameter", key, fitted)
    defaults = {
        "m": design.n_subjects,
        "n_i": None,
        **{setting: fitted[key] for setting, key in effects.items()},
    }

    def dgp(rng: np.random.Generator, **given: Any) -> tuple[Panel, Truth]:
        settings = {**defaults, **given}
        parameters = {**fitted, **{key: settings[setting] for setting, key in effects.items()}}
        for key in ("noise.variance", "process.variance", "process.kappa"):
            if key in effects.values() and not 0 < parameters[key] < np.inf:
                raise InputError(f"{key} must be positive and finite, not {parameters[key]}.")
        cohort = _cohort(rng, design, settings["m"], settings["n_i"])
        with np.errstate(all="ignore"):
            y = law(rng, cohort, parameters)
        if not np.isfinite(y).all():
            raise InputError(f"The settings {given} give a response that is not finite. Use smaller effects.")
        return replace(cohort, y=y), _truth(parameters)

    # A study checks and converts a DGP's settings by its signature.
    Parameter = inspect.Parameter
    named = [Parameter(setting, Parameter.KEYWORD_ONLY, default=value) for setting, value in defaults.items()]
    dgp.__signature__ = inspect.Signature([Parameter("rng", Parameter.POSITIONAL_ONLY), *named])  # type: ignore[attr-defined]
    dgp.__annotations__ = {"m": int, "n_i": int | None, **dict.fromkeys(effects, float)}
    dgp.__name__, dgp.__module__ = name, "__main__"  # the user's own, so it may be redefined
    dgp.__doc__ = f"New responses from a fit to {design.n_subjects} subjects: {fit.title}."
    return register_dgp(dgp)


def _law_of(fit: Fit) -> tuple[Law, Panel]:
    """How to draw a response, and the fitted design, without its responses or labels."""
    if not isinstance(fit, Fit):
        raise InputError(f"resimulate needs a fitted model, not a {type(fit).__name__}.")
    law = fit.response_law()
    if not fit.converged:
        raise InputError("This fit did not converge, so its estimates are no basis for a simulation.")
    assert fit.panel is not None  # a fit with a law keeps its data
    blank: dict[str, Any] = dict.fromkeys(("rows", "index", "design"))
    return law, replace(fit.panel, y=np.zeros(fit.n_obs), subjects=np.empty(0), **blank)


def _cohort(rng: np.random.Generator, design: Panel, m: int, n_i: int | None) -> Panel:
    """m subjects by systematic sampling: each is used as nearly in proportion to its weight as can be."""
    require_count("m", m, least=2)
    require_memory(4 * design.nbytes * m / design.n_subjects, f"Simulating {m:,} subjects")
    order = rng.permutation(design.n_subjects)
    ends = np.cumsum(np.ones(len(order)) if design.weights is None else design.weights[order])
    places = (rng.random() + np.arange(m)) * ends[-1] / m
    chosen = np.sort(order[np.searchsorted(ends[:-1], places, side="right")])
    cohort = replace(design.take(chosen), subjects=np.empty(0), weights=None, n_dropped=0)
    if n_i is None:
        return cohort
    require_count("n_i", n_i)
    if n_i > design.counts.max():
        raise InputError(
            f"n_i can only cut visits, and the fitted subjects have at most {design.counts.max()}."
        )
    kept = np.arange(cohort.n_obs) - cohort.offsets[cohort.subject_index] < n_i
    columns = {
        part: column[kept]
        for part in ("y", "x", "z", "w", "time", "linear_offset", "trials")
        if (column := getattr(cohort, part)) is not None
    }
    return replace(cohort, offsets=offsets_from_counts(cohort.counts.clip(max=n_i)), **columns)


def _truth(parameters: Parameters) -> Truth:
    """As in the built-in DGPs, `within.Intercept` takes in the mean of the random scale."""
    if not {"scale.variance", "within.Intercept"} <= parameters.keys():
        return parameters
    own = parameters["within.Intercept"]
    return {**parameters, "scale.intercept": own, "within.Intercept": own + parameters["scale.variance"] / 2}
