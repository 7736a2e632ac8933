"""Compute the rows of a plan: find what is missing, cut it into batches, and fit those in workers."""
