"""Imports point down the layers of docs/reference/architecture.md, and only down."""

import ast
import subprocess
import sys
from graphlib import TopologicalSorter

import pytest

from tests.support import ROOT
from workbench.estimators.models import models

LAYERS = ["cli", "bench", "workflows", "report", "study", "estimators", "dgp", "display", "data", "kernels"]
# The parts of a layer, from the top down. Parts in one tuple are on one level, and may import each other.
INNER_LAYERS = {
    "study": ["running", "storage", "analysis", "planning", "code", ("methods", "measures"), "r"],
    "data": ["sources", "formulas", "files"],
}
# A model imports another only where it is built on it.
BUILT_ON = {
    "competitors": {"gee", "glmm", "grouped_gee"},
    "grouped_gee": {"gee"},
    "impute": {"mmrm"},
    "location_scale": {"wiser"},
    "resampling": {"lmm", "wiser"},
}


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


def folders_imported(layer):
    """For each folder of a layer, and for each file that lies beside them, the others that it imports."""
    graph = {}
    for path in (ROOT / "workbench" / layer).rglob("*.py"):
        part = path.relative_to(ROOT / "workbench" / layer).with_suffix("").parts[0]
        others = {name.split(".")[2] for name in imports(path) if name.startswith(f"workbench.{layer}.")}
        graph.setdefault(part, set()).update(others - {part})
    return graph


@pytest.mark.parametrize("layer", LAYERS)
def test_no_inner_folders_import_each_other(layer):
    graph = folders_imported(layer)
    assert set(TopologicalSorter(graph).static_order()) >= set(graph)  # its error names a cycle


@pytest.mark.parametrize("layer", INNER_LAYERS)
def test_imports_point_down_between_inner_folders(layer):
    graph, above = folders_imported(layer), set()
    for level in INNER_LAYERS[layer]:
        folders = {level} if isinstance(level, str) else set(level)
        assert {folder: graph[folder] & above for folder in folders} == dict.fromkeys(folders, set())
        above |= folders


def test_a_model_imports_another_only_where_it_is_built_on_it():
    graph = folders_imported("estimators")
    found = {model: others - {"common", "models"} for model, others in graph.items()}
    assert {model: others for model, others in found.items() if others} == BUILT_ON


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
    assert order.index("workbench.data.panel") < order.index("workbench.estimators.common.fit")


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
