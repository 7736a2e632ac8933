"""R's fits are read by the names of their columns. Each is held against that package's own accessors."""

import numpy as np
import pytest

import workbench as wb
from tests.support import reference_data
from workbench.study.hypothesis import Hypothesis
from workbench.study.r.columns import LayoutError
from workbench.study.r.session import RError, missing_r
from workbench.study.records import ESTIMATE_COLUMNS, ReadingRules
from workbench.study.running.estimates import read_estimates

pytestmark = pytest.mark.skipif(bool(missing_r()), reason=str(missing_r()))
SCRIPT = "fit <- function(data, code) { d <- data; eval(parse(text = code)) }"
WALD = "c(coef(m)[['x']], sqrt(vcov(m)['x', 'x']))"
MIXED = "c(nlme::fixef(m)[['x']], sqrt(vcov(m)['x', 'x']))"


@pytest.fixture(scope="module")
def r(tmp_path_factory):
    path = tmp_path_factory.mktemp("r") / "anything.R"
    path.write_text(SCRIPT)
    method, sleep = wb.r_method(path), reference_data("sleepstudy.csv").query("Days in (0, 1, 2, 4)")[:32]
    data = sleep.set_axis(["y", "x", "id"], axis=1).assign(b=lambda d: (d.y > 260) * 1)
    data["arm"] = np.where(data["x"] > 1, "late", "early")

    def run(code, truth=("x",), **hypothesis):
        test, truth = Hypothesis(**hypothesis), dict.fromkeys(truth, 0.0)
        names, table = read_estimates(
            method(data, hypothesis=test, truth=truth, code=code), truth, ReadingRules(0.95, test)
        )
        return dict(zip(ESTIMATE_COLUMNS, table[names.index(next(iter(truth)))], strict=True))

    run.returned = lambda code: method(data, code=code)
    run.numbers = lambda code: method(data, code=f"list(v = as.numeric({{{code}}}), w = 0)")["v"]
    return run


@pytest.mark.parametrize(
    ("model", "own", "df"),
    [
        ("lm(y ~ x, d)", WALD, 30),
        ("aov(y ~ x, d)", WALD, 30),
        ("glm(b ~ x, binomial, d)", WALD, None),
        ("glm(b ~ x, quasipoisson, d)", WALD, 30),
        ("arima(d$y, c(1, 0, 0), xreg = d['x'])", WALD, None),
        ("MASS::rlm(y ~ x, d)", WALD, None),
        ("mgcv::gam(y ~ x, data = d)", WALD, 30),
        ("survival::coxph(survival::Surv(y, b) ~ x, d)", WALD, None),
        ("survival::coxph(survival::Surv(y, b) ~ x, d, cluster = id)", WALD, None),
        ("survival::survreg(survival::Surv(y, b) ~ x, d, robust = TRUE)", WALD, None),
        ("gee::gee(y ~ x, id, d)", "c(coef(m)[['x']], sqrt(m$robust.variance[2, 2]))", None),
        ("geepack::geeglm(y ~ x, id = id, data = d)", WALD, None),
        ("nlme::gls(y ~ x, d)", WALD, 30),
        ("nlme::lme(y ~ x, d, ~ 1 | id)", MIXED, 23),
        ("lme4::lmer(y ~ x + (1 | id), d)", MIXED, None),
        ("lmerTest::lmer(y ~ x + (1 | id), d)", MIXED, 23),
        ("glmmTMB::glmmTMB(y ~ x + (1 | id), d)", "c(m$fit$par[[2]], sqrt(vcov(m)$cond[2, 2]))", None),
    ],
)
def test_models(r, model, own, df):
    if "::" in model and (reason := missing_r(model.partition("::")[0])):
        pytest.skip(reason)
    row = r(f"m <<- {model}")
    assert [row["estimate"], row["se"]] == pytest.approx(r.numbers(own))
    assert row["df"] == pytest.approx(df or np.nan, nan_ok=True, rel=1e-5)


@pytest.mark.parametrize(
    "code",
    [
        "m",
        "summary(m)",
        "coef(summary(m))",
        "as.data.frame(coef(summary(m)))[4:1]",
        "list(x = coef(summary(m))['x', ])",
        "list(x = coef(summary(m))['x', , drop = FALSE])",
        "list(x = list(df = 30, se = s[[2]], estimate = coef(m)[[2]]))",
        "c(estimate = coef(m)[[2]], se = s[[2]], df = 30)",
        "data.frame(term = names(s), estimate = coef(m), std.error = s, df = 30, row.names = NULL)",
        "cbind(coef(m), confint(m), p = coef(summary(m))[, 4])",
    ],
)
def test_every_way_to_return_a_t_interval_and_test(r, code):
    row = r(f"m <<- lm(y ~ x, d); s <- sqrt(diag(vcov(m))); {code}")
    expected = r.numbers("c(coef(m)[2], confint(m)[2, ], coef(summary(m))[2, 4])")
    assert [row[name] for name in ("estimate", "lower", "upper", "p_value")] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("code", "name"),
    [
        ("emmeans::contrast(emmeans::emmeans(lm(y ~ arm, d), 'arm'), 'revpairwise')", "late - early"),
        ("broom::tidy(lm(y ~ arm, d))", "arm[T.late]"),
    ],
)
def test_contrasts_and_tidy_tables(r, code, name):
    if reason := missing_r(code.partition("::")[0]):
        pytest.skip(reason)
    assert r(code, [name]) == pytest.approx(r("lm(y ~ arm, d)", ["arm[T.late]"]))


def test_a_two_sample_test_and_a_factors_name(r):
    row, model = r("t.test(y ~ arm, d, var.equal = TRUE)"), r("lm(y ~ arm, d)", ["arm[T.late]"])
    assert [-row["estimate"], row["se"], -row["upper"], row["p_value"]] == pytest.approx(
        [model[name] for name in ("estimate", "se", "lower", "p_value")]
    )
    assert r("list(x = shapiro.test(d$y))")["p_value"] == r.numbers("shapiro.test(d$y)$p.value")


def test_tables_and_t_tests_follow_the_studys_hypothesis(r):
    expected = r.numbers("t.test(d$y, mu = 250, alternative = 'greater')$p.value")
    for code in ("t.test(d$y)", "x <- rep(1, 32); lm(d$y ~ 0 + x)"):
        assert r(code, null_value=250.0, alternative="greater")["p_value"] == pytest.approx(expected)
    with pytest.raises(LayoutError, match="not of the study's hypothesis"):
        r("binom.test(3, 10)", alternative="greater")
    with pytest.warns(UserWarning, match="not told"):
        r("list(x = c(p.value = 0.3))", alternative="greater")


@pytest.mark.parametrize(
    "code",
    [
        "cbind(foo = c(x = 1), bar = 2, baz = 3)",
        "cbind(estimate = c(x = 1), variance = 2)",
        "matrix(1:3, 1, dimnames = list('x', NULL))",
        "confint(lm(y ~ x, d), level = 0.9)",
        "cbind(estimate = c(x = 1), se = 2, lcl95 = -4, ucl95 = 6)",
        "list(x = c(est = 1, var = 2))",
        "list(x = t.test(d$y, conf.level = 0.9)$conf.int)",
        "density(d$y)",
    ],
)
def test_an_unknown_layout_is_an_error(r, code):
    with pytest.raises((LayoutError, RError), match="known layout|no table|study's level"):
        r(code)


@pytest.mark.parametrize("entry", ["c(c(z = 1), c(z = 2), -5, 7)", "c(1, se = 2, -5, `97.5 %` = 7)"])
def test_names_that_came_by_chance_change_nothing(r, entry):
    row = r(f"list(x = {entry})")
    assert [row[name] for name in ("estimate", "se", "lower", "upper")] == [1, 2, -5, 7]


def test_a_warning_reaches_python(r):
    with pytest.warns(UserWarning, match="NaNs produced"):
        assert r("sqrt(-1); mean(d$x)")["estimate"] == 1.75


@pytest.mark.parametrize("entry", ["t.test(d$y)$conf.int", "c(low = limits[1], high = limits[2])"])
def test_two_limits_are_not_an_estimate_and_its_se(r, entry):
    row = r(f"limits <- t.test(d$y)$conf.int; list(x = {entry})")
    assert [row["lower"], row["upper"]] == pytest.approx(r.numbers("c(t.test(d$y)$conf.int)"))
    assert np.isnan(row["se"])


@pytest.mark.parametrize(
    ("model", "stop_early"),
    [
        ("glm(b ~ x, binomial, d%s)", "maxit = 1"),
        ("MASS::rlm(y ~ x, d%s)", "maxit = 1"),
        ("MASS::polr(cut(y, 3) ~ x, d, Hess = TRUE%s)", "control = list(maxit = 1)"),
        ("nls(y ~ a * exp(k * x), d, list(a = 200, k = 0)%s)", "list(maxiter = 1, warnOnly = TRUE)"),
        (
            "geepack::geeglm(b ~ x, binomial, d, id = id, corstr = 'ar1'%s)",
            "control = geepack::geese.control(maxit = 1)",
        ),
        ("lme4::lmer(y ~ x + (1 | id), d%s)", "control = lme4::lmerControl(optCtrl = list(maxeval = 2))"),
    ],
)
@pytest.mark.filterwarnings("ignore")
def test_a_models_own_convergence_code_is_read(r, model, stop_early):
    if "::" in model and (reason := missing_r(model.partition("::")[0])):
        pytest.skip(reason)
    stopped = model % f", {stop_early}"
    assert "converged" not in r.returned(model % "")
    assert r.returned(stopped)["converged"] is False
    assert r.returned(f"list({stopped}, other = 1)")["converged"] is False
    assert r.returned(f"list({stopped}, converged = TRUE)")["converged"] is True


@pytest.mark.parametrize(
    "code",
    ["lm(y ~ x, tie)", "glm(y ~ x, data = tie)", "nlme::gls(y ~ x, tie)", "coef(summary(lm(y ~ x, tie)))"],
)
def test_an_estimate_of_zero_keeps_its_degrees_of_freedom(r, code):
    row = r(f"tie <- data.frame(x = rep(0:1, each = 3), y = c(1:3, 3:1)); {code}")
    assert [row["df"], row["upper"]] == pytest.approx([4, 2.266958])


def test_degrees_of_freedom_that_cannot_be_found_are_warned_of(r):
    with pytest.warns(UserWarning, match="degrees of freedom cannot be found"):
        r("coef(summary(lm(y ~ 0 + x, data.frame(x = 1, y = -1:1))))")


@pytest.mark.parametrize("code", ["mice::pool(fits)", "fits", "summary(mice::pool(fits))"])
def test_imputations_are_pooled(r, code):
    if reason := missing_r("mice"):
        pytest.skip(reason)
    impute = "d$y[1:4] <- NA; imp <- mice::mice(d[1:2], 3, 'norm', maxit = 1, printFlag = FALSE)"
    row = r(f"{impute}; fits <<- with(imp, lm(y ~ x)); {code}")
    right = r.numbers("with(mice::pool(fits)$pooled[2, ], c(estimate, sqrt(t), df))")
    assert [row["estimate"], row["se"], row["df"]] == pytest.approx(right)
