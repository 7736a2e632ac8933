from importlib import import_module

import pytest


@pytest.fixture(params=["blocks", "rows"])
def layout(request, monkeypatch):
    """Run a test in both layouts, though small data would choose blocks."""
    if request.param == "rows":
        monkeypatch.setattr(import_module("workbench.estimators.gee.problem"), "_suits_rows", lambda *_: True)
