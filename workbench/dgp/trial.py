"""A randomised trial with a baseline, repeated visits and dropout, as a pandas table."""

from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy.special import expit, logit, ndtri

from workbench.arrays import Floats
from workbench.data.memory import require_memory
from workbench.dgp.dropout import Mechanism, visits_attended
from workbench.dgp.registry import Truth, register_dgp
from workbench.errors import InputError, require_choice, require_count

Numbers = float | tuple[float, ...]
Matrix = tuple[tuple[float, ...], ...]
_SD, _CORRELATION = 1.0, 0.5


@register_dgp
def longitudinal_trial(
    rng: np.random.Generator,
    m: int = 100,
    arms: int | None = None,
    visits: int | None = None,
    means: Numbers | Matrix | None = None,
    effect: Numbers = 0.0,
    covariance: Literal["exchangeable", "ar1"] | Matrix = "exchangeable",
    sd: Numbers = _SD,
    correlation: float = _CORRELATION,
    baseline_effect: Numbers = 0.5,
    response: Literal["continuous", "binary"] = "continuous",
    dropout: Numbers = 0.0,
    mechanism: Mechanism = "mcar",
    strength: float = 1.0,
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
    given = _numbers("means", 0.5 * binary if means is None else means)
    if arms is None:
        arms = len(given) if given.ndim == 2 else max(2, 1 + np.size(effect), np.size(dropout))
    if visits is None:
        by_visit = (given, sd, baseline_effect, 0 if isinstance(covariance, str) else covariance[0])
        visits = next((np.shape(each)[-1] for each in by_visit if np.ndim(each)), 4)
    require_count("arms", arms, least=2)
    require_count("visits", visits)
    require_count("m", m, least=arms)
    require_memory(100.0 * m * visits, f"Simulating {m:,} subjects with {visits} visits")

    t = np.arange(1, visits + 1) / visits
    level = _spread("means", given, (arms, visits), "visit, in one list or a list for each arm")
    if binary and not ((level > 0) & (level < 1)).all():
        raise InputError("The means of a binary response are probabilities, strictly between 0 and 1.")
    effects = np.append(0, _spread("effect", effect, (arms - 1,), "arm but the control"))
    predictor = (logit(level) if binary else level) + np.outer(effects, t)
    slopes = _spread("baseline_effect", baseline_effect, (visits,), "visit")
    root = _root(covariance, sd, correlation, visits)

    arm, base = np.arange(m) % arms, rng.standard_normal(m)
    departure = np.outer(base, slopes) + rng.standard_normal((m, visits)) @ root.T
    if binary:
        thresholds = -ndtri(expit(predictor)) * np.sqrt(slopes**2 + (root**2).sum(axis=1))
        y = (departure > thresholds[arm]).astype(float)
    else:
        y = predictor[arm] + departure

    rates = _spread("dropout", dropout, (arms,), "arm")
    for k, own in enumerate([y[k::arms] for k in range(arms)] if np.ndim(dropout) else [y]):
        offsets = visits * np.arange(len(own) + 1)
        attended = visits_attended(rng, own.ravel(), offsets, float(rates[k]), mechanism, strength)
        own[np.arange(visits) >= attended[:, None]] = np.nan

    columns = {
        "id": np.repeat(np.arange(1, m + 1), visits),
        "arm": np.repeat(arm, visits),
        "visit": np.tile(np.arange(1, visits + 1), m),
        "t": np.tile(t, m),
        "base": np.repeat(base, visits),
        "y": y.ravel(),
    }
    return pd.DataFrame(columns), _truth(predictor[1:] - predictor[0], t)


def _truth(differences: Floats, t: Floats) -> Truth:
    """The coefficient `arm` alone is left out, since what it means depends on the formula."""
    truth = {"effect": differences[0, -1]}
    truth |= {f"effect.arm{a + 1}.visit{j + 1}": value for (a, j), value in np.ndenumerate(differences)}
    if len(differences) == 1 and len(t) > 1:
        own = differences[0]
        slope = (own[-1] - own[0]) / (t[-1] - t[0])
        if np.allclose(own, own[0] + slope * (t - t[0]), rtol=0, atol=1e-12 * np.abs(own).max()):
            truth |= {"arm:t": slope, "t:arm": slope}
        for j, value in enumerate(own, 1):
            coded = {f"factor(visit)[{j}]": value}
            if j > 1:
                coded[f"factor(visit)[T.{j}]"] = value - own[0]
            truth |= {key: each for term, each in coded.items() for key in (f"arm:{term}", f"{term}:arm")}
    return {key: float(value) for key, value in truth.items()}


def _root(covariance: str | Matrix, sd: Numbers, correlation: float, visits: int) -> Floats:
    """The Cholesky factor of the errors' covariance."""
    if isinstance(covariance, str):
        require_choice("covariance", covariance, ("exchangeable", "ar1"))
        sds = _spread("sd", sd, (visits,), "visit")
        if (sds <= 0).any():
            raise InputError(f"sd must be positive, not {sd!r}.")
        lags = np.abs(np.subtract.outer(np.arange(visits), np.arange(visits)))
        powers = lags if covariance == "ar1" else lags > 0
        matrix = np.outer(sds, sds) * _spread("correlation", correlation, (), "trial") ** powers
        fault = f"A correlation of {correlation} is impossible for {visits} {covariance} visits."
    else:
        if np.any(np.not_equal(sd, _SD)) or correlation != _CORRELATION:
            raise InputError(
                "A covariance matrix holds the SDs and correlations. Leave out sd and correlation."
            )
        matrix, fault = _numbers("covariance", covariance), "covariance must be positive definite."
        if matrix.shape != (visits, visits) or np.abs(matrix - matrix.T).max() > 1e-8 * np.abs(matrix).max():
            raise InputError(f"covariance must be a symmetric matrix with a row for each of {visits} visits.")
    try:
        return np.linalg.cholesky(matrix).astype(np.float64)
    except np.linalg.LinAlgError:
        raise InputError(fault) from None


def _numbers(setting: str, value: Any) -> Floats:
    try:
        numbers = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{setting} must hold numbers, in lists of equal length, not {value!r}.") from None
    if not numbers.size or not np.isfinite(numbers).all():
        raise InputError(f"{setting} must hold finite numbers, not {value!r}.")
    return numbers


def _spread(setting: str, value: Any, shape: tuple[int, ...], each: str) -> Floats:
    """One number stands for all."""
    numbers = _numbers(setting, value)
    if numbers.shape != shape[len(shape) - numbers.ndim :]:
        wanted, found = (" by ".join(map(str, sizes)) or "1" for sizes in (shape, numbers.shape))
        raise InputError(f"{setting} needs one number, or one for each {each}: {wanted}, not {found}.")
    return np.broadcast_to(numbers, shape)
