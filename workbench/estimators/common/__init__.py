"""What all models share: the Fit, inference, families, sandwiches, notes and the optimiser."""
