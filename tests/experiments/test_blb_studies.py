import numpy as np
import pytest
from numpy.testing import assert_allclose

import workbench as wb
from tests.support import ROOT
from workbench.study.code.loading import load_code


def study_file(name):
    return load_code(ROOT / "experiments", [f"blb/{name}.py"])[0]


@pytest.mark.parametrize("dgp", ["lmm_normal", "lmm_skewed"])
def test_the_true_widths_are_those_that_the_bootstrap_finds(dgp):
    panel, truth = wb.simulate(dgp, m=6000, n_i=4, p=1)
    widths = 2 * 1.96 * wb.bootstrap(panel).se[1:]
    assert_allclose(study_file("true_widths").true_widths(truth["design"]), widths, rtol=0.1)


def test_shifting_the_default_back_gives_the_papers_centring():
    panel, _ = wb.simulate("lmm_normal", m=2000)
    shifted = study_file("coverage").blb_subsets(panel, lambda fit, **options: fit(panel, **options))
    paper = wb.blb(panel, subset_size=96, centre="subsets")
    assert_allclose(np.vstack([shifted.estimate, *shifted.interval()]), [paper.estimate, *paper.interval()])


def test_the_scale_study_draws_its_figure(tmp_path):
    results = wb.run_study("blb_scale", scale="smoke", out=tmp_path, jobs=1)
    paths = results.select("width_error_so_far", method="blb").set_index("parameter")["value"]
    assert paths["2000"] == results.select("width_error", method="blb")["value"].item()
    assert (tmp_path / "figures" / "error_against_time.pdf").stat().st_size > 500
