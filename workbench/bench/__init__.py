"""Timing cases, peers and the regression gate."""
