import pandas as pd
from scipy import stats

import workbench as wb


@wb.register_dgp
def two_groups(rng, n1=20, n2=20, sd2=1.0, shift=0.0, law="normal"):
    """Two samples from a normal law, or from a t law with 3 degrees of freedom."""
    table = pd.DataFrame({"second": [False] * n1 + [True] * n2})
    noise = rng.normal(size=n1 + n2) if law == "normal" else rng.standard_t(3, n1 + n2)
    table["y"] = noise * (1 + (sd2 - 1) * table["second"]) + shift * table["second"]
    return table, {"difference": shift}


@wb.register_method
def trimmed(table, trim=0.2, equal_var=False):
    """Yuen's test of trimmed means."""
    y, second = table["y"].to_numpy(), table["second"].to_numpy()
    a, b = y[second], y[~second]
    test = stats.ttest_ind(a, b, trim=trim, equal_var=equal_var)
    difference = stats.trim_mean(a, trim) - stats.trim_mean(b, trim)
    return {"difference": wb.Estimate(difference, difference / test.statistic, df=test.df)}


@wb.register_method
def welch(table):
    return trimmed(table, trim=0)


@wb.register_method
def student(table):
    return trimmed(table, trim=0, equal_var=True)


@wb.register_table("Size (no shift) and power (%) of tests at the 5% level, with Monte Carlo SEs.")
def rejections(results):
    rows = ["shift", "law", "n1", "n2", "sd2"]
    table = results.pivot("rejection_rate", rows, ["method", "trim"], digits=1, scale=100, shift=[0, 1])
    return table.sort_values("shift", kind="stable")
