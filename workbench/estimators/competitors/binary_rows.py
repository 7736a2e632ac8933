"""A Panel with a binary response, checked and copied into the arrays that the logistic kernels read."""

from typing import NamedTuple

import numpy as np

from workbench.arrays import Floats, Ints
from workbench.data.checks import require_full_rank, require_repeats, require_varying_response
from workbench.data.panel import Panel
from workbench.errors import InputError
from workbench.estimators.common.families import require_range


class BinaryRows(NamedTuple):
    x: Floats  # (N, p), row-major
    y: Floats
    offsets: Ints


def binary_rows(panel: Panel) -> BinaryRows:
    """Check that the logistic competitors of grouped GEE can fit this Panel, and copy its arrays."""
    require_range(panel, "binomial")
    require_varying_response(panel)
    require_repeats(panel)
    require_full_rank(panel.x, panel.x_names)
    if panel.linear_offset is not None or panel.weights is not None:
        raise InputError("This method takes neither an offset nor weights. Make the Panel without them.")
    if panel.trials is not None:
        raise InputError("This method takes no cbind(successes, failures). Give a row for each trial.")
    return BinaryRows(np.array(panel.x, order="C"), panel.y.copy(), panel.offsets.copy())
