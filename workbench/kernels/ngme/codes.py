"""The names of the model's options. Kernels know an operator by its position in `OPERATORS`."""

from typing import Literal, get_args

Process = Literal["exponential", "matern", "matern_asymmetric", "integrated_random_walk"]
VariableLaw = Literal["normal", "nig", "t"]
ProcessLaw = Literal["normal", "nig", "gal", "cauchy"]
NoiseMixing = Literal["row", "subject"]

OPERATORS: tuple[str | None, ...] = (None, *get_args(Process))
ABSENT, EXPONENTIAL, MATERN, MATERN_ASYMMETRIC, INTEGRATED_RANDOM_WALK = range(len(OPERATORS))
