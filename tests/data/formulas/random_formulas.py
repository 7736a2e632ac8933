"""Seeded random formulas, and R's model matrices for them.

`python -m tests.data.formulas.random_formulas` rewrites the sample that is kept for machines with no R.
"""

import json
import random
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

SAMPLE = Path(__file__).parents[2] / "fixtures" / "random_formulas.json"
SCRIPT = """
library(splines)
d <- read.csv("table.csv", stringsAsFactors = TRUE)
d$day <- as.Date(d$day)
for (terms in readLines("formulas.txt")) {
  formula <- as.formula(paste("y ~", terms))
  x <- try(model.matrix(formula, model.frame(formula, d, na.action = na.pass)), silent = TRUE)
  good <- !inherits(x, "try-error") && nrow(x) == nrow(d) && ncol(x) > 0 && all(is.finite(x))
  if (good) cat(qr(x)$rank, format(c(sum(qr.fitted(qr(x), d$y)^2), d$y %*% x), digits = 11))
  cat("\\n")
}
"""


def table():
    """Every cell is a simple function of the row, so that no random generator can change it."""
    k = np.arange(1, 121)
    numbers = {
        "y": np.sin(k * k),
        "a": 3 * np.sin(1.7 * k),
        "b": 5 + 4 * np.cos(0.9 * k * k),
        "c": np.sin(k**3.0),
    }
    frame = pd.DataFrame({name: values.round(2) for name, values in numbers.items()})
    return frame.assign(
        id=k // 4,
        t=k % 5,
        n=(k * k) % 11 + 1,
        f=np.array(["hi", "lo", "mid"])[(k * k // 7) % 3],
        Treatment=np.array(["drug", "placebo"])[(k * k // 3) % 2],
        flag=(k * k // 5) % 2 == 1,
        day=pd.Timestamp("2024-01-01") + pd.to_timedelta((k * 37) % 100, "D"),
    )


class Writer:
    def __init__(self, seed):
        self.random = random.Random(seed)

    def fill(self, forms, depth):
        """One of `forms`, in which N stands for a number, L for a truth and K for a constant."""
        parts = {"N": self.number, "L": self.truth, "K": self.constant, "G": self.factor, "S": self.terms}
        words = self.random.choice(forms).split("#")
        return words[0] + "".join(parts[word[0]](depth - 1) + word[1:] for word in words[1:])

    def constant(self, depth):
        return self.random.choice(["1", "2", "3", "0.5", "-1", "4L", "pi", "1e1", "TRUE"])

    def number(self, depth):
        if depth <= 0:
            return self.random.choice(["a", "b", "c", "t", "n"])
        signs = [f"#N {sign} #{other}" for sign in ("+", "-", "*", "/", "%%", "%/%") for other in "NK"]
        calls = """
            -#N; (#N); #K * #N; #N^2; 2^-t; (#L) * #N; abs(#N); sqrt(abs(#N)); exp(-abs(#N))
            log(b, #K); log(n); as.numeric(f); sign(#N); sin(#N)
            pmin(#N, #N, #K); pmax(#N, #K); #N - max(#N, #K); #N - min(a, c); #N - mean(#N); #N / sd(b)
            round(#N, 1); round(#N); floor(#N); ceiling(#N); trunc(#N); as.integer(#N); as.numeric(#L)
            ifelse(#L, #N, #K); ifelse(no = #N, #L, #N); log(base = 2, b); #N - median(n)
            #N - quantile(b, 0.3); mean(a, 0.2) + #N; as.numeric(day - as.Date('2024-02-01')); flag + #N
        """
        return self.fill([*signs, *split(calls)], depth)

    def truth(self, depth):
        if depth <= 0:
            return self.fill(split("flag; a > 0; f == 'lo'; Treatment != 'drug'; t %in% 1:2; t == '3'"), 0)
        forms = """
            #N > #N; #N <= #K; #N == #K; !#L; #L & #L; #L | #L; (#L); #L & #L | #L; t %in% -1:1
            n * t %in% 1:3; day <= as.Date('2024-03-01')
            t %in% c(0, 3); f %in% c('hi', 'mid'); 'mid' == f; day > '2024-02-15'
            n %in% seq(1, 9, by = 2); t %in% (1:2 + 1); factor(t) == 2; flag == FALSE; ifelse(#L, TRUE, #L)
        """
        return self.fill(split(forms), depth)

    def factor(self, depth):
        forms = """
            f; Treatment; factor(t); factor(#L); as.factor(n %/% 4); relevel(f, 'mid'); relevel(f, ref = 2)
            factor(f, levels = c('mid', 'lo', 'hi')); factor(f, c('lo', 'hi', 'mid'), c('x', 'y', 'x'))
            factor(t %% 3, labels = c('p', 'q', 'r')); relevel(factor(t), '2'); C(f, contr.sum)
            C(relevel(f, 'lo'), contr.helmert); C(f, contr.poly); C(f, contr.SAS); cut(a, c(-Inf, 0, 1, Inf))
            cut(t, c(0, 2, 4), include.lowest = TRUE); cut(t, c(4, 0, 1), right = FALSE, include.lowest = T)
            cut(b, c(0, 5, 10), labels = c('s', 'l')); ifelse(#L, 'yes', 'no'); as.character(f)
            cut(b, quantile(b, 0:3 / 3), include.lowest = TRUE)
        """
        return self.fill(split(forms), depth)

    def terms(self, depth):
        if depth > 0:
            forms = "#S + #S; #S + #S; #S * #S; #S:#S; #S / #S; #S %in% #S; (#S); (#S + #S)^2; #S - #S"
            return self.fill(split(forms), depth)
        forms = """
            a; b; t; flag; #G; #G; #G; #G; I(#N); I(#N); I(#N); I(#L); I(#L); scale(#N); poly(b, 2); ns(a, 3)
            scale(a, center = FALSE); scale(b, 5, 2); scale(n, scale = FALSE); poly(a, degree = 2, raw = TRUE)
            bs(a, knots = 1); bs(b, df = 4, degree = 2); ns(b, knots = c(6, 4)); cut(a, c(-9, 0, 9), FALSE)
            ns(a, df = 2, Boundary.knots = c(-2, 2)); bs(c, Boundary.knots = c(-2, 2)); pmin(a, b, c)
        """
        return self.fill(split(forms), self.random.choice([1, 2, 3]))

    def formula(self):
        form = self.random.choice(["{}", "{}", "{}", "0 + {}", "{} - 1", "1 + {}"])
        return form.format(self.terms(self.random.choice([0, 1, 1, 2])))


def split(forms):
    return [form.strip() for line in forms.splitlines() for form in line.split(";") if form.strip()]


def from_r(seeds):
    """For each formula: the rank, the fitted sum of squares, and y'X. It is empty where R has no matrix."""
    formulas = [Writer(seed).formula() for seed in seeds]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        table().assign(flag=lambda d: d["flag"].map({True: "TRUE", False: "FALSE"})).to_csv(
            folder / "table.csv"
        )
        (folder / "formulas.txt").write_text("\n".join(formulas) + "\n")
        (folder / "script.R").write_text(SCRIPT)
        done = subprocess.run(["Rscript", "script.R"], cwd=folder, capture_output=True, text=True, check=True)
    lines = done.stdout.splitlines()
    return {
        formula: [float(each) for each in line.split()] for formula, line in zip(formulas, lines, strict=True)
    }


if __name__ == "__main__":
    entries = (f"{json.dumps(formula)}: {json.dumps(found)}" for formula, found in from_r(range(500)).items())
    SAMPLE.write_text("{\n" + ",\n".join(entries) + "\n}\n")
