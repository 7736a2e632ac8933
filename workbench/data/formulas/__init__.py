"""From a formula in R's notation and a table to a Panel. `formula.py` is the entry point.

The text becomes a tree (`parser`), and the tree becomes terms (`term_algebra`, `model_formula`). A `Design`
then takes the table's columns (`columns`), evaluates each variable (`variables`, `interpreter`), and
multiplies the variables out into matrices (`design_matrix`).
"""
