import pickle
from importlib.util import find_spec

import pytest
from numpy.testing import assert_allclose

import workbench as wb
from tests.support import reference_data
from workbench.study import plugins
from workbench.study.r.session import RError, missing_r

SMALL = {"dgp": "normal_normal_lognormal", "m": 40, "n_i": 8}


def needs(*packages):
    return pytest.mark.skipif(bool(missing_r(*packages)), reason=str(missing_r(*packages)))


def method_of(folder, text):
    (folder / "mine.R").write_text(text, encoding="utf-8")
    return wb.r_method(folder / "mine.R")


def run(folder, methods, **more):
    study = {"sweep": SMALL, "methods": methods, "measures": ["bias"], "plots": []}
    return wb.run_study({**study, **more}, replicates=3, jobs=1, out=str(folder / "out"))


@pytest.fixture(scope="module")
def pigs():
    return wb.make_panel("Weight ~ Time + Cu + (1 + Time | Pig)", reference_data("dietox.csv"), time="Time")


def assert_agrees(answer, fit, tolerance):
    for term, estimate, se in zip(fit.terms, fit.estimate, fit.se, strict=True):
        if term.component == "mean":
            assert_allclose(answer[term.key], [estimate, se], atol=tolerance * se)
        elif term.component != "correlation":
            assert answer[term.key] == pytest.approx(estimate, abs=tolerance * se)
    assert answer["converged"] is True


@needs("lme4")
def test_lme4_agrees_with_lmm(pigs):
    assert_agrees(plugins.METHODS["lme4"].function(pigs, reml=True), wb.lmm(pigs, reml=True), 5e-3)


@needs("geepack")
@pytest.mark.parametrize("correlation", ["exchangeable", "ar1"])
def test_geepack_agrees_with_gee(correlation):
    panel = wb.make_panel("resp ~ age + smoke", reference_data("ohio.csv"), subject="id", time="age")
    answer = plugins.METHODS["geepack"].function(panel, correlation=correlation)
    assert_agrees(answer, wb.gee(panel, family="binomial", correlation=correlation), 5e-3)


@needs("geepack")
@pytest.mark.parametrize("times", [[0, 1, 2, 8], [0, 0.7, 2.3, 9]])
def test_geepack_takes_uneven_gaps_by_their_length_as_gee_does(times):
    children = wb.example("orthodont")
    children["t"] = children["age"].map(dict(zip([8, 10, 12, 14], times, strict=True)))
    panel = wb.make_panel("distance ~ age * Sex", children, subject="Subject", time="t")
    fit = wb.gee(panel, correlation="ar1")
    assert_agrees(plugins.METHODS["geepack"].function(panel, correlation="ar1"), fit, 1e-3)
    assert "not equally spaced" in " ".join(fit.notes)
    by_rank = wb.gee("distance ~ age * Sex", children, subject="Subject", time="age", correlation="ar1")
    assert "equally spaced" not in " ".join(by_rank.notes)


@pytest.mark.skipif(not find_spec("statsmodels"), reason="statsmodels is not installed")
def test_statsmodels_agrees_with_lmm():
    panel = wb.make_panel("Reaction ~ Days + (1 + Days | Subject)", reference_data("sleepstudy.csv"))
    assert_agrees(plugins.METHODS["statsmodels"].function(panel), wb.lmm(panel), 5e-3)


@needs()
@pytest.mark.filterwarnings("ignore:careful")
def test_every_form_of_answer(tmp_path, pigs):
    method = method_of(
        tmp_path,
        """# Least squares, é.
        fit <- function(data, mean_formula, level, form) switch(form,
          model = lm(mean_formula, data),
          vector = coef(lm(mean_formula, data)),
          list = { warning("careful"); list(a = c(x = 1, y = 2), b = level, converged = FALSE) },
          unnamed = 1:3,
          quit = quit())""",
    )
    assert (method.__name__, method.__doc__) == ("mine", "Least squares, é.")
    table, vector = method(pigs, form="model"), method(pigs, form="vector")
    assert list(table) == [*pigs.x_names, "notes"]
    assert all(len(table[name]) == 2 and table[name][0] == vector[name] for name in pigs.x_names)
    with pytest.raises(RError, match="named values"):
        method(pigs, form="unnamed")
    with pytest.raises(RError, match="quit"):
        method(pigs, form="quit")
    (tmp_path / "mine.R").unlink()
    for each in (method, pickle.loads(pickle.dumps(method))):
        assert each(pigs, form="list", level=0.9) == {
            "a": [1, 2],
            "b": 0.9,
            "converged": False,
            "notes": ["careful"],
        }


@needs()
def test_a_study_keeps_r_alive_seeds_it_and_recomputes_an_edited_script_alone(tmp_path):
    (tmp_path / "study.py").write_text(
        "import workbench as wb\nwb.r_method('mine.R')\nwb.r_method('other.R')"
    )
    (tmp_path / "study.yaml").write_text(
        f"code: [study.py]\nsweep: {SMALL}\nmethods: [mine, other]\nplots: []"
    )
    script = f"""fit <- function(data) {{
        file.create(file.path("{tmp_path.as_posix()}", paste0(Sys.getpid(), ".pid")))
        c(x2 = mean(data$y), draw = runif(1))
    }}"""
    runs, processes = [], []
    for edit in ("", " * 2"):
        (tmp_path / "other.R").write_text(script)
        (tmp_path / "mine.R").write_text(script.replace("$y)", "$y)" + edit))
        results = wb.run_study(tmp_path, replicates=3, jobs=1, out=str(tmp_path / "out"))
        runs.append(
            results.estimates.pivot(index=["method", "replicate"], columns="parameter", values="estimate")
        )
        runs[-1]["seconds"] = results.fits.set_index(["method", "replicate"])["seconds"]
        processes.append(len(list(tmp_path.glob("*.pid"))))
    before, after = runs
    assert processes[0] == 2 and before["draw"].nunique() == 6
    assert after.loc["other"].equals(before.loc["other"])
    assert (after.loc["mine", "x2"] == 2 * before.loc["mine", "x2"]).all()
    assert (after["draw"] == before["draw"]).all()


@needs()
def test_a_script_that_fails_or_lacks_a_package_does_not_stop_the_study(tmp_path):
    (tmp_path / "absent.R").write_text("# library(commented)\nlibrary(notapackage)\nfit <- function(data) 1")
    results = run(tmp_path, [method_of(tmp_path, "x <- 1"), wb.r_method(tmp_path / "absent.R"), "lmm"])
    fits = results.fits.groupby("method")
    assert fits["status"].agg(set).to_dict() == {"mine": {"error"}, "lmm": {"ok"}}
    assert "function called fit" in fits["message"].first()["mine"]
    assert "R package notapackage is not installed" in str(results.provenance["skipped"])


def test_without_r_the_peers_are_skipped_with_the_reason(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setattr(plugins, "missing", plugins.missing.__wrapped__)
    results = run(tmp_path, ["lme4", "geepack", "lmm"])
    assert set(results.summary["method"]) == {"lmm"}
    assert "R is not installed" in results.provenance["skipped"]["geepack"]


def test_a_missing_script_or_a_taken_name_is_refused(tmp_path):
    with pytest.raises(wb.InputError, match="nowhere.R"):
        wb.r_method("nowhere.R")
    (tmp_path / "lme4.R").write_text("fit <- function(data) 1")
    with pytest.raises(wb.InputError, match="built-in"):
        wb.r_method(tmp_path / "lme4.R")


@needs("lme4")
def test_lme4_takes_a_formula_for_a_table():
    formula, table = "Weight ~ Time * Cu + (1 + Time || Pig)", reference_data("dietox.csv")
    assert_agrees(plugins.METHODS["lme4"].function(table, formula=formula), wb.lmm(formula, table), 5e-3)


@needs("lme4")
@pytest.mark.parametrize(
    "mean", ["I(Time ** 2) + I(Time > 3)", "np.log(Time)", "factor(Evit) + poly(Time, 2)"]
)
def test_lme4_names_terms_as_lmm_does(mean):
    formula = f"Weight ~ {mean} + (1 | Pig)"
    table = reference_data("dietox.csv")
    assert_agrees(plugins.METHODS["lme4"].function(table, formula=formula), wb.lmm(formula, table), 5e-3)


@needs("lme4")
def test_lme4_takes_any_formula_of_its_own():
    table = reference_data("dietox.csv").rename(columns={"Weight": "weight"})
    answer = plugins.METHODS["lme4"].function(
        table, formula="weight ~ rank(Time) + (1 | Cu/Pig) + (1 | Time)"
    )
    variances = {f"random.var(Intercept|{factor})" for factor in ("Cu", "Pig:Cu", "Time")}
    assert {"rank(Time)", *variances} <= set(answer)


@needs("lme4")
def test_lme4_names_several_grouping_factors_as_lmm_does():
    formula = "Weight ~ Time + (1 + I(Time > 6) | Pig) + (1 | Time)"
    table = reference_data("dietox.csv")
    assert_agrees(plugins.METHODS["lme4"].function(table, formula=formula), wb.lmm(formula, table), 2e-2)
