"""The built-in trial, with its dropout."""

from functools import partial

import workbench as wb
from workbench.bench.case import Case, Gate, Work


def simulate() -> Work:
    call = partial(wb.simulate, "longitudinal_trial", m=10_000, visits=6, dropout=0.3, mechanism="mar")
    return Work(
        call, answer=lambda drawn: drawn[0].groupby("visit")["y"].agg(["mean", "count"]).to_numpy().ravel()
    )


CASES: list[Case] = [Gate("longitudinal_trial", simulate, covers=["longitudinal_trial"])]
