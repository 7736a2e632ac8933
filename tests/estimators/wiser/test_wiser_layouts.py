"""Very long subjects and very wide designs take paths of their own, which must change no answer."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import workbench as wb
from tests.estimators.wiser import dense_wiser as dense
from tests.estimators.wiser.test_wiser import PROCEDURES, assert_same, simulated
from workbench.data import size_limits
from workbench.data.panel import offsets_from_counts
from workbench.estimators.wiser import estimator, layout, solve, tiled
from workbench.estimators.wiser.refit import WiserRefitter
from workbench.study.methods import wiser as methods

PATHS = ["folded", "wide", "folded and wide"]


@pytest.fixture(scope="module")
def panel():
    """Subjects of 90, 48 and 37 rows among many short ones."""
    whole = simulated(m=90, n_i=90)
    counts = np.random.default_rng(1).integers(2, 8, 90)
    counts[[5, 40, 41]] = 48, 90, 37
    kept = np.tile(np.arange(90), 90) < np.repeat(counts, 90)
    return wb.Panel(offsets=offsets_from_counts(counts), **{k: getattr(whole, k)[kept] for k in "yxzw"})


def take(path, monkeypatch, panel):
    if "folded" in path:
        monkeypatch.setattr(layout, "_MIN_FOLDED_ROWS", 30)
    if "wide" in path:
        monkeypatch.setattr(tiled, "_WIDE", 1)
    data = tiled.tile(panel, 1)
    assert (data.blocks[0].folded, data.is_wide) == ("folded" in path, "wide" in path)


@pytest.fixture(scope="module", params=PROCEDURES)
def twin(panel, request):
    return request.param, *dense.fit(panel, request.param)


@pytest.mark.parametrize("path", PATHS)
def test_each_path_equals_the_dense_twin(panel, path, twin, monkeypatch):
    take(path, monkeypatch, panel)
    rounds, estimate, covariance = twin
    fit = wb.wiser(panel, rounds=rounds)
    assert fit.converged
    assert np.abs((fit.estimate - estimate) / fit.se).max() < 5e-4
    assert np.abs((fit.covariance - covariance) / np.outer(fit.se, fit.se)).max() < 5e-4
    assert fit.loglik == (pytest.approx(dense.loglik(panel, estimate), abs=1e-6) if rounds is None else None)


@pytest.mark.parametrize("rounds", [None, 2])
@pytest.mark.parametrize("path", PATHS)
def test_each_path_keeps_weights_and_the_small_sample_correction(panel, path, rounds, monkeypatch):
    weighted = replace(panel, weights=np.random.default_rng(2).uniform(0.5, 3, panel.n_subjects))
    options = [{}, {"errors": "mancl_derouen", "df": "satterthwaite"}]
    usual = [wb.wiser(weighted, rounds=rounds, **given) for given in options]
    take(path, monkeypatch, panel)
    for fit, given in zip(usual, options, strict=True):
        other = wb.wiser(weighted, rounds=rounds, **given)
        assert_same(fit, other, 1e-8)
        assert fit.iterations == other.iterations


@pytest.mark.parametrize("path", PATHS)
def test_each_path_refits_under_other_weights(panel, path, monkeypatch):
    weights = np.random.default_rng(3).poisson(1.0, panel.n_subjects).astype(float)
    usual, _ = WiserRefitter(panel).refit(weights)
    take(path, monkeypatch, panel)
    np.testing.assert_allclose(WiserRefitter(panel).refit(weights)[0], usual, rtol=1e-7)


@pytest.mark.parametrize("counts", [[10**6] + [3] * 1000, [5000] * 17, [300, 1000, 257], 2 ** np.arange(20)])
def test_every_row_has_one_place_and_little_is_padded(counts):
    plans = layout.plan_blocks(offsets_from_counts(counts), 2**17)
    lengths = np.concatenate([plan.lengths for plan in plans])
    firsts = np.concatenate([plan.first_rows for plan in plans])[lengths > 0]
    np.testing.assert_array_equal(
        np.sort(firsts), offsets_from_counts(lengths[lengths > 0][firsts.argsort()])[:-1]
    )
    assert lengths.sum() == sum(counts) > 16 * (lengths.max(axis=1).sum() - layout._MIN_FOLDED_ROWS)


@pytest.mark.parametrize("typical", [True, False])
def test_a_pilot_fit_changes_only_the_start_and_is_dropped_if_it_lacks_a_level(typical, monkeypatch):
    panel = simulated(m=1500, n_i=10)
    if not typical:
        panel = replace(panel, w=np.c_[panel.w, panel.subject_index < 100], w_names=())
    usual = wb.wiser(panel)
    monkeypatch.setattr(tiled, "_BLOCK_ROWS", 1000)
    data = tiled.tile(panel, 1)
    start = solve.least_squares_start(data)
    assert (solve.pilot_start(data, start) is not start) == typical
    assert_same(usual, wb.wiser(panel))


@pytest.mark.parametrize("model", [wb.wiser, wb.location_scale])
def test_a_slow_design_shows_its_steps_and_one_past_the_limit_is_refused(panel, model, monkeypatch, capsys):
    model(panel)
    assert not capsys.readouterr().err
    monkeypatch.setattr(size_limits, "_SLOW_WORK", 0)
    model(panel)
    assert f"{model.__name__} [0 s]: step 2" in capsys.readouterr().err
    monkeypatch.setattr(size_limits, "_MAX_COLUMNS", 2)
    with pytest.raises(wb.InputError, match="columns, and the limit"):
        model(panel)


def test_the_methods_of_a_study_share_their_tiles_and_keep_their_answers(monkeypatch):
    panel, layouts = wb.simulate("normal_normal_lognormal", 1, m=100)[0], []
    alone = [wb.wiser(panel, rounds=rounds).estimate for rounds in (None, 2)]
    monkeypatch.setattr(methods, "_MIN_ROWS_TO_SHARE", 0)
    monkeypatch.setattr(estimator, "tile", lambda *given: layouts.append(1) or tiled.tile(*given))
    shared = cache(lambda function, **options: function(panel, seed=0, **options))
    together = [method(panel, shared=shared).estimate for method in (methods.wiser, methods.wiser_two_rounds)]
    np.testing.assert_array_equal(together, alone)
    assert len(layouts) == 1
