"""R scripts as methods and DGPs of a study.

`session` keeps an R process and exchanges values with it, and `script` loads a script into one. `method`
calls a script's `fit`, `columns` reads the tables that come back, and `dgp` calls a script's `generate`.
An R file holds the other end of the Python file of its name.
"""
