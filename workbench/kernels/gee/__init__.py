"""Kernels of GEE and grouped GEE."""
