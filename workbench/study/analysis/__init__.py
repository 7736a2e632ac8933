"""Measures, Monte Carlo SEs and verdicts."""
