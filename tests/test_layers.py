"""Imports point down the layers of docs/architecture.md, and only down."""

import ast
import subprocess
import sys
from graphlib import TopologicalSorter

import pytest

from tests.support import ROOT
from workbench.estimators.models import models

LAYERS = ["cli", "bench", "report", "study", "estimators", "dgp", "display", "data", "kernels"]


def imports(path):
    for node in ast.walk(ast.parse(path.read_bytes())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import, which fingerprints do not follow"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_every_package_is_a_layer():
    assert {path.parent.name for path in (ROOT / "workbench").glob("*/__init__.py")} == set(LAYERS)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_down(layer):
    barred = [f"workbench.{above}." for above in LAYERS[: LAYERS.index(layer)]]
    barred += {"estimators": ["workbench.dgp."], "kernels": ["pandas.", "formulaic."]}.get(layer, [])
    for path in (ROOT / "workbench" / layer).rglob("*.py"):
        knows_hydra = layer == "cli" or path == ROOT / "workbench" / "study" / "planning" / "config.py"
        names = (*barred, *([] if knows_hydra else ["hydra.", "omegaconf."]))
        assert not [name for name in imports(path) if f"{name}.".startswith(names)], path


def test_no_files_import_each_other():
    files = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in (ROOT / "workbench").rglob("*.py")
    }
    graph = {
        module: {name if name in files else name.rpartition(".")[0] for name in imports(path)} & files.keys()
        for module, path in files.items()
    }
    order = list(TopologicalSorter(graph).static_order())  # its error names a cycle
    assert order.index("workbench.data.panel") < order.index("workbench.estimators.fit")


def test_every_model_has_the_same_files():
    packages = {model.module.split(".")[2] for model in models().values()}
    for name in ("estimator.py", "result.py", "plots.py"):
        assert not [each for each in packages if not (ROOT / "workbench/estimators" / each / name).exists()]


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "workbench", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "typer" in loaded and "replay" in done.stdout
    assert not loaded & {"numpy", "numba", "pandas", "scipy", "hydra", "matplotlib", "pyarrow", "formulaic"}
