"""A run loads only the libraries that its study uses, and keeps its promises about the others."""

import os
import subprocess
import sys

import psutil
import pytest

import workbench as wb
from workbench.dgp.registry import DGPS
from workbench.study.plugins import MEASURES, METHODS

PLAIN = """
import sys
import workbench as wb

def heavy():
    return [name for name in ("numba", "scipy.stats", "formulaic", "matplotlib") if name in sys.modules]

@wb.register_dgp
def sample(rng, n: int = 5):
    return rng.normal(size=n), {"mu": 0.0}

@wb.register_method
def average(y):
    return {"mu": (y.mean(), 1.0)}

@wb.register_measure
def loaded(estimates):
    return len(heavy())

study = {"sweep": {"dgp": sample, "n": [5, 9]}, "methods": [average], "measures": ["coverage", "loaded"]}
results = wb.run_study(study, replicates=2, jobs=1, plots=[], reference="average")
assert "workbench.estimators.common.fit" not in sys.modules  # only the worker reads fits
print(heavy(), results.scores["value"].tolist())
"""


def python(code, folder):
    (folder / "script.py").write_text(code)
    done = subprocess.run([sys.executable, "script.py"], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def test_a_plain_study_loads_no_heavy_library_in_either_process(tmp_path):
    assert python(PLAIN, tmp_path) == "[] [0.0, 0.0, 0.0, 0.0]"


def test_a_built_in_name_cannot_be_taken_before_it_is_loaded(tmp_path):
    code = """
import workbench as wb

kinds = {"lmm": wb.register_method, "lme4": wb.register_method, "renal": wb.register_dgp}
for name, register in {**kinds, "component_mse": wb.register_measure}.items():
    try:
        register(lambda fit: None, name=name)
    except wb.InputError:
        print(name)
"""
    assert python(code, tmp_path).split() == ["lmm", "lme4", "renal", "component_mse"]


@pytest.mark.parametrize("registry", [DGPS, METHODS, MEASURES], ids=lambda each: each.kind)
def test_every_built_in_name_can_be_found_without_loading_the_others(registry):
    from workbench.registry import _modules_by_name

    plugins = {name: getattr(each, "function", each) for name, each in registry.all().items()}
    built_in = {name for name, each in plugins.items() if each.__module__.startswith(registry._package)}
    assert built_in and built_in <= {*_modules_by_name(registry._package), *registry._declared()}


def test_numba_is_seeded_in_the_very_call_that_imports_it(tmp_path):
    code = """
from workbench.dgp.generators import seed_globals

def draw():
    import numba, numpy, random
    return numba.njit(lambda: (numpy.random.random(), random.random()))()

for number in (1, 1, 2):
    seed_globals(7, number=number)
    print(draw())
"""
    first, again, other = python(code, tmp_path).splitlines()
    assert first == again != other


def test_the_first_worker_sees_the_variables_that_the_study_sets(tmp_path, monkeypatch):
    monkeypatch.setenv("STUDY_SHIFT", "0")
    (tmp_path / "study.yaml").write_text("code: [study.py]\nsweep: {dgp: nothing}\nmethods: [shift]\n")
    (tmp_path / "study.py").write_text(
        "import os\nimport workbench as wb\nos.environ['STUDY_SHIFT'] = '3'\n"
        "wb.register_dgp(lambda rng: (rng.random(), {'mu': 0.0}), name='nothing')\n"
        "wb.register_method(lambda y: float(os.environ['STUDY_SHIFT']), name='shift')\n"
    )
    results = wb.run_study(tmp_path, replicates=1, jobs=1, plots=[], out=tmp_path / "out")
    assert results.estimates["estimate"].tolist() == [3]


def test_a_refused_study_leaves_no_worker():
    before = psutil.Process(os.getpid()).children()
    with pytest.raises(wb.InputError):
        wb.run_study("no_such_study")
    assert set(psutil.Process(os.getpid()).children()) <= set(before)
