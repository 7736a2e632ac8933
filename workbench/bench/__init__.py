"""`workbench bench`: the regression gate, the speed and memory targets, and comparisons with other software.

`case.py` says how a case is declared, `cases/` holds ours, and `modes.py` has a function for each kind of
run. docs/speed/benchmarks.md describes it all for users.
"""
