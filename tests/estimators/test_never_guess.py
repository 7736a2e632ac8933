"""Every declared model gives the same answer however its table is laid out, and names what it cannot find.

The models come from `models()` and their options from their signatures, so new ones are tried unasked.
"""

import inspect
import random
from functools import cache

import numpy as np
import pandas as pd
import pytest

import workbench as wb
from tests.estimators.test_contract import CALLS
from tests.support import misspelt, text_options
from workbench.estimators.models import models

# A model with no example call gets those of these that it takes.
PLAIN_CALL = {"subject": "id", "time": "t", "arm": "arm", "reference": "placebo"}
NEW_FILES = {"save_site"}  # the options that name a file to write
ID_TYPES = {
    "text": lambda ids: ids.map("s{:03}".format),
    "float": lambda ids: ids + 0.5,
    "category": lambda ids: pd.Categorical(ids, categories=range(50)),
    "nullable": lambda ids: (ids + 10**15).astype("Int64"),
}

each_model = pytest.mark.parametrize("name", models())


def table():
    rng = np.random.default_rng(5)
    ids = np.arange(40).repeat(4)
    t = np.tile(np.arange(4), 40)
    level = rng.normal(size=40)[ids]
    data = pd.DataFrame({"id": ids, "t": t, "arm": np.where(ids % 2, "drug", "placebo")})
    data["y"] = 2 * level + 0.5 * t + rng.normal(size=160) * rng.lognormal(0, 0.5, 40)[ids]
    data["count"] = rng.poisson(np.exp(0.5 * level + 0.2 * t))
    data.loc[(t == 3) & (ids % 5 == 0), ["y", "count"]] = np.nan
    return data


def call_of(name):
    if name in CALLS:
        formula, options = CALLS[name]
        return formula.format("arm + t"), options | ({"subset_size": 30} if "subset_size" in options else {})
    parameters = inspect.signature(getattr(wb, name)).parameters
    return "y ~ arm * factor(t)", {key: value for key, value in PLAIN_CALL.items() if key in parameters}


def fit_to(data, name, **changes):
    formula, options = call_of(name)
    return getattr(wb, name)(changes.pop("formula", formula), data, **(options | changes))


@cache
def plain_fit(name):
    return fit_to(table(), name)


def assert_same_answer(fit, expected):
    assert list(fit.params.index) == list(expected.params.index)
    # Latent groups are numbered as they first appear.
    arrange = np.sort if hasattr(fit, "n_groups") else np.asarray
    assert arrange(fit.estimate) == pytest.approx(arrange(expected.estimate), rel=1e-4, abs=1e-6)
    assert arrange(fit.se) == pytest.approx(arrange(expected.se), rel=1e-3, nan_ok=True)


@each_model
def test_the_order_and_the_labels_of_the_rows_do_not_matter(name):
    shuffled = table().sample(frac=1, random_state=2)
    relabelled = shuffled.set_axis(np.arange(160) // 2)  # repeated, as after `concat`
    assert_same_answer(fit_to(relabelled, name), plain_fit(name))


@each_model
@pytest.mark.parametrize("id_type", ID_TYPES)
def test_the_type_of_the_ids_does_not_matter(name, id_type):
    data = table()
    data["id"] = ID_TYPES[id_type](data["id"])
    assert_same_answer(fit_to(data, name), plain_fit(name))


@each_model
def test_a_misspelt_column_is_named(name):
    formula, _ = call_of(name)
    wrong = misspelt("arm", random.Random(name))
    with pytest.raises(wb.InputError, match=wrong):
        fit_to(table(), name, formula=formula.replace("arm", wrong))


@each_model
def test_an_option_that_names_nothing_is_refused(name):
    passed_over = []
    for option in sorted(set(text_options(getattr(wb, name))) - NEW_FILES):
        try:
            fit_to(table(), name, **{option: "nonsense"})
            passed_over.append(option)
        except wb.InputError as error:
            assert "nonsense" in str(error) or option in str(error)
    assert not passed_over
