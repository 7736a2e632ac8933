import numpy as np
import pandas as pd
import pytest

import workbench as wb
from workbench.bench.shapes import with_factor
from workbench.data import size_limits


@pytest.mark.parametrize("name", ["gee", "lmm", "glmm"])
def test_only_a_slow_fit_shows_its_steps(name, monkeypatch, capsys):
    panel = with_factor(30, 2000, "binomial")
    getattr(wb, name)(panel)
    assert "columns" not in capsys.readouterr().err
    monkeypatch.setattr(size_limits, "_SLOW_WORK", 1e6)
    getattr(wb, name)(panel)
    size_limits.show_step("after the fit")
    shown = capsys.readouterr()
    assert "30 columns on 2,000 rows" in shown.err and "iteration 1" in shown.err
    assert not shown.out and "after the fit" not in shown.err


def test_a_design_past_the_limit_is_refused():
    frame = pd.DataFrame({"id": np.arange(20_000) // 2, "y": np.arange(20_000.0) % 7})
    with pytest.raises(wb.InputError, match="10,000 columns"):
        wb.gee("y ~ factor(id)", frame, subject="id")
    with pytest.raises(wb.InputError, match="limit for 5,000,000 rows is 1,000"):
        size_limits.require_width(5_000_000, 1001)
