"""R scripts as methods of a study.

`session` keeps an R process and exchanges values with it, `method` calls a script's `fit` in that process,
and `columns` reads the tables that come back. The first two each have an R file for the other end.
"""
