"""A DGP, a method and a measure of your own. study.yaml says how they are run."""

import numpy as np
import pandas as pd

import workbench as wb


@wb.register_dgp
def trial(rng: np.random.Generator, m: int = 40, n_i: int = 5, effect: float = 0.5) -> tuple[wb.Panel, dict]:
    """A two-arm trial with repeated visits and a normal random intercept."""
    subject = np.repeat(np.arange(m), n_i)
    treated = subject % 2
    y = effect * treated + rng.normal(size=m)[subject] + rng.normal(size=m * n_i)
    visits = pd.DataFrame({"id": subject, "treated": treated, "y": y})
    return wb.make_panel("y ~ treated + (1 | id)", visits), {"treated": effect}


@wb.register_method
def pooled(panel: wb.Panel) -> dict:
    """Least squares, as if all rows were independent."""
    beta, rss, *_ = np.linalg.lstsq(panel.x, panel.y)
    covariance = rss / (panel.n_obs - len(beta)) * np.linalg.inv(panel.x.T @ panel.x)
    return {name: (beta[k], np.sqrt(covariance[k, k])) for k, name in enumerate(panel.x_names)}


@wb.register_measure
def absolute_error(estimates: dict, truth: dict) -> dict:
    """Absolute error of the treatment effect."""
    return {"effect": abs(estimates["treated"] - truth["treated"])}
