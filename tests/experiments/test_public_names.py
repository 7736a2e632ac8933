"""The built-in experiments and the examples use nothing that a user's own study cannot."""

import ast

import pytest

import workbench as wb
from tests.support import ROOT

FILES = sorted(path for folder in ("experiments", "examples") for path in (ROOT / folder).rglob("*.py"))


def private_uses(source):
    """The modules and names of the package that some code reaches, and that are not public."""
    nodes = list(ast.walk(ast.parse(source)))
    used = set()
    aliases = set()
    for node in nodes:
        if isinstance(node, ast.Import):
            used |= {alias.name for alias in node.names}
            aliases |= {alias.asname or alias.name for alias in node.names if alias.name == "workbench"}
        elif isinstance(node, ast.ImportFrom):
            used |= {f"{node.module}.{alias.name}" for alias in node.names}
        elif isinstance(node, ast.Constant) and isinstance(node.value, str):
            used.add(node.value)  # such as the argument of import_module
    for node in nodes:
        if isinstance(node, ast.Attribute) and getattr(node.value, "id", None) in aliases:
            used.add(f"workbench.{node.attr}")
    public = {f"workbench.{name}" for name in wb.__all__}
    return {name for name in used - public if name.startswith("workbench.")}


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.relative_to(ROOT).as_posix())
def test_a_file_uses_only_public_names(path):
    assert not private_uses(path.read_text(encoding="utf-8"))


@pytest.mark.parametrize(
    "source",
    [
        "import workbench.errors",
        "from workbench import errors",
        "from workbench.errors import InputError",
        "import workbench as wb; wb.errors.InputError",
        "import_module('workbench.errors')",
    ],
)
def test_each_way_to_reach_a_private_name_is_seen(source):
    assert private_uses(source)
