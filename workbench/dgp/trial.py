"""A randomised trial with a baseline, repeated visits and dropout, as a pandas table."""

from typing import Any, Literal, get_args

import numpy as np
import pandas as pd
from scipy.special import expit, logit, ndtri

from workbench.arrays import Floats
from workbench.data.responses.strategies import Strategy, lost_effect
from workbench.data.size_limits import require_memory
from workbench.dgp.dropout import Mechanism, attendance_shares, visits_attended
from workbench.dgp.registry import Truth, register_dgp
from workbench.errors import InputError, require_choice, require_count

Numbers = float | tuple[float, ...]
Matrix = tuple[tuple[float, ...], ...]
_DEFAULT_SD = 1.0
_DEFAULT_CORRELATION = 0.5
_DEFAULT_VISITS = 4


@register_dgp
def longitudinal_trial(
    rng: np.random.Generator,
    m: int = 100,
    arms: int | None = None,
    visits: int | None = None,
    means: Numbers | Matrix | None = None,
    effect: Numbers = 0.0,
    covariance: Literal["exchangeable", "ar1"] | Matrix = "exchangeable",
    sd: Numbers = _DEFAULT_SD,
    correlation: float = _DEFAULT_CORRELATION,
    baseline_effect: Numbers = 0.5,
    response: Literal["continuous", "binary"] = "continuous",
    dropout: Numbers = 0.0,
    mechanism: Mechanism = "mcar",
    strength: float = 1.0,
    strategy: Strategy | None = None,
) -> tuple[pd.DataFrame, Truth]:
    """A randomised trial with a baseline, repeated visits and dropout.

    At a visit, y = its arm's mean + `baseline_effect` * base + error. The baseline is standard normal,
    and the errors are normal. A binary y says whether the last two terms pass the threshold that gives
    the arm's mean.

    Parameters
    ----------
    rng : numpy.random.Generator
        The source of all draws.
    m : int
        Subjects in all. They are given to the arms in turn.
    arms : int, optional
        The number of arms, of which the first is the control. The default is 2, or what the lists imply.
    visits : int, optional
        The number of visits after the baseline. The default is 4, or what the lists imply.
    means : float, list or list of lists, optional
        The mean at each visit, for all arms or as a list for each. The default is 0. For a binary
        response they are probabilities, by default 0.5.
    effect : float or list
        Added to the means of each arm but the control. It grows in step with `t`, and reaches this value
        at the last visit. For a binary response it is a log odds ratio.
    covariance : {"exchangeable", "ar1"} or list of lists
        The covariance of the errors: a structure made from `sd` and `correlation`, or any matrix.
    sd : float or list
        The SD of the error at each visit.
    correlation : float
        The correlation of the errors at neighbouring visits.
    baseline_effect : float or list
        The coefficient of the baseline at each visit.
    response : {"continuous", "binary"}
        The kind of response.
    dropout : float or list
        The expected share of subjects who miss the last visit, in all or as a list for each arm.
    mechanism : {"mcar", "mar", "mnar"}
        Leaving depends on nothing, on the last observed response, or on the response that is missed.
    strength : float
        The log odds ratio of leaving, for one SD of that response.
    strategy : {"mar", "jump_to_reference", "copy_reference", "copy_increments"}, optional
        What the responses are after dropout, with arm 0 as the reference. The table then also has them,
        in `y_full`, and the truth is the effect on `y_full`. Each arm then has the rate `dropout`.

    Returns
    -------
    table : pandas.DataFrame
        A row for each subject and visit: `id`, `arm` (from 0), `visit` (from 1), `t` (the visit over
        the number of visits), `base` and `y`, which is missing after dropout.
    truth : dict
        `effect` is arm 1 less arm 0 at the last visit, and `effect.arm1.visit2` and so on are each
        arm's at each visit. With two arms there are also the coefficients of the arm by time, under the
        names that a formula gives them. For a binary response, all are marginal log odds ratios.

    Examples
    --------
    >>> import workbench as wb
    >>> table, truth = wb.simulate("longitudinal_trial", m=50, visits=3, effect=0.6, dropout=0.3)
    >>> list(table.columns), len(table), truth["effect"]
    (['id', 'arm', 'visit', 't', 'base', 'y'], 150, 0.6)
    """
    require_choice("response", response, ("continuous", "binary"))
    binary = response == "binary"
    require_choice("strategy", strategy, (*get_args(Strategy), None))
    if binary and strategy not in ("mar", None):
        raise InputError(f"The strategy {strategy} needs a continuous response.")
    if means is None:
        means = 0.5 if binary else 0.0
    given_means = _numbers("means", means)
    if arms is None:
        arms = len(given_means) if given_means.ndim == 2 else max(2, 1 + np.size(effect), np.size(dropout))
    if visits is None:
        visits = _implied_visits(given_means, sd, baseline_effect, covariance)
    require_count("arms", arms, least=2)
    require_count("visits", visits)
    require_count("m", m, least=arms)
    require_memory(100.0 * m * visits, f"Simulating {m:,} subjects with {visits} visits")

    t = np.arange(1, visits + 1) / visits
    level = _broadcast("means", given_means, (arms, visits), "visit, in one list or a list for each arm")
    if binary and not ((level > 0) & (level < 1)).all():
        raise InputError("The means of a binary response are probabilities, strictly between 0 and 1.")
    effects = np.append(0, _broadcast("effect", effect, (arms - 1,), "arm but the control"))
    predictor = (logit(level) if binary else level) + np.outer(effects, t)
    slopes = _broadcast("baseline_effect", baseline_effect, (visits,), "visit")
    cholesky = _cholesky_factor(covariance, sd, correlation, visits)

    arm = np.arange(m) % arms
    base = rng.standard_normal(m)
    departure = np.outer(base, slopes) + rng.standard_normal((m, visits)) @ cholesky.T
    if binary:
        thresholds = -ndtri(expit(predictor)) * np.sqrt(slopes**2 + (cholesky**2).sum(axis=1))
        y = (departure > thresholds[arm]).astype(float)
    else:
        y = predictor[arm] + departure

    rates = _broadcast("dropout", dropout, (arms,), "arm")
    without_dropout = y.copy()
    if np.ndim(dropout) or strategy:  # a strategy's true effect needs the rate of each arm
        for k in range(arms):
            _drop_out(rng, y[k::arms], float(rates[k]), mechanism, strength)
    else:
        _drop_out(rng, y, float(rates[0]), mechanism, strength)

    columns = {
        "id": np.repeat(np.arange(1, m + 1), visits),
        "arm": np.repeat(arm, visits),
        "visit": np.tile(np.arange(1, visits + 1), m),
        "t": np.tile(t, m),
        "base": np.repeat(base, visits),
        "y": y.ravel(),
    }
    differences = predictor - predictor[0]
    if strategy is None:
        return pd.DataFrame(columns), _truth(differences[1:], t)

    losses = np.array([_losses(strategy, difference, cholesky) for difference in differences])
    attended = (~np.isnan(y)).sum(axis=1)
    columns["y_full"] = (without_dropout - losses[arm, attended - 1]).ravel()
    shares = np.array([attendance_shares(visits, float(rate)) for rate in rates])
    differences -= np.einsum("ak,akt->at", shares, losses)
    return pd.DataFrame(columns), _truth(differences[1:], t) | _effects_by_factor(differences[1:])


def _implied_visits(means: Floats, sd: Numbers, baseline_effect: Numbers, covariance: str | Matrix) -> int:
    """The length of the first setting that has a value for each visit."""
    settings: list[Any] = [means, sd, baseline_effect]
    if not isinstance(covariance, str):
        settings.append(covariance[0])
    lengths = [np.shape(setting)[-1] for setting in settings if np.ndim(setting)]
    return lengths[0] if lengths else _DEFAULT_VISITS


def _drop_out(
    rng: np.random.Generator, y: Floats, rate: float, mechanism: Mechanism, strength: float
) -> None:
    """Set to NaN, in place, the responses that dropouts miss. `y` is (subjects, visits)."""
    subjects, visits = y.shape
    attended = visits_attended(rng, y.ravel(), visits * np.arange(subjects + 1), rate, mechanism, strength)
    y[np.arange(visits) >= attended[:, None]] = np.nan


def _losses(strategy: Strategy, difference: Floats, cholesky: Floats) -> Floats:
    """(visits, visits) what a subject's responses lose by dropout, if it attends 1, 2, ... or all visits.

    `difference` is its arm's mean less the control's. The missed visits are normal given the attended ones,
    so whatever a strategy takes from the attended visits' mean comes back in part, through the regression.
    """
    visits = len(difference)
    attended = np.arange(1, visits + 1)
    losses = lost_effect(strategy, np.tile(difference, (visits, 1)), attended)
    is_attended = np.arange(visits) < attended[:, None]
    innovations = np.linalg.solve(cholesky, losses.T).T
    return np.where(is_attended, 0, innovations) @ cholesky.T


def _effects_by_factor(differences: Floats) -> Truth:
    """The differences under the names that `impute` gives them, with any number of arms."""
    return {
        f"factor(visit)[{j + 1}]:factor(arm)[T.{a + 1}]": float(value)
        for (a, j), value in np.ndenumerate(differences)
    }


def _truth(differences: Floats, t: Floats) -> Truth:
    """`differences` is (arms - 1, visits): each arm's linear predictor less the control's."""
    truth = {"effect": differences[0, -1]}
    truth |= {f"effect.arm{a + 1}.visit{j + 1}": value for (a, j), value in np.ndenumerate(differences)}
    if len(differences) == 1 and len(t) > 1:
        for term, value in _interactions(differences[0], t).items():
            truth[f"arm:{term}"] = truth[f"{term}:arm"] = value
    return {key: float(value) for key, value in truth.items()}


def _interactions(difference: Floats, t: Floats) -> dict[str, float]:
    """The coefficient of the arm's interaction with each term in time that a formula may have.

    The coefficient of `arm` alone is left out, since what it means depends on the formula.
    """
    coefficients = {}
    slope = (difference[-1] - difference[0]) / (t[-1] - t[0])
    line = difference[0] + slope * (t - t[0])
    if np.allclose(difference, line, rtol=0, atol=1e-12 * np.abs(difference).max()):
        coefficients["t"] = slope
    for visit, value in enumerate(difference, 1):
        coefficients[f"factor(visit)[{visit}]"] = value
        if visit > 1:
            coefficients[f"factor(visit)[T.{visit}]"] = value - difference[0]
    return coefficients


def _cholesky_factor(covariance: str | Matrix, sd: Numbers, correlation: float, visits: int) -> Floats:
    """The Cholesky factor of the errors' covariance."""
    if isinstance(covariance, str):
        matrix = _structured_covariance(covariance, sd, correlation, visits)
        if_indefinite = f"A correlation of {correlation} is impossible for {visits} {covariance} visits."
    else:
        matrix = _given_covariance(covariance, sd, correlation, visits)
        if_indefinite = "covariance must be positive definite."
    try:
        return np.linalg.cholesky(matrix).astype(np.float64)
    except np.linalg.LinAlgError:
        raise InputError(if_indefinite) from None


def _structured_covariance(structure: str, sd: Numbers, correlation: float, visits: int) -> Floats:
    require_choice("covariance", structure, ("exchangeable", "ar1"))
    sds = _broadcast("sd", sd, (visits,), "visit")
    if (sds <= 0).any():
        raise InputError(f"sd must be positive, not {sd!r}.")
    lags = np.abs(np.subtract.outer(np.arange(visits), np.arange(visits)))
    powers = lags if structure == "ar1" else lags > 0
    return np.outer(sds, sds) * _broadcast("correlation", correlation, (), "trial") ** powers


def _given_covariance(covariance: Matrix, sd: Numbers, correlation: float, visits: int) -> Floats:
    if np.any(np.not_equal(sd, _DEFAULT_SD)) or correlation != _DEFAULT_CORRELATION:
        raise InputError("A covariance matrix holds the SDs and correlations. Leave out sd and correlation.")
    matrix = _numbers("covariance", covariance)
    if matrix.shape != (visits, visits) or np.abs(matrix - matrix.T).max() > 1e-8 * np.abs(matrix).max():
        raise InputError(f"covariance must be a symmetric matrix with a row for each of {visits} visits.")
    return matrix


def _numbers(setting: str, value: Any) -> Floats:
    try:
        numbers = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{setting} must hold numbers, in lists of equal length, not {value!r}.") from None
    if not numbers.size or not np.isfinite(numbers).all():
        raise InputError(f"{setting} must hold finite numbers, not {value!r}.")
    return numbers


def _broadcast(setting: str, value: Any, shape: tuple[int, ...], unit: str) -> Floats:
    """A setting as an array of this shape. One number stands for all, and one row for every row."""
    numbers = _numbers(setting, value)
    if numbers.shape != shape[len(shape) - numbers.ndim :]:
        sizes = f"{_shape_text(shape)}, not {_shape_text(numbers.shape)}"
        raise InputError(f"{setting} needs one number, or one for each {unit}: {sizes}.")
    return np.broadcast_to(numbers, shape)


def _shape_text(shape: tuple[int, ...]) -> str:
    return " by ".join(map(str, shape)) or "1"
