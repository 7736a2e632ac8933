"""A DGP that draws from a model fitted to the user's own data, for power and sample-size planning.

Each data set takes a sample of the fitted subjects, and of the levels of any other grouping factor, with
their covariates and visit times. It gives them new responses from the fitted model.
"""

import inspect
from collections.abc import Collection
from dataclasses import replace
from keyword import iskeyword
from typing import Any

import numpy as np

from workbench.data.panel import Panel
from workbench.data.resizing import ResizableDesign
from workbench.data.responses.normal import ParameterValues, ResponseSampler
from workbench.dgp.registry import Dgp, Truth, register_dgp
from workbench.errors import InputError, require_choice
from workbench.estimators.common.families import THETA
from workbench.estimators.common.fit import Fit

# These mean something else to a study, so they cannot name an effect.
_RESERVED = ("rng", "dgp", "file", "seed", "use", "method", "parameter", "measure", "value")
_POSITIVE_PREFIXES = ("noise.var", "noise.dispersion", "process.variance", "process.kappa")  # of `Term.key`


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
        to keep of each. With several grouping factors, each also has a setting such as `n_item`: its
        number of levels, within each level of the factor that it is nested in, if there is one.

    Examples
    --------
    >>> import workbench as wb
    >>> pilot = wb.lmm("Reaction ~ Days + (1 + Days | Subject)", wb.example("sleepstudy"))
    >>> _ = wb.resimulate(pilot, "sleep_again", slope="Days")
    >>> panel, truth = wb.simulate("sleep_again", m=40, slope=3)
    >>> panel.n_subjects, truth["Days"]
    (40, 3.0)
    """
    draw_response = _response_simulator(fit)
    assert fit.panel is not None  # a fit that can simulate keeps its data
    fitted = {term.key: float(value) for term, value in zip(fit.terms, fit.estimate, strict=True)}
    dgp = model_as_dgp(fit.panel, draw_response, fitted, effects)
    dgp.__name__ = name
    dgp.__doc__ = f"New responses from a fit to {fit.panel.n_subjects} subjects: {fit.title}."
    return register_dgp(dgp)


def model_as_dgp(
    panel: Panel, draw_response: ResponseSampler, values: ParameterValues, effects: dict[str, str]
) -> Dgp:
    """A DGP that resizes `panel` and draws its response. `effects` are settings that replace `values`."""
    design = ResizableDesign.of(panel)
    sizes = design.default_sizes
    _check_effects(effects, values, sizes)
    defaults: dict[str, Any] = {**sizes, **{setting: values[key] for setting, key in effects.items()}}

    def dgp(rng: np.random.Generator, **given: Any) -> tuple[Panel, Truth]:
        settings = defaults | given
        replaced = {key: settings[setting] for setting, key in effects.items()}
        require_possible(replaced)
        parameters = values | replaced
        cohort = design.draw(rng, {setting: settings[setting] for setting in sizes})
        with np.errstate(all="ignore"):
            y = draw_response(rng, cohort, parameters)
        if not np.isfinite(y).all():
            cause = f"The settings {given}" if given else "These parameters"
            raise InputError(f"{cause} give a response that is not finite. Use smaller effects.")
        if settings["n_i"] is not None:
            cohort = design.without_emptied_columns(cohort, settings["n_i"])
        return replace(cohort, y=y), _truth(parameters)

    # A study checks and converts a DGP's settings by its signature.
    dgp.__signature__ = _signature(defaults)  # type: ignore[attr-defined]
    size_types = {setting: int | None if size is None else int for setting, size in sizes.items()}
    dgp.__annotations__ = size_types | dict.fromkeys(effects, float)
    dgp.__module__ = "__main__"  # it counts as the user's own, so it may be redefined
    return dgp


def require_possible(values: ParameterValues) -> None:
    """Refuse a value outside its parameter's range. A covariance is checked as a whole, when it is used."""
    for key, value in values.items():
        if key.startswith(_POSITIVE_PREFIXES) and not 0 < value < np.inf:
            raise InputError(f"{key} must be positive and finite, not {value}.")
        if key == THETA.key and not value > 0:
            raise InputError(f"{key} must be positive, not {value}.")


def _response_simulator(fit: Fit) -> ResponseSampler:
    """The function that draws a response from the fitted model."""
    if not isinstance(fit, Fit):
        raise InputError(
            f"resimulate needs a fitted model, not a {type(fit).__name__}. Without one, use formula_dgp."
        )
    simulator = fit.response_law()
    if not fit.converged:
        raise InputError("This fit did not converge, so its estimates are no basis for a simulation.")
    return simulator


def _check_effects(effects: dict[str, str], values: ParameterValues, sizes: Collection[str]) -> None:
    setting_of: dict[str, str] = {}
    for setting, key in effects.items():
        if setting in (*_RESERVED, *sizes) or iskeyword(setting) or not setting.isidentifier():
            raise InputError(f"{setting!r} cannot name an effect. Choose another, as in effect={key!r}.")
        if not isinstance(key, str):
            raise InputError(
                f"{setting}={key!r} is no option here. A keyword makes a setting for the parameter that it "
                f"names, as in effect={next(iter(values))!r}. Give sizes and values in the study."
            )
        require_choice("parameter", key, values)
        if setting_of.setdefault(key, setting) != setting:
            raise InputError(f"{setting_of[key]} and {setting} both set {key}. Keep one of them.")


def _signature(defaults: dict[str, Any]) -> inspect.Signature:
    parameters = [inspect.Parameter("rng", inspect.Parameter.POSITIONAL_ONLY)]
    for setting, value in defaults.items():
        parameters.append(inspect.Parameter(setting, inspect.Parameter.KEYWORD_ONLY, default=value))
    return inspect.Signature(parameters)


def _truth(parameters: ParameterValues) -> Truth:
    """As in the built-in DGPs, `within.Intercept` takes in the mean of the random scale."""
    if not {"scale.variance", "within.Intercept"} <= parameters.keys():
        return parameters
    conditional = parameters["within.Intercept"]
    marginal = conditional + parameters["scale.variance"] / 2
    return {**parameters, "scale.intercept": conditional, "within.Intercept": marginal}
