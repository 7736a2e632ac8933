"""Built-in methods on a DGP that returns a table."""

import inspect

import pytest

import workbench as wb
from workbench.estimators.models import models
from workbench.study.plugins import METHODS

TABLE = wb.example("sleepstudy").rename(columns={"Subject": "id"})
MIXED = "Reaction ~ Days + (1 | id)"


@pytest.mark.parametrize("name", models())
def test_every_model_is_a_method_with_a_formula_and_its_keywords(name):
    keywords = set(inspect.signature(getattr(wb, name)).parameters) - {"data", "jobs", "progress"}
    keywords -= {"save_site", "table", *inspect.signature(wb.read_table).parameters}
    assert keywords <= set(inspect.signature(METHODS[name].function).parameters)


@pytest.mark.parametrize(
    ("name", "formula", "options"),
    [
        ("lmm", MIXED, {"reml": True}),
        ("wiser", MIXED, {"variance": "~ Days", "rounds": 2}),
        ("gee", "Reaction ~ Days", {"subject": "id", "time": "Days", "correlation": "ar1"}),
        ("ngme", MIXED, {"time": "Days", "process": "exponential"}),
        ("bootstrap", MIXED, {"resamples": 20, "seed": 4}),
    ],
)
def test_a_method_gives_its_estimators_fit(name, formula, options):
    fit = METHODS[name].function(TABLE, formula=formula, **options)
    assert fit.table().equals(getattr(wb, name)(formula, TABLE, **options).table())


def test_the_subject_is_the_column_id_unless_another_is_named():
    assert METHODS["gee"].function(TABLE, formula="Reaction ~ Days").n_subjects == 18


def test_a_formula_also_picks_from_the_columns_of_a_panel():
    fit = METHODS["lmm"].function(wb.make_panel(MIXED, TABLE), formula="y ~ 1 + (1 | id)")
    assert fit.coef() == pytest.approx([TABLE["Reaction"].mean()])


@pytest.mark.parametrize("name", ["lmm", "gee"])
def test_a_table_without_a_formula_is_refused(name):
    with pytest.raises(wb.InputError, match="needs a formula"):
        METHODS[name].function(TABLE)
