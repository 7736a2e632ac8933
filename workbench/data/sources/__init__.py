"""Data that may be too large for memory, served a few subjects at a time. Resampling methods use this."""
