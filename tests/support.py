"""Reference data and other software's answers, for all tests."""

import json
import os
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
