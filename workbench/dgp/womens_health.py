"""Steps in five-minute epochs in the Women's Health Study: the user's file, or a cohort simulated like it."""

import numpy as np
import pandas as pd

from workbench.data.panel import Panel
from workbench.data.size_limits import require_memory
from workbench.dgp.cohort import Cohort
from workbench.dgp.design import draw_counts, visit_numbers
from workbench.dgp.registry import Truth, register_dgp
from workbench.errors import require_count

SUBJECTS = 15_390
ROWS = 2_534_015
_DAYS = 7  # for which an accelerometer is worn
_HOURS_A_DAY = 2  # only the most active ones are analysed
_EPOCHS_AN_HOUR = 12

# Table 3 of German et al. (2022): each column's beta and, if it is in the variance model, its tau.
_COEFFICIENTS = {
    "Intercept": (2.5266, -0.1551),
    "bmi": (-0.0169, 0.0010),
    "weekday[T.Mon]": (0.0844, -0.0647),
    "weekday[T.Tue]": (0.0678, -0.0574),
    "weekday[T.Wed]": (0.0653, -0.0620),
    "weekday[T.Thu]": (0.0574, -0.0633),
    "weekday[T.Fri]": (0.0724, -0.0818),
    "weekday[T.Sat]": (0.0730, -0.0813),
    "hour": (-0.0037, -0.0099),
    "race[T.African American]": (-0.0166, -0.1078),
    "race[T.Asian]": (-0.0827, 0.0413),
    "race[T.Hispanic]": (0.0480, -0.0251),
    "race[T.Native American]": (-0.0089, 0.0597),
    "race[T.Other]": (0.0085, 0.0276),
    "stairs": (0.0134, None),
    "age": (-0.0174, -0.0014),
    "smoker[T.Past]": (0.0028, 0.0063),
    "smoker[T.Current]": (-0.1497, -0.0449),
    "season[T.Spring]": (-0.0038, None),
    "season[T.Summer]": (0.0048, None),
    "season[T.Winter]": (-0.0360, None),
    "minutes_worn": (0.0007, -0.0003),
}
WOMENS_HEALTH = Cohort(
    "log10(steps + 0.5) ~ bmi + weekday + hour + race + stairs + age + smoker + season + minutes_worn"
    " + (1 + day | id)",
    "~ bmi + weekday + hour + race + age + smoker + minutes_worn",
    levels={
        "weekday": ("Sun", "Mon", "Tue", "Wed", "Thu", "Fri", "Sat"),
        "race": ("White", "African American", "Asian", "Hispanic", "Native American", "Other"),
        "smoker": ("Never", "Past", "Current"),
        "season": ("Autumn", "Spring", "Summer", "Winter"),
    },
    beta={name: beta for name, (beta, _) in _COEFFICIENTS.items()},
    tau={name: tau for name, (_, tau) in _COEFFICIENTS.items() if tau is not None},
    random_cov=((0.07, -0.003), (-0.003, 0.001)),  # our choice, like the covariates' distributions
    bounds=(np.log10(0.5), np.log10(1000.5)),  # 0 to 1,000 steps
)


@register_dgp
def womens_health(
    rng: np.random.Generator, file: str | None = None, m: int = SUBJECTS, plausible: bool = False
) -> tuple[Panel, Truth]:
    """The Women's Health Study's step counts from `file`, or else m simulated women in its shape.

    Simulated log steps are normal, or if `plausible`, of 0 to 1,000 steps with the same mean and variance.
    """
    if file is not None:
        return WOMENS_HEALTH.read(file)
    return WOMENS_HEALTH.simulate(rng, _covariates(rng, m), plausible)


def womens_health_table(rng: np.random.Generator, m: int = SUBJECTS) -> pd.DataFrame:
    """The simulated cohort, with the columns that a user's file needs. Its steps are not whole numbers."""
    table = _covariates(rng, m)
    panel, _ = WOMENS_HEALTH.simulate(rng, table)
    return table.assign(steps=10**panel.y - 0.5)


def _covariates(rng: np.random.Generator, m: int) -> pd.DataFrame:
    require_count("m", m, least=2)
    rows = round(m * ROWS / SUBJECTS)
    require_memory(600 * rows, f"Simulating {m:,} women")
    counts = draw_counts(rng, m, rows, most=_DAYS * _HOURS_A_DAY * _EPOCHS_AN_HOUR)
    subject = np.repeat(np.arange(m), counts)
    active_hour = visit_numbers(counts) // _EPOCHS_AN_HOUR
    day = active_hour // _HOURS_A_DAY
    shares = {
        "race": [0.95, 0.015, 0.015, 0.01, 0.005, 0.005],
        "smoker": [0.5, 0.46, 0.04],
        "season": [0.25] * 4,
    }
    columns = {
        "id": subject + 1,
        "steps": 0.0,
        "day": day + 1,
        "weekday": WOMENS_HEALTH.labelled("weekday", (rng.integers(7, size=m)[subject] + day) % 7),
        "hour": rng.integers(7, 21, (m, _HOURS_A_DAY * _DAYS))[subject, active_hour],
        "minutes_worn": rng.normal(890, 90, (m, _DAYS)).round()[subject, day],
        "bmi": rng.lognormal(np.log(26), 0.18, m)[subject],
        "age": rng.normal(72, 5.7, m).clip(62, 98)[subject],
        "stairs": rng.poisson(2, m)[subject],
    }
    for name, share in shares.items():
        columns[name] = WOMENS_HEALTH.labelled(name, rng.choice(len(share), m, p=share)[subject])
    return pd.DataFrame(columns)
