"""The figures hold the fit's own numbers."""

import io

import numpy as np
import pytest

import workbench as wb


@pytest.fixture(scope="module")
def panel():
    return wb.simulate("nig_process", m=40, n_i=[1, 25], noise_nu=0.2, effects_variance=[1, 0, 0.2])[0]


@pytest.fixture(scope="module")
def exact(panel):
    return wb.ngme(panel, process="matern")


def test_a_subjects_figure_shows_its_nowcasts_and_its_probability(exact, panel):
    figure = exact.plot_subject(7, slope_below=-0.5)
    rows = exact.predict(kind="nowcasting", slope_below=-0.5).query("subject == 7")
    drawn = [line.get_ydata() for axes in figure.axes for line in axes.lines]
    assert np.array(drawn) == pytest.approx(rows[["observed", "estimate", "probability"]].to_numpy().T)
    assert len(exact.plot_subject(panel.subjects[panel.counts.argmin()]).axes) == 1
    with pytest.raises(wb.InputError, match="No subject is among the fitted subjects.*41"):
        exact.plot_subject(41)


def test_the_qq_figure_crosses_the_quantiles_that_leave_the_envelope(exact):
    panels = {axes.get_title(): axes for axes in exact.plot_qq(19).axes}
    assert len(panels) == 4 and "Normal random effect: t" in panels
    rows = exact.qq(19).query("component == 'noise' and (observed < lower or observed > upper)")
    assert len(rows) > 10
    assert np.asarray(panels["Normal noise"].lines[-1].get_ydata()) == pytest.approx(
        rows["observed"].to_numpy()
    )


def test_traces_show_the_search_and_each_chain(exact, panel):
    fit = wb.ngme(panel, noise_law="nig", chains=3, jobs=1)
    panels = {axes.get_title(): axes for axes in fit.plot_traces().axes}
    assert list(panels) == [term.key for term in fit.terms]
    drawn = np.concatenate([line.get_ydata() for line in panels["noise.nu"].lines])
    assert len(panels["noise.nu"].lines) == 4 and sorted(drawn) == sorted(fit.trace["noise.nu"])
    with pytest.raises(wb.InputError, match="no traces"):
        exact.plot_traces()


@pytest.mark.parametrize("options", [{"time": "t", "process": "exponential"}, {}])
def test_the_fits_own_picture_shows_three_subjects(panel, options):
    fit = wb.ngme("y ~ t + (1 | id)", panel.to_frame().sample(frac=1, random_state=1), **options)
    figure = fit.plot()
    figure.savefig(io.BytesIO(), dpi=30)
    subjects = [axes for axes in figure.axes if axes.get_title().startswith("Subject")]
    assert len(subjects) == 3
    for axes in subjects:
        time, mean = axes.lines[2].get_xydata().T
        assert (np.diff(time) >= 0).all()
        assert mean == pytest.approx(fit.coef() @ [np.ones_like(time), time]) if options else time[0] == 1
