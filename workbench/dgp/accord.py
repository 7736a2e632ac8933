"""Fasting plasma glucose in the ACCORD diabetes trial: the user's file, or a cohort simulated like it."""

import numpy as np
import pandas as pd

from workbench.data.panel import Panel
from workbench.data.size_limits import require_memory
from workbench.dgp.cohort import Cohort
from workbench.dgp.design import draw_counts, visit_numbers
from workbench.dgp.registry import Truth, register_dgp
from workbench.errors import require_count

SUBJECTS = 10_195
ROWS = 67_063
_MONTHS = np.array([0, 4, 8, 12, 24, 36, 48, 60, 72, 84])
_DRUG_USE = {"sulphonylureas": 0.55, "metformin": 0.75, "meglitinides": 0.15, "thiazolidinediones": 0.4}

# Table 4 of German et al. (2022): each column's beta and tau.
_COEFFICIENTS = {
    "Intercept": (219.0090, 8.4800),
    "month": (-0.2144, -0.0078),
    "bmi": (-0.0368, -0.0138),
    "female": (-1.3908, 0.0229),
    "age": (-0.7471, -0.0121),
    "race[T.Black]": (-8.5492, 0.2493),
    "race[T.Hispanic]": (-2.2693, 0.2066),
    "race[T.Other]": (-1.2686, 0.0836),
    "cvd_history": (0.9638, 0.0595),
    "insulin": (-14.8855, 0.8075),
    "sulphonylureas": (-0.5211, 0.3036),
    "metformin": (-5.5822, -0.1356),
    "meglitinides": (-13.4449, -0.3021),
    "thiazolidinediones": (-20.2340, -0.0194),
}
_PREDICTORS = " + ".join(["month + bmi + female + age + race + cvd_history + insulin", *_DRUG_USE])
ACCORD = Cohort(
    formula=f"fpg ~ {_PREDICTORS} + (1 + month | id)",
    variance=f"~ {_PREDICTORS}",
    levels={"race": ("White", "Black", "Hispanic", "Other")},
    beta={name: beta for name, (beta, _) in _COEFFICIENTS.items()},
    tau={name: tau for name, (_, tau) in _COEFFICIENTS.items()},
    random_cov=((800.0, -4.0), (-4.0, 0.2)),  # our choice, like the covariates' distributions
    bounds=(20, 600),  # mg/dL
)


@register_dgp
def accord(
    rng: np.random.Generator, file: str | None = None, m: int = SUBJECTS, plausible: bool = False
) -> tuple[Panel, Truth]:
    """The ACCORD trial's glucose measurements from `file`, or else m simulated patients in its shape.

    Simulated glucose is normal, or if `plausible`, between 20 and 600 mg/dL with the same mean and variance.
    """
    if file is not None:
        return ACCORD.read(file)
    return ACCORD.simulate(rng, _covariates(rng, m), plausible)


def accord_table(rng: np.random.Generator, m: int = SUBJECTS) -> pd.DataFrame:
    """The simulated cohort, with the columns that a user's file needs."""
    table = _covariates(rng, m)
    panel, _ = ACCORD.simulate(rng, table)
    return table.assign(fpg=panel.y)


def _covariates(rng: np.random.Generator, m: int) -> pd.DataFrame:
    require_count("m", m, least=2)
    rows = round(m * ROWS / SUBJECTS)
    require_memory(500 * rows, f"Simulating {m:,} patients")
    counts = draw_counts(rng, m, rows, most=len(_MONTHS))
    subject = np.repeat(np.arange(m), counts)
    visit = visit_numbers(counts)
    injects = rng.random(m)[subject] < 0.35 + 0.04 * visit
    columns = {
        "id": subject + 1,
        "fpg": 0.0,
        "month": _MONTHS[visit],
        "bmi": rng.normal(32, 5, m)[subject] + rng.normal(0, 1, rows),
        "female": rng.binomial(1, 0.38, m)[subject],
        "age": rng.normal(62, 6.5, m).clip(40, 79)[subject],
        "race": ACCORD.labelled("race", rng.choice(4, m, p=[0.63, 0.19, 0.07, 0.11])[subject]),
        "cvd_history": rng.binomial(1, 0.35, m)[subject],
        "insulin": injects * rng.gamma(3, 0.2, m)[subject] * rng.uniform(0.7, 1.3, rows),
    }
    for drug, share in _DRUG_USE.items():
        columns[drug] = rng.binomial(1, rng.beta(share, 1 - share, m)[subject])
    return pd.DataFrame(columns)
