"""The linear mixed model."""

from workbench.estimators.lmm.model import LmmFit, lmm

__all__ = ["LmmFit", "lmm"]
