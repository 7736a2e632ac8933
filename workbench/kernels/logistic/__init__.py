"""Kernels of the logistic models that compete with grouped GEE."""
