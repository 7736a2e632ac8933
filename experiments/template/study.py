"""A DGP, a method and a measure of your own. study.yaml says how they are run."""

import numpy as np
import pandas as pd

import workbench as wb


@wb.register_dgp
def trial(
    rng: np.random.Generator, m: int = 40, n_i: int = 5, effect: float = 0.5
) -> tuple[pd.DataFrame, dict]:
    """A two-arm trial with repeated visits and a normal random intercept."""
    subject = np.repeat(np.arange(m), n_i)
    treated = subject % 2
    y = effect * treated + rng.normal(size=m)[subject] + rng.normal(size=m * n_i)
    table = pd.DataFrame({"id": subject, "treated": treated, "y": y})
    return table, {"treated": effect}  # the data, and the true value of each parameter


@wb.register_method
def pooled(table: pd.DataFrame) -> dict:
    """Compare the two arms as if all rows were independent."""
    arms = table.groupby("treated")["y"]
    means, errors = arms.mean(), arms.sem()
    return {"treated": wb.Estimate(means[1] - means[0], np.hypot(*errors), df=len(table) - 2)}


@wb.register_measure
def absolute_error(estimates: dict, truth: dict) -> dict:
    """Absolute error of the treatment effect."""
    return {"effect": abs(estimates["treated"] - truth["treated"])}
