"""What a subject's mean becomes if it drops out of a trial (Carpenter, Roger and Kenward 2013).

Each strategy gives the subject one normal law for all visits, with the usual covariance and a mean between
that of its own arm and that of the reference arm. The missed visits follow that law, given the others.
"""

from typing import Literal

import numpy as np

from workbench.arrays import Floats, Ints

Strategy = Literal["mar", "jump_to_reference", "copy_reference", "copy_increments"]


def lost_effect(strategy: Strategy, effect: Floats, attended: Ints) -> Floats:
    """(..., m, T) how far each subject's mean moves from its own arm's, towards the reference arm's.

    `effect` (..., m, T) is the first of those means less the second. `attended` (m,) counts the visits up to
    the subject's last observed one.
    """
    visits = np.arange(effect.shape[-1])
    after_dropout = visits >= attended[:, None]
    if strategy == "jump_to_reference":
        return effect * after_dropout
    if strategy == "copy_reference":
        return effect * after_dropout.any(axis=1, keepdims=True)
    if strategy == "copy_increments":
        is_last_attended = visits == attended[:, None] - 1
        effect_so_far = (effect * is_last_attended).sum(axis=-1, keepdims=True)
        return (effect - effect_so_far) * after_dropout
    return np.zeros_like(effect)
