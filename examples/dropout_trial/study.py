import numpy as np

import workbench as wb


def ancova(rows):
    """The effect of the arm at the last visit, adjusted for the baseline."""
    last = rows[rows["visit"] == 4].dropna()
    x = np.column_stack([last["arm"], last["base"], np.ones(len(last))])
    beta, rss, *_ = np.linalg.lstsq(x, last["y"])
    df = len(last) - 3
    se = np.sqrt(rss[0] / df * np.linalg.inv(x.T @ x)[0, 0])
    return {"factor(visit)[4]:arm": wb.Estimate(beta[0], se, df=df)}


@wb.register_method
def complete_cases(table):
    """ANCOVA of the patients who reached the last visit."""
    return ancova(table)


@wb.register_method
def locf(table):
    """ANCOVA with the last observation carried forward."""
    return ancova(table.assign(y=table.groupby("id")["y"].ffill()))
