import numpy as np
import pandas as pd

import workbench as wb


@wb.register_dgp
def two_groups(rng, n1=20, n2=20, sd2=1.0, shift=0.0, law="normal"):
    """Two samples from a normal law, or from a t law with 3 degrees of freedom."""
    second = np.arange(n1 + n2) >= n1
    noise = rng.normal(size=n1 + n2) if law == "normal" else rng.standard_t(3, n1 + n2)
    table = pd.DataFrame({"second": second, "y": np.where(second, shift + sd2 * noise, noise)})
    return table, {"difference": shift}


def moments(y, trim):
    """The trimmed mean, the winsorised sum of squares, and how many values are kept."""
    cut = int(trim * len(y))
    kept = np.sort(y)[cut : len(y) - cut]
    return kept.mean(), len(y) * y.clip(kept[0], kept[-1]).var(), len(kept)


@wb.register_method
def t_test(table, trim=0.0, pooled=False):
    """A two-sample t test: Student's if pooled, else Welch's, or Yuen's if trimmed."""
    y, second = table["y"].to_numpy(), table["second"].to_numpy()
    mean, squares, n = np.transpose([moments(y[second], trim), moments(y[~second], trim)])
    variance = (squares.sum() / (n.sum() - 2) if pooled else squares / (n - 1)) / n
    df = n.sum() - 2 if pooled else variance.sum() ** 2 / (variance**2 / (n - 1)).sum()
    return {"difference": wb.Estimate(mean[0] - mean[1], np.sqrt(variance.sum()), df=df)}


@wb.register_table("Size (no shift) and power (%) of tests at the 5% level, with Monte Carlo SEs.")
def rejections(results):
    rows = ["shift", "law", "n1", "n2", "sd2"]
    table = results.pivot("rejection_rate", rows, ["method", "trim"], digits=1, scale=100, shift=[0, 1])
    return table.sort_values("shift", kind="stable")
