"""Kernels of the generalised linear mixed model."""
