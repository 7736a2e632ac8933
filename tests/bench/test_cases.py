"""The built-in cases cover the product. `.ci/run` runs them."""

import ast

import pytest

from tests.support import ROOT
from workbench.bench.baseline import load_baseline
from workbench.bench.case import Gate, Scaling, Speedup
from workbench.bench.suite import find_cases
from workbench.dgp.registry import DGPS
from workbench.estimators.models import models
from workbench.locations import bundled


def built_in(kind):
    return [
        entry.case for entry in find_cases() if entry.family != "plugins" and isinstance(entry.case, kind)
    ]


def test_every_estimator_and_dgp_has_a_case():
    estimators = set(models())
    dgps = {name for name, function in DGPS.all().items() if function.__module__.startswith("workbench.")}
    assert "wiser" in estimators and dgps
    assert not (estimators | dgps) - {name for gate in built_in(Gate) for name in gate.covers}


@pytest.mark.parametrize("file", sorted((ROOT / "workbench/bench/cases").glob("*.py")), ids=lambda f: f.stem)
def test_a_file_of_cases_imports_private_names_only_in_its_set_ups(file):
    """Otherwise an older revision that lacks one name would lose the whole family."""
    modules = []
    for statement in ast.parse(file.read_text(encoding="utf-8")).body:
        if isinstance(statement, ast.ImportFrom):
            modules.append(statement.module)
        elif isinstance(statement, ast.Import):
            modules += [alias.name for alias in statement.names]
    ours = [module for module in modules if module.startswith("workbench.")]
    assert all(module.startswith(("workbench.bench.", "workbench.arrays")) for module in ours)


def test_the_committed_baseline_has_every_case():
    stored = load_baseline(ROOT / ".ci" / "baseline.json").measurements
    assert set(stored) == {gate.name for gate in built_in(Gate)}, "workbench bench --save .ci/baseline.json"


@pytest.mark.parametrize("package", ["R:lme4", "R:glmmTMB", "R:nlme", "R:geepack", "statsmodels", "mixedlm"])
def test_each_peer_is_compared_with_a_kernel_and_a_whole_call(package):
    assert any(each.kernel and each.whole for each in built_in(Speedup) if package in each.peer.requires)


def test_scaling_covers_a_hundredfold_range():
    ranges = [each for curve in built_in(Scaling) for each in (curve.m, curve.n_i)]
    assert ranges and all(high >= 100 * low for low, high in ranges)


def test_a_study_gives_a_case_for_its_dgp_and_each_method():
    gates = {entry.name: entry.case for entry in find_cases(str(bundled("experiments") / "template"))}
    assert list(gates) == ["simulate trial", "pooled on trial", "lmm on trial"]
    work = gates["pooled on trial"].setup()
    assert work.call() == work.call() and "treated" in work.call()


def test_a_word_that_matches_nothing_gets_the_nearest_case(cli):
    code, _, err = cli("bench", "--scaling", "-k", "wisser")
    assert code == 2 and "Did you mean" in err
