"""The benchmark cases for the DGPs of trials: `longitudinal_trial` and `cluster_trial`."""

from functools import partial
from typing import Any

import workbench as wb
from workbench.arrays import Floats
from workbench.bench.case import Case, Gate, Work


def simulate() -> Work:
    call = partial(wb.simulate, "longitudinal_trial", m=10_000, visits=6, dropout=0.3, mechanism="mar")
    return Work(call, answer=_mean_and_count_by_visit)


def _mean_and_count_by_visit(simulated: Any) -> Floats:
    table, _ = simulated
    return table.groupby("visit")["y"].agg(["mean", "count"]).to_numpy().ravel()


def simulate_clusters() -> Work:
    settings = {"design": "stepped_wedge", "m": 400, "size_cv": 0.5, "effect": 0.3, "cac": 0.8}
    return Work(lambda: wb.simulate("cluster_trial", 1, **settings), answer=_mean_by_period)


def _mean_by_period(simulated: Any) -> Floats:
    table, _ = simulated
    return table.groupby("period")["y"].mean().to_numpy()


CASES: list[Case] = [
    Gate("longitudinal_trial", simulate, covers=["longitudinal_trial"]),
    Gate("cluster_trial", simulate_clusters, covers=["cluster_trial"]),
]
