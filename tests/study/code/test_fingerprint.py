"""What counts as other code."""

import os
import subprocess
import sys

import pytest

from tests.studies import edit
from workbench.study.code.fingerprint import Fingerprinter
from workbench.study.code.loading import load_code
from workbench.study.plugins import METHODS

CODE = """
import numpy as np
from neighbour import imported

WEIGHTS = np.array([1.0, 2.0])
UNUSED = 5

class Tuning:
    def rate(self):
        return 0.25

def helper(x):
    return x + 11

def method(panel, trim=0.1):
    return helper(WEIGHTS) * imported() * Tuning().rate() * sum(k ** 3 for k in {4, 5})
"""


@pytest.mark.parametrize(
    ("file", "old", "new", "counts"),
    [
        ("study.py", "+ 11", "+ 12", True),
        ("study.py", "2.0]", "3.0]", True),
        ("study.py", "trim=0.1", "trim=0.2", True),
        ("study.py", "0.25", "0.5", True),
        ("study.py", "** 3", "** 2", True),
        ("neighbour.py", "return 1", "return 22", True),
        ("neighbour.py", "def ", "UNUSED = 1\ndef ", True),
        ("neighbour.py", "def ", "# A comment.\ndef ", False),
        ("study.py", "UNUSED = 5", "UNUSED = 6\n\n\n", False),
        ("study.py", "(x):", '(x):\n    """Words."""', False),
    ],
)
def test_an_edit_counts_if_the_method_runs_it(tmp_path, file, old, new, counts):
    (tmp_path / "study.py").write_text(CODE)
    (tmp_path / "neighbour.py").write_text("def imported():\n    return 1\n")
    before = Fingerprinter()(load_code(tmp_path, ["study.py"])[0].method)
    edit(tmp_path / file, old, new)
    assert (Fingerprinter()(load_code(tmp_path, ["study.py"])[0].method) != before) == counts


@pytest.mark.parametrize(("method", "kernel"), [("wiser", "wiser"), ("lmm", "lmm"), ("gee", "gee")])
def test_a_built_in_method_is_tied_to_its_kernels_and_not_to_other_estimators(method, kernel):
    code = Fingerprinter()
    code(METHODS[method].function)
    assert any(name.startswith(f"workbench.kernels.{kernel}") for name in code.own_modules)
    assert not any("ngme" in name for name in code.own_modules)


@pytest.mark.parametrize(
    "call", ["wb.gee", "workbench.estimators.gee.estimator.gee", "getattr(wb, 'gee')", "late()"]
)
def test_a_users_method_is_tied_to_the_estimator_that_it_calls(tmp_path, call):
    (tmp_path / "study.py").write_text(
        "import workbench, workbench as wb\n"
        "def late():\n    from workbench import gee\n    return gee\n"
        f"def method(data):\n    return {call}(data)\n"
    )
    code = Fingerprinter()
    code(load_code(tmp_path, ["study.py"])[0].method)
    assert "workbench.kernels.gee.scoring" in code.own_modules


def test_a_module_edited_after_its_import_gets_a_warning(tmp_path):
    (tmp_path / "study.py").write_text(CODE)
    (tmp_path / "neighbour.py").write_text("def imported():\n    return 1\n")
    Fingerprinter()(method := load_code(tmp_path, ["study.py"])[0].method)
    edit(tmp_path / "neighbour.py", "1", "2")
    with pytest.warns(UserWarning, match="neighbour was edited after it was imported"):
        Fingerprinter()(method)


def test_the_keys_of_every_experiment_are_the_same_in_every_process():
    script = """
from workbench.study.planning.config import group, load_source
from workbench.study.planning.plan import make_plan
for name in group("experiment"):
    print(name, *(unit.key for unit in make_plan(load_source(name, ["scale=smoke"])).units))
"""
    first, second = (
        subprocess.check_output([sys.executable, "-c", script], env={**os.environ, "PYTHONHASHSEED": seed})
        for seed in "12"
    )
    assert first == second and b"wiser_accuracy" in first
