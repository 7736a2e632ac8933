"""Batches, back ends, workers, and one replicate."""
