"""Reference data and other software's answers, for all tests."""

import inspect
import json
import os
import re
from pathlib import Path

import pytest

import workbench as wb

ROOT = Path(__file__).parents[1]
REFERENCE = ROOT / "tests" / "reference"
EXAMPLES = ROOT / "workbench" / "data" / "examples"
RESTRICTED = Path(os.environ.get("WORKBENCH_RESTRICTED_DATA", ROOT.parent / "shared" / "reference"))


def reference_path(name):
    for folder in (EXAMPLES, REFERENCE, RESTRICTED):
        if (folder / name).exists():
            return folder / name
    return pytest.skip(f"{name} may not be redistributed; set WORKBENCH_RESTRICTED_DATA to its folder")


def reference_data(name):
    return wb.read_table(reference_path(name))


def expected(model, file="expected.json"):
    """The cases of other software's answers for one model, as pytest parameters."""
    cases = json.loads((REFERENCE / file).read_text())
    return [
        pytest.param(case, id=f"{case['data']}-{k}") for k, case in enumerate(cases) if case["model"] == model
    ]


def misspelt(name, rng):
    """A name with one letter doubled or in the other case, as `rng`, a `random.Random`, decides."""
    k = rng.choice([k for k, letter in enumerate(name) if letter.isalpha()])
    return name[:k] + rng.choice([name[k] * 2, name[k].swapcase()]) + name[k + 1 :]


def text_options(function):
    """The parameters after the first that take a name: a column, a choice, a file or a formula."""
    _, *parameters = inspect.signature(function, eval_str=True).parameters.values()
    return [
        parameter.name
        for parameter in parameters
        if isinstance(parameter.default, str) or re.search(r"\bstr\b|Literal\[", str(parameter.annotation))
    ]
