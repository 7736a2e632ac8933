"""From a config to cells and methods, each with its identity."""
