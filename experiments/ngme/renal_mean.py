"""The mean of the renal model of Asar et al. (2020), which is linear in time with one change of slope."""

import numpy as np

import workbench as wb

KNOT_AGE = 56.5  # the decline is steeper after this age


def mean_slope(panel: wb.Panel, beta: np.ndarray) -> np.ndarray:
    """The derivative of xβ by time, at each row of a Panel with the columns of the DGP `renal`."""
    follow_up = panel.x_names.index("follow_up")
    past_knot = panel.x_names.index("past_knot")
    return beta[follow_up] + beta[past_knot] * (panel.x[:, past_knot] > 0)
