"""The code of a study whose answers are known exactly, and whose methods fail on request."""

import os
import time
from functools import cache

import numpy as np

import workbench as wb


@wb.register_dgp
def toy(rng, m: int = 20, n_i: int | tuple[int, int] = 3, mu: float = 1.0):
    """A constant mean, with a random intercept and noise of variance 1 each."""
    counts = np.full(m, n_i) if isinstance(n_i, int) else rng.integers(*n_i, size=m, endpoint=True)
    y = mu + rng.normal(size=m).repeat(counts) + rng.normal(size=counts.sum())
    return wb.Panel(y=y, x=np.ones((len(y), 1)), offsets=np.r_[0, counts.cumsum()]), {"Intercept": mu}


@cache
def root(n):
    """Cached, as users' helpers often are: it must reach the workers all the same."""
    return np.sqrt(n)


def mean_and_se(values):
    return {"Intercept": (values.mean(), values.std(ddof=1) / root(len(values)))}


@wb.register_method
def means(panel):
    """The mean of the subjects' means."""
    return mean_and_se(np.add.reduceat(panel.y, panel.offsets[:-1]) / panel.counts)


@wb.register_method
def naive(panel, inflation: float = 1.0):
    estimate, se = mean_and_se(panel.y)["Intercept"]
    return {"Intercept": (estimate, inflation * se)}


@wb.register_method
def jittered(panel, rng, pause: float = 0.0):
    time.sleep(pause)
    return mean_and_se(panel.y + rng.normal(size=panel.n_obs))


@wb.register_method
def faulty(panel, fault: str = "raise"):
    """Fails whenever the first response is above 2."""
    if panel.y[0] > 2:
        if fault == "hang":
            time.sleep(600)
        if fault == "die":
            os._exit(7)
        if fault == "write":
            panel.y[:] = 0
        if fault == "stall":
            return {**means(panel), "converged": False, "notes": "It stalled."}
        raise ArithmeticError("too large")
    return means(panel)


@wb.register_method
def first_response(panel):
    print("A method may print.")
    return {"first": panel.y[0], "Intercept": panel.y[0]}


@wb.register_method(requires=["no_such_package"])
def absent(panel):
    raise AssertionError("must be skipped")


@wb.register_measure(summary={"distance": "mean", "median_distance": "median"})
def distance(estimates, truth):
    return abs(estimates["Intercept"] - truth["Intercept"])
