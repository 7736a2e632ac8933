"""The built-in cases: a module for each family, which lists its `CASES`."""
