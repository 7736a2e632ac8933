"""Seeded unbalanced designs, and lmerTest's and emmeans' answers for them, all from one R process.

python -m tests.estimators.common.random_designs store      rewrites the stored sample
python -m tests.estimators.common.random_designs 300        compares that many designs, and prints the worst

That needs a recent emmeans, such as 1.11. Version 1.8 counts comparisons that are not estimable in a family.
"""

import json
import re
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import workbench as wb

FIXTURES = Path(__file__).parents[2] / "fixtures"
SAMPLE = FIXTURES / "random_designs.json"
MEANS = [
    "arm * visit",
    "x + site + arm * visit",
    "arm * visit + arm * x + b",
    "arm * site * visit",
    "(arm + site + visit)^2 + x",
    "visit * arm + x * visit",
    "C(arm, contr.sum) * C(visit, contr.helmert) + site * b",
    "arm * visit + arm * poly(x, 2) + site",
    "arm * site + visit * x * arm",
    "arm + visit + site * flag + log(age)",
    "arm * visit + arm:flag + flag",
]
ESTIMATES = ["estimate", "se", "df", "lower", "upper", "p_value"]


def design(seed):
    """A table, a formula and a method for the degrees of freedom. Every fourth table has an empty cell."""
    rng = np.random.default_rng(seed)
    n_arms, n_sites, n_visits, m = rng.integers([2, 2, 3, 40], [5, 4, 5, 60])
    ids = np.repeat(np.arange(m), n_visits)
    t = np.tile(np.arange(n_visits), m)
    cells = np.arange(2 * n_arms * n_sites)
    arms = np.append(cells % n_arms, rng.choice(n_arms, m, p=rng.dirichlet([3] * n_arms)))[ids]
    sites = np.append(cells // n_arms % n_sites, rng.choice(n_sites, m, p=rng.dirichlet([3] * n_sites)))[ids]
    table = pd.DataFrame({"id": ids, "t": t, "x": rng.normal(0.5, 1, len(ids)).round(3)})
    for name, codes in {"arm": arms, "site": sites, "visit": t}.items():
        table[name] = [f"{name[0]}{code}" for code in codes]
    table["age"] = rng.integers(20, 80, m)[ids]
    table["b"] = (rng.random(len(ids)) < 0.3).astype(int)
    table["flag"] = rng.random(len(ids)) < 0.4
    effects = 1.5 * rng.normal(size=m)[ids] + 0.7 * rng.normal(size=m)[ids] * t
    table["y"] = (0.2 * arms * t + 0.3 * table["x"] + effects + rng.normal(size=len(ids))).round(3)
    is_kept = rng.random(len(ids)) > 0.05 + 0.07 * t
    if seed % 4 == 3:
        is_kept &= (arms != rng.integers(n_arms)) | (t != rng.integers(n_visits))
    random = "(1 + t | id)" if seed % 3 == 0 else "(1 | id)"
    method = "kenward_roger" if seed % 5 == 4 else "satterthwaite"
    return table[is_kept], f"y ~ {MEANS[seed % len(MEANS)]} + {random}", method


def from_r(seeds):
    with tempfile.TemporaryDirectory() as folder:
        jobs = {}
        for seed in seeds:
            table, formula, method = design(seed)
            table.to_csv(Path(folder, f"{seed}.csv"), index=False)
            plain = re.sub(r"C\((\w+), contr\.\w+\)", r"\1", formula)  # the coding must not matter
            jobs[seed] = {"formula": plain, "method": method}
        Path(folder, "jobs.json").write_text(json.dumps(jobs))
        subprocess.run(["Rscript", FIXTURES / "random_designs.R", folder], check=True)
        return json.loads(Path(folder, "answers.json").read_text())


def from_us(seed):
    table, formula, method = design(seed)
    fit = wb.lmm(formula, table, reml=True, df=method)
    differences = fit.marginal_differences
    with warnings.catch_warnings(action="ignore"):
        answers = {"type_3": fit.anova(), "type_2": fit.anova(2)}
    margins = {
        "means": fit.marginal_means("arm", by="visit"),
        "proportional": fit.marginal_means("arm", weights="proportional"),
        "at": fit.marginal_means("arm", weights="proportional", at={"visit": ["v1", "v2"]}),
        "tukey": differences("arm", by="visit", pairs="all", adjust="tukey"),
        "holm": differences("visit", pairs="all", adjust="holm"),
        "dunnett": differences("visit", adjust="dunnett"),
    }
    if " x " in formula or "(x" in formula:
        margins["slopes"] = fit.marginal_means("arm", slope="x")
    return answers | {name: table[ESTIMATES] for name, table in margins.items()}


def errors(seed, theirs):
    """For each table and column, the largest difference: absolute up to 1, and relative beyond."""
    ours = from_us(seed)
    assert ours.keys() == theirs.keys()
    found = {}
    for name, table in ours.items():
        expected = np.array(theirs[name], dtype=float)
        if name.startswith("type"):
            expected[np.isnan(expected[:, 1]), 1] = 0  # lmerTest gives NA for no degrees of freedom
        differences = np.abs(table.to_numpy(float) - expected) / np.maximum(np.abs(expected), 1)
        differences[np.isnan(differences)] = np.inf
        differences[table.isna().to_numpy() & np.isnan(expected)] = 0
        found |= {(name, column): worst for column, worst in zip(table, differences.max(axis=0), strict=True)}
    return found


if __name__ == "__main__":
    if sys.argv[1] == "store":
        SAMPLE.write_text(json.dumps(from_r(range(22)), separators=(",", ":")) + "\n")
    else:
        answers = from_r(range(int(sys.argv[1])))
        found = pd.DataFrame({seed: errors(int(seed), theirs) for seed, theirs in answers.items()})
        print(pd.DataFrame({"worst": found.max(axis=1), "seed": found.idxmax(axis=1)}).to_string())
