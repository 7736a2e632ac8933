import dataclasses
import io
import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import workbench as wb
from tests.support import ROOT
from workbench.data.terms import Term, random_terms, terms
from workbench.estimators.common.fit import Fit, result

FIELDS = {
    "title": "A model",
    "terms": (*terms("mean", ["Intercept", "g[T.<b>$_]", "g[T.c]"]), *random_terms(["Intercept"])),
    "estimate": np.array([250.0, 1.5, -0.25, 4.0]),
    "covariance": np.array([[4, 0, 0, 0], [0, 1, 0.25, 0], [0, 0.25, 0.25, 0], [0, 0, 0, np.nan]]),
    "converged": True,
    "n_obs": 180,
    "n_subjects": 18,
    "n_dropped": 2,
    "loglik": -875.96967,
    "notes": ("On a <boundary>.",),
}
FIT = Fit(**FIELDS)


def test_the_printed_summary():
    assert str(FIT).splitlines() == [
        "A model",
        "subjects: 18   rows: 180   rows dropped for missing values: 2   log-likelihood: -875.970",
        "converged: yes",
        "",
        "component  term            estimate      SE  lower 95%  upper 95%  p-value",
        "mean       Intercept        250.000   2.000    246.080    253.920  <0.0001",
        "mean       g[T.<b>$_]         1.500   1.000     -0.460      3.460   0.1336",
        "mean       g[T.c]           -0.2500  0.5000    -1.2300     0.7300   0.6171",
        "random     var(Intercept)     4.000",
        "",
        "Note: On a <boundary>.",
    ]


def test_intervals_of_variances_are_on_the_log_scale():
    table = dataclasses.replace(FIT, covariance=np.eye(4)).table(0.9)
    np.testing.assert_allclose(table.loc[1, ["lower", "upper"]].tolist(), stats.norm.interval(0.9, 1.5))
    limits = np.exp(stats.norm.interval(0.9, np.log(4), 1 / 4))
    np.testing.assert_allclose(table.loc[3, ["lower", "upper"]].tolist(), limits)
    assert np.isnan(table.p_value[3])


def test_a_factor_is_tested_as_a_whole():
    statistic = FIT.estimate[1:3] @ np.linalg.solve(FIT.covariance[1:3, 1:3], FIT.estimate[1:3])
    assert FIT.wald("g") == pytest.approx((statistic, 2, stats.chi2.sf(statistic, 2)))


def test_a_fit_cannot_be_changed_and_warns_if_it_did_not_converge():
    with pytest.raises(dataclasses.FrozenInstanceError):
        FIT.converged = False
    with pytest.raises(ValueError, match="read-only"):
        FIT.estimate[0] = 0
    with pytest.warns(wb.ConvergenceWarning, match="A model did not converge. On a"):
        assert "converged: no" in str(dataclasses.replace(FIT, converged=False))


def test_exports_keep_text_as_text_and_carry_the_notes():
    assert r"g\[T.&lt;b>\$\_\]" in FIT.to_markdown() and "Note: On a &lt;boundary>." in FIT.to_markdown()
    assert r"g{[}T.$<$b$>$\$\_{]}" in FIT.to_latex() and r"lower 90\%" in FIT.to_latex(level=0.9)
    assert "<table>" in FIT._repr_html_() and "<b" not in FIT._repr_html_()


def test_csv_is_the_table_and_can_go_to_a_file(tmp_path):
    assert FIT.to_csv(tmp_path / "fit.csv", level=0.8) == (text := (tmp_path / "fit.csv").read_text())
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(text)), FIT.table(0.8))
    with pytest.raises(wb.InputError, match="Cannot write"):
        FIT.to_csv(tmp_path / "fit.csv" / "below")


def test_json_still_holds_all_of_version_1():
    stored = json.loads((ROOT / "tests" / "fixtures" / "fit_v1.json").read_text())
    written = json.loads(FIT.to_json(), parse_constant=pytest.fail)
    for now, then in zip(written.pop("table"), stored.pop("table"), strict=True):
        assert now == pytest.approx(then)
    assert {name: written[name] for name in stored} == stored


def test_the_plot_shows_each_group_and_the_models_own_picture():
    @result
    class Grouped(Fit):
        def draw(self, figure):
            figure.subplots().set_title("own")

    grouped = tuple(Term("mean", name, group) for group in (1, 2) for name in ("a$", "b$"))
    figure = Grouped(**{**FIELDS, "terms": grouped, "covariance": np.eye(4)}).plot()
    own, coefficients = figure.axes
    assert own.get_title() == "own"
    assert [list(line.get_xdata()) for line in coefficients.lines[1:]] == [[250, 1.5], [-0.25, 4]]
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_the_plot_leaves_out_an_intercept_that_dwarfs_the_rest():
    (axes,) = FIT.plot().axes
    assert [label.get_text() for label in axes.get_yticklabels()] == [r"g[T.<b>\$_]", "g[T.c]"]
