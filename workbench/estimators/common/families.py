"""The families of responses and their links: one record for each, which every model reads.

To add a family, write a subclass of `Family`, list it in `FAMILIES`, and give the kernels its code. A family
with a parameter of its own, such as a dispersion that changes the variance function, keeps it as a field.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple, get_args

import numpy as np
from numpy.polynomial.polynomial import polyder, polyval
from numpy.typing import NDArray
from scipy.special import digamma, gammaln, logit, ndtr, ndtri, xlog1py, xlogy

from workbench.arrays import Floats, all_true
from workbench.data.panel import Panel
from workbench.data.terms import Term
from workbench.errors import InputError, require_choice
from workbench.kernels.links import BINOMIAL, CLOGLOG, GAMMA, GAUSSIAN, IDENTITY, LOG, LOGIT, POISSON, PROBIT

FamilyName = Literal["gaussian", "binomial", "poisson", "gamma"]  # those with a known variance function
LinkName = Literal["identity", "logit", "probit", "cloglog", "log"]

_MAX_LINEAR = 200  # a linear predictor is cut to this before its exponential is taken
_MAX_COUNT = 1e15  # above this, a count is no longer exact as a float
_STIRLING_SERIES = (0, 1 / 12, 0, -1 / 360, 0, 1 / 1260, 0, -1 / 1680, 0, 1 / 1188)  # in powers of 1 / x
_STIRLING_SLOPE_SERIES = polyder(_STIRLING_SERIES)
_LOG_RATIO_SERIES = tuple((-1) ** k / (k + 1) for k in range(12))  # of log(1 + r) / r
_LOG_RATIO_SLOPE_SERIES = polyder(_LOG_RATIO_SERIES)
_SERIES_RANGE = 0.05  # below this, those series are exact to rounding error

THETA = Term("noise", "theta")  # of the negative binomial


class Link(NamedTuple):
    """A link between the mean μ and the linear predictor η."""

    code: int  # for kernels
    apply: Callable[[Floats], Floats]  # η, of μ
    mean: Callable[[Floats], Floats]  # μ, of η
    slope: Callable[[Floats], Floats]  # dμ/dη, of η


def logistic(eta: Floats) -> Floats:
    return 0.5 + 0.5 * np.tanh(0.5 * eta)


LINKS = {
    "identity": Link(IDENTITY, np.asarray, np.asarray, np.ones_like),
    "logit": Link(LOGIT, logit, logistic, lambda eta: logistic(eta) * logistic(-eta)),
    "probit": Link(PROBIT, ndtri, ndtr, lambda eta: np.exp(-eta * eta / 2) / np.sqrt(2 * np.pi)),
    "cloglog": Link(
        CLOGLOG,
        lambda mean: np.log(-np.log1p(-mean)),
        lambda eta: -np.expm1(-np.exp(np.minimum(eta, 30))),
        lambda eta: np.exp(eta - np.exp(np.minimum(eta, 30))),
    ),
    "log": Link(LOG, np.log, np.exp, np.exp),
}


class RowLoglik(NamedTuple):
    """Each row's log density, for a dispersion of 1 and up to a constant, with its derivatives in η."""

    value: Floats
    score: Floats
    information: Floats  # expected


class Family(ABC):
    """All that differs between families. A binomial response `y` is a proportion, unless a method says so."""

    name: str
    code: int  # for kernels
    links: tuple[str, ...]  # the usual one first
    range: str  # of the response, in words
    has_dispersion: bool = False  # whether its law has a free scale beside the mean
    has_trials: bool = False  # whether a response may be cbind(successes, failures)
    separated: str = ""  # what a covariate can predict perfectly; empty if separation cannot occur

    @property
    def link(self) -> str:
        """The usual link."""
        return self.links[0]

    def mean(self, eta: Floats) -> Floats:
        """Under the usual link."""
        return LINKS[self.link].mean(eta)

    @abstractmethod
    def allows(self, y: Floats) -> NDArray[np.bool]:
        """Which responses are in the family's range."""

    @abstractmethod
    def starting_predictor(self, y: Floats) -> Floats:
        """A finite stand-in for the usual link of each response, which least squares can fit."""

    @abstractmethod
    def variance(self, means: Floats) -> Floats:
        """The variance function, for one trial. It is never exactly zero."""

    @abstractmethod
    def quasi_likelihood(self, y: Floats, means: Floats) -> Floats:
        """Of each row, for one trial and a dispersion of 1."""

    @abstractmethod
    def half_deviance(self, y: Floats, means: Floats) -> Floats:
        """Of each row: its quasi-likelihood at a perfect fit, less that at `means`."""

    @abstractmethod
    def row_loglik(self, y: Floats, eta: Floats) -> RowLoglik:
        """Under the usual link."""


class DiscreteFamily(Family):
    """A family of counts, whose mean fixes its whole law. Here `y` is a count, and not a proportion."""

    no_variation: str  # what a subject has whose responses all lie at an edge of the range

    @abstractmethod
    def require_counts(self, panel: Panel) -> None:
        """Refuse a response that the law cannot give."""

    @abstractmethod
    def loglik_constant(self, y: Floats, trials: Floats | None) -> Floats:
        """The part of each row's log density that the kernels leave out, since no parameter is in it."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, means: Floats, trials: Floats | None) -> Floats:
        """A count for each row. `means` are for one trial."""


class Gaussian(Family):
    name = "gaussian"
    code = GAUSSIAN
    links = ("identity",)
    range = "a finite number"
    has_dispersion = True

    def allows(self, y: Floats) -> NDArray[np.bool]:
        return np.isfinite(y)

    def starting_predictor(self, y: Floats) -> Floats:
        return y

    def variance(self, means: Floats) -> Floats:
        return np.ones_like(means)

    def quasi_likelihood(self, y: Floats, means: Floats) -> Floats:
        return -self.half_deviance(y, means)

    def half_deviance(self, y: Floats, means: Floats) -> Floats:
        return 0.5 * (y - means) ** 2

    def row_loglik(self, y: Floats, eta: Floats) -> RowLoglik:
        return RowLoglik(-0.5 * (y - eta) ** 2, y - eta, np.ones_like(eta))


class Binomial(DiscreteFamily):
    name = "binomial"
    code = BINOMIAL
    links = ("logit", "probit", "cloglog", "log")
    range = "between 0 and 1"
    has_trials = True
    separated = "the response"
    no_variation = "only successes or only failures"

    def allows(self, y: Floats) -> NDArray[np.bool]:
        return (y >= 0) & (y <= 1)

    def starting_predictor(self, y: Floats) -> Floats:
        return 4 * y - 2

    def variance(self, means: Floats) -> Floats:
        return np.maximum(means * (1 - means), 1e-30)

    def quasi_likelihood(self, y: Floats, means: Floats) -> Floats:
        return xlogy(y, means) + xlog1py(1 - y, -means)

    def half_deviance(self, y: Floats, means: Floats) -> Floats:
        return xlogy(y, y / means) + xlogy(1 - y, (1 - y) / (1 - means))

    def row_loglik(self, y: Floats, eta: Floats) -> RowLoglik:
        odds = _bounded_exp(eta)
        mean = odds / (1 + odds)
        return RowLoglik(y * eta - np.log(1 + odds), y - mean, mean * (1 - mean))

    def require_counts(self, panel: Panel) -> None:
        if panel.trials is None:
            rule = "In the binomial family the response must be 0 or 1"
            remedy = 'Write several trials as cbind(successes, failures). For counts, give family="poisson".'
            require_response(panel, (panel.y == 0) | (panel.y == 1), rule, remedy)

    def loglik_constant(self, y: Floats, trials: Floats | None) -> Floats:
        if trials is None:
            return np.zeros(len(y))
        return gammaln(trials + 1) - gammaln(y + 1) - gammaln(trials - y + 1)

    def draw(self, rng: np.random.Generator, means: Floats, trials: Floats | None) -> Floats:
        n_trials = 1 if trials is None else trials.astype(np.int64)
        probabilities = np.fmin(means, 1)  # a log link can pass 1
        return np.asarray(rng.binomial(n_trials, probabilities), float)


class Poisson(DiscreteFamily):
    name = "poisson"
    code = POISSON
    links = ("log",)
    range = "zero or more"
    separated = "counts of zero"
    no_variation = "no events"

    def allows(self, y: Floats) -> NDArray[np.bool]:
        return y >= 0

    def starting_predictor(self, y: Floats) -> Floats:
        return np.log(y + 0.5)

    def variance(self, means: Floats) -> Floats:
        return np.maximum(means, 1e-300)

    def quasi_likelihood(self, y: Floats, means: Floats) -> Floats:
        return xlogy(y, means) - means

    def half_deviance(self, y: Floats, means: Floats) -> Floats:
        return xlogy(y, y / means) - (y - means)

    def row_loglik(self, y: Floats, eta: Floats) -> RowLoglik:
        mean = _bounded_exp(eta)
        return RowLoglik(y * eta - mean, y - mean, mean)

    def require_counts(self, panel: Panel) -> None:
        rule = f"In the {self.name} family the response must be a count: a whole number of zero or more"
        remedy = "For a rate, give the count and an offset(log(exposure)). For other numbers, use gee or lmm."
        require_response(panel, (panel.y >= 0) & (panel.y == np.rint(panel.y)), rule, remedy)

    def loglik_constant(self, y: Floats, trials: Floats | None) -> Floats:
        """The log density at a perfect fit, from which the kernels measure."""
        return xlogy(y, y) - y - gammaln(y + 1)

    def draw(self, rng: np.random.Generator, means: Floats, trials: Floats | None) -> Floats:
        counts = rng.poisson(np.fmin(means, _MAX_COUNT))
        return np.where(means < _MAX_COUNT, counts, np.inf)


@dataclass(frozen=True)
class NegativeBinomial(Poisson):
    """A Poisson count whose mean is multiplied by a gamma variable. Its variance is μ + αμ².

    Fits report θ = 1 / α. The formulas are in α, and keep their digits down to α = 0, the Poisson law.
    To the kernels it is the Poisson family with an α. A row's log density is
    `loglik_constant` + `loglik_of_alpha` - `half_deviance`.
    """

    alpha: float = 0.0

    name = "negative_binomial"

    def variance(self, means: Floats) -> Floats:
        return super().variance(means) * (1 + self.alpha * means)

    def quasi_likelihood(self, y: Floats, means: Floats) -> Floats:
        return xlogy(y, y) - y - self.half_deviance(y, means)

    def half_deviance(self, y: Floats, means: Floats) -> Floats:
        ratio, _ = _log_ratio((1 + self.alpha * means) / (1 + self.alpha * y))
        return xlogy(y, y / means) - (y - means) * ratio

    def row_loglik(self, y: Floats, eta: Floats) -> RowLoglik:
        mean = _bounded_exp(eta)
        inflation = 1 + self.alpha * mean
        return RowLoglik(-self.half_deviance(y, mean), (y - mean) / inflation, mean / inflation)

    def loglik_of_alpha(self, y: Floats) -> tuple[Floats, Floats]:
        """What α adds to each row's log density at a perfect fit, and the derivative of that in α."""
        inflation = 1 + self.alpha * y
        remainder, slope = _stirling_remainder(self.alpha / inflation)  # at θ + y
        remainder_at_zero, slope_at_zero = _stirling_remainder(np.array([self.alpha]))
        value = remainder - remainder_at_zero - 0.5 * np.log(inflation)
        return value, slope / inflation**2 - slope_at_zero - 0.5 * y / inflation

    def alpha_score(self, y: Floats, means: Floats) -> Floats:
        """The derivative of each row's log density in α."""
        inflation = 1 + self.alpha * y
        _, slope = _log_ratio((1 + self.alpha * means) / inflation)
        return self.loglik_of_alpha(y)[1] - slope * ((y - means) / inflation) ** 2

    def draw(self, rng: np.random.Generator, means: Floats, trials: Floats | None) -> Floats:
        multipliers = rng.gamma(1 / self.alpha, self.alpha, len(means)) if self.alpha else 1.0
        return super().draw(rng, means * multipliers, trials)


class Gamma(Family):
    name = "gamma"
    code = GAMMA
    links = ("log",)
    range = "above zero"
    has_dispersion = True

    def allows(self, y: Floats) -> NDArray[np.bool]:
        return y > 0

    def starting_predictor(self, y: Floats) -> Floats:
        return np.log(y)

    def variance(self, means: Floats) -> Floats:
        return np.maximum(means**2, 1e-300)

    def quasi_likelihood(self, y: Floats, means: Floats) -> Floats:
        return -y / means - np.log(means)

    def half_deviance(self, y: Floats, means: Floats) -> Floats:
        return y / means - 1 - np.log(y / means)

    def row_loglik(self, y: Floats, eta: Floats) -> RowLoglik:
        ratio = y / _bounded_exp(eta)
        return RowLoglik(1 + np.log(ratio) - ratio, ratio - 1, np.ones_like(eta))


DISCRETE_FAMILIES: dict[str, DiscreteFamily] = {
    "binomial": Binomial(),
    "poisson": Poisson(),
    "negative_binomial": NegativeBinomial(),
}
FAMILIES: dict[str, Family] = {"gaussian": Gaussian(), **DISCRETE_FAMILIES, "gamma": Gamma()}


def _bounded_exp(eta: Floats) -> Floats:
    return np.exp(np.clip(eta, -_MAX_LINEAR, _MAX_LINEAR))


def _log_ratio(x: Floats) -> tuple[Floats, Floats]:
    """log(x) / (x - 1), which is 1 at x = 1, and its derivative."""
    r = x - 1
    near = np.abs(r) < _SERIES_RANGE
    with np.errstate(all="ignore"):
        value = np.log(x) / r
        slope = (1 / x - value) / r
    value[near] = polyval(r[near], _LOG_RATIO_SERIES)
    slope[near] = polyval(r[near], _LOG_RATIO_SLOPE_SERIES)
    return value, slope


def _stirling_remainder(u: Floats) -> tuple[Floats, Floats]:
    """log Γ(x) less Stirling's approximation to it, at x = 1 / u, and its derivative in u."""
    x = 1 / np.maximum(u, _SERIES_RANGE)
    value = gammaln(x) - (x - 0.5) * np.log(x) + x - 0.5 * np.log(2 * np.pi)
    slope = x * x * (np.log(x) - digamma(x)) - 0.5 * x
    near = u < _SERIES_RANGE
    value[near] = polyval(u[near], _STIRLING_SERIES)
    slope[near] = polyval(u[near], _STIRLING_SLOPE_SERIES)
    return value, slope


def require_known_variance(family: str) -> None:
    """Check the `family` of a model that cannot estimate a parameter of the variance function."""
    if isinstance(family, str) and family == NegativeBinomial.name:
        raise InputError(
            'Only glm and glmm fit family="negative_binomial". Use one of them, or family="poisson": a GEE '
            "allows for overdispersion in its standard errors."
        )
    require_choice("family", family, get_args(FamilyName))


def choose_link(family: str, link: str | None, *, marginal: bool = False) -> str:
    """The name of the link, which is the family's usual one unless another is asked for.

    Only a `marginal` model can estimate a risk difference: a normal random effect would leave (0, 1).
    """
    offered = FAMILIES[family].links
    if marginal and family == "binomial":
        offered += ("identity",)
    if link is None:
        return offered[0]
    require_choice("link", link, LINKS)
    if link not in offered:
        raise InputError(f"The {family} family has no {link} link. Choose from: {', '.join(offered)}.")
    return link


def per_trial(panel: Panel) -> Floats:
    """The response, with a binomial count as a proportion."""
    return panel.y if panel.trials is None else panel.y / panel.trials


def response_variance(panel: Panel, family: str, means: Floats) -> Floats:
    """The variance of `per_trial`, for a dispersion of 1."""
    variance = FAMILIES[family].variance(means)
    return variance if panel.trials is None else variance / panel.trials


def require_trials(panel: Panel, family: str) -> None:
    """Refuse a response of successes and failures that the family cannot take, or that cannot be."""
    if panel.trials is None:
        return
    if not FAMILIES[family].has_trials:
        raise InputError(f'cbind(successes, failures) needs family="binomial", not "{family}".')
    allowed = (panel.y >= 0) & (panel.y <= panel.trials) & (panel.trials > 0)
    rule = "A row needs at least one trial, and successes between zero and its trials"
    require_response(panel, allowed, rule, "Check the trials.")


def require_range(panel: Panel, family: str) -> None:
    """Refuse a response outside the family's range."""
    require_trials(panel, family)
    allowed = FAMILIES[family].allows(per_trial(panel))
    rule = f"In the {family} family the response must be {FAMILIES[family].range}"
    require_response(panel, allowed, rule, "Recode it, or choose another family.")


def require_response(panel: Panel, allowed: NDArray[np.bool], rule: str, remedy: str) -> None:
    """Refuse a response that breaks a rule, and name the first such row of the user's table."""
    if all_true(allowed):
        return
    outside = np.flatnonzero(np.logical_not(allowed))
    table_rows = outside if panel.rows is None else panel.rows[outside]
    value = panel.y[outside[table_rows.argmin()]]
    name = "" if panel.design is None else f" {panel.design.model.response.label}"
    others = f" (and out of range in {len(outside) - 1:,} more)" if len(outside) > 1 else ""
    raise InputError(
        f"{rule}, but the response{name} is {value:g} in row {table_rows.min() + 1}{others}. {remedy}"
    )
