"""What passes between a GLMM's `Problem` and its two ways to integrate over the random effects."""

from typing import NamedTuple

from workbench.arrays import Floats


class Rows(NamedTuple):
    """The data, in the Problem's internal units."""

    family: int  # its code
    link: int
    x: Floats  # (p, N)
    z: Floats  # (q, N) the designs of all grouping factors, one below another
    offset: Floats  # (N,)
    counts: Floats  # (2, N) as the kernels take them, with zeros in the rows of weight zero
    weights: Floats  # (m,) of the subjects
    directions: Floats  # (k, q²) the symmetric matrix that each parameter of R stands for


class Modes(NamedTuple):
    """The standardised random effects u of the levels of one factor, given the data."""

    modes: Floats  # (levels, q)
    covariances: Floats  # (levels, q, q) blocks of the inverse curvature at the mode
