import json
import subprocess
import sys
from collections.abc import Sequence
from typing import Literal

import pytest

import workbench as wb
from tests.estimators.common.test_fit import FIELDS
from tests.support import EXAMPLES

SLEEP = EXAMPLES / "sleepstudy.csv"
MODEL = "Reaction ~ Days + (1 + Days | Subject)"
METHODS = ["wiser", "location_scale", "lmm", "bootstrap", "blb", "gee", "grouped_gee", "ngme"]


def test_json_is_the_fit_that_python_gives(cli):
    code, out, err = cli("fit", "lmm", SLEEP, "--reml", MODEL, "--json", "--level", "0.9")
    assert (code, err) == (0, "")
    assert json.loads(out) == json.loads(wb.lmm(MODEL, wb.read_table(SLEEP), reml=True).to_json(level=0.9))


def test_reading_options_formats_and_the_plot(cli, tmp_path):
    (path := tmp_path / "a.txt").write_text(SLEEP.read_text().replace(",", ":").replace("249.56", "-99"))
    options = ["--delimiter", ":", "--missing", "-99", "--format", "latex", "--plot", tmp_path / "a.pdf"]
    code, out, _ = cli("fit", "lmm", path, MODEL, *options)
    assert code == 0 and "rows dropped for missing values: 1" in out and r"\toprule" in out
    assert (tmp_path / "a.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.parametrize("method", METHODS)
def test_every_keyword_has_a_flag(cli, method):
    code, out, _ = cli("fit", method, "--help")
    assert code == 0 and method in cli("fit", "--help")[1]
    assert all(f"--{name.replace('_', '-')}" in out for name in getattr(wb, method).__kwdefaults__)


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("", {}),
        ("--groups 3 --no-refit", {"groups": 3, "refit": False}),
        ("--groups 2:4 --process none", {"groups": range(2, 5), "process": None}),
        (
            "--groups=2,5 --step-size 1e-3 --process matern",
            {"groups": (2, 5), "step_size": 1e-3, "process": "matern"},
        ),
    ],
)
@pytest.mark.filterwarnings("ignore::workbench.ConvergenceWarning")
def test_flags_take_the_types_of_the_keywords_and_no_convergence_exits_1(cli, monkeypatch, flags, expected):
    defaults, seen = {"groups": 1, "refit": True, "step_size": 1.0, "process": "matern"}, {}

    def estimator(
        formula,
        data,
        *,
        groups: int | Sequence[int] = 1,
        refit: bool = True,
        step_size: float = 1.0,
        process: Literal["matern"] | None = "matern",
    ):
        seen.update(data=data, groups=groups, refit=refit, step_size=step_size, process=process)
        return wb.Fit(**{**FIELDS, "converged": False})

    monkeypatch.setattr("workbench.estimators.resampling.estimator.blb", estimator)
    code, out, _ = cli("fit", "blb", "big.csv", MODEL, *flags.split())
    assert seen == {"data": "big.csv", **defaults, **expected}
    assert code == 1 and "converged: no" in out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["wisr"], "Did you mean 'wiser'"),
        (["lmm", SLEEP], "required: FORMULA"),
        (["lmm", "absent.csv", MODEL], "no file absent.csv"),
        (["lmm", SLEEP, "Reaction ~ Day + (1 | Subject)"], "Did you mean 'Days'"),
        (["lmm", SLEEP, MODEL, "--level", "95"], "between 0 and 1"),
        (["lmm", SLEEP, MODEL, "--plot", "a.doc"], ".png"),
        (["wiser", SLEEP, MODEL, "--varaince", "~ Days"], "Did you mean '--variance'"),
        (["wiser", SLEEP, MODEL, "--rounds", "two"], "--rounds: expected a whole number, not 'two'"),
        (["gee", SLEEP, "Reaction ~ Days"], "as in --subject 'id'"),
        (["gee", SLEEP, "Reaction ~ Days", "--subject", "Subject", "--family", "gausian"], "'gaussian'"),
    ],
)
def test_bad_input_exits_2_with_one_message(cli, arguments, message):
    code, out, err = cli("fit", *arguments)
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert message in err


def test_a_fit_loads_nothing_that_it_does_not_need():
    script = "import sys, workbench.cli.main, workbench as wb; wb.lmm, wb.read_table; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert not {"matplotlib", "hydra", "duckdb", "workbench.study"} & set(loaded.split())
