"""From stored replicates to a summary with Monte Carlo SEs, and its comparison with published values."""
