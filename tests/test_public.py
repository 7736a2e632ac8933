"""The public names: their docstrings, their examples and their types."""

import doctest
import inspect
import subprocess
import sys
import typing
from importlib import import_module

import pytest
from numpydoc.docscrape import NumpyDocString

import workbench as wb
from tests.support import ROOT
from workbench.estimators.models import models

FUNCTIONS = {name: each for name in wb.__all__ if inspect.isfunction(each := getattr(wb, name))}
RETURNED = [inspect.signature(each).return_annotation for each in FUNCTIONS.values()]
RETURNED = [
    getattr(import_module(function.__module__), each, None) if isinstance(each, str) else each
    for function, each in zip(FUNCTIONS.values(), RETURNED, strict=True)
]
CLASSES = {
    each.__name__: each
    for each in [*(getattr(wb, name) for name in wb.__all__), *RETURNED]
    if inspect.isclass(each) and not typing.get_origin(each) and each.__module__.startswith("workbench.")
}
PUBLIC = FUNCTIONS | CLASSES


def documented(section):
    return {name.strip(" *\\") for entry in section for name in (entry.name or entry.type).split(",")}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_describes_each_parameter_and_its_result(name):
    parsed = NumpyDocString(inspect.getdoc(FUNCTIONS[name]))
    assert documented(parsed["Parameters"]) == set(inspect.signature(FUNCTIONS[name]).parameters)
    assert parsed["Returns"] and all(entry.desc for entry in parsed["Parameters"])


@pytest.mark.parametrize("name", [name for name, each in CLASSES.items() if not issubclass(each, Exception)])
def test_a_class_describes_its_attributes(name):
    parsed = NumpyDocString(inspect.cleandoc(CLASSES[name].__doc__))
    assert parsed["Attributes"] or parsed["Parameters"]


@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS)
    for test in doctest.DocTestFinder().find(PUBLIC[name], name, globs={"__name__": "__main__"}):
        runner.run(test)
    assert ">>>" in PUBLIC[name].__doc__ and not runner.failures


@pytest.mark.parametrize("name", models())
def test_the_command_line_help_is_the_docstring(name, cli):
    code, out, _ = cli("fit", name, "--help")
    shown, parameters = "".join(out.split()), inspect.signature(getattr(wb, name)).parameters
    for entry in NumpyDocString(inspect.getdoc(getattr(wb, name)))["Parameters"]:
        first = entry.name.split(",")[0]
        if first not in ("formula", "data", *inspect.signature(wb.read_table).parameters):
            assert first in parameters and "".join("".join(entry.desc).split()) in shown
    assert code == 0 and getattr(wb, name) is models()[name].load()


SCRIPT = """\
import workbench as wb

@wb.register_method
def mine(panel: wb.Panel, trim: float = 0.1) -> dict[str, float]:
    return {"mean": trim}

fit = wb.lmm("Reaction ~ Days + (1 | Subject)", wb.example("sleepstudy"), reml=True)
singular: bool = fit.singular
wb.lmm("y ~ x + (1 | id)", "visits.csv", remll=True)  # error
wb.no_such_function()  # error
fit.no_such_attribute  # error
wb.gee("y ~ x", "visits.csv", subject="id", family="normal")  # error
mine(fit.panel, trim="half")  # error
"""


def test_a_type_checker_finds_the_mistakes_in_a_script(tmp_path):
    (script := tmp_path / "script.py").write_text(SCRIPT)
    command = [sys.executable, "-m", "mypy", "--follow-imports=silent", script]
    done = subprocess.run(command, capture_output=True, text=True, cwd=ROOT)
    errors = {
        line.split("script.py:")[1].split(":")[0] for line in done.stdout.splitlines() if ": error:" in line
    }
    assert errors == {str(k) for k, line in enumerate(SCRIPT.splitlines(), 1) if line.endswith("# error")}
