import pandas as pd

import workbench as wb

# The smallest design that repeats: each subject sees each item once, and half of the items are primed.
design = pd.DataFrame({"subject": [1, 1, 2, 2], "item": [1, 2, 1, 2], "primed": [-0.5, 0.5, 0.5, -0.5]})

parameters = {
    "Intercept": 600,
    "primed": -25,
    "random.var(Intercept|subject)": 80**2,
    "random.var(primed|subject)": 40**2,
    "random.var(Intercept|item)": 50**2,
    "random.var(primed|item)": 30**2,
    "noise.variance": 100**2,
}
formula = "y ~ primed + (1 + primed || subject) + (1 + primed || item)"
wb.formula_dgp(formula, design, parameters, "priming", effect="primed")
