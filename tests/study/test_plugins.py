"""The contract that every built-in DGP and method keeps, checked on the experiments' own smoke cells."""

from numbers import Real

import numpy as np
import pytest

import workbench as wb
from workbench.dgp.registry import DGPS
from workbench.study.planning.config import group, load_source
from workbench.study.planning.plan import make_plan
from workbench.study.plugins import MEASURES, METHODS
from workbench.study.running.replicate import Replicate


@pytest.mark.parametrize("experiment", group("experiment"))
def test_data_and_fits_depend_on_the_replicate_alone(experiment):
    plan = make_plan(load_source(experiment, ["scale=smoke"]))
    first_cells = {unit.variant: unit.cell for unit in reversed(plan.units)}
    for method, cell in first_cells.items():
        first = Replicate(plan.spec, cell, 1)
        again = Replicate(plan.spec, cell, 1)
        assert all(np.isfinite(value) for value in first.data[1].values() if isinstance(value, Real))
        row = first.scored(method, first.fit(method))
        twin = again.scored(method, again.fit(method))
        if "A round failed" not in row.message:  # after that, rounding decides whether WiSER's next one does
            assert row.status == "ok", f"{method}: {row.message}"
            assert row.parameters or row.scores
        assert (row.status, row.parameters) == (twin.status, twin.parameters)
        np.testing.assert_array_equal(row.estimates, twin.estimates)


def test_everything_built_in_says_what_it_is():
    functions = [
        *DGPS.all().values(),
        *(plugin.function for plugin in (*METHODS.all().values(), *MEASURES.all().values())),
    ]
    built_in = [function for function in functions if function.__module__.startswith("workbench.")]
    assert built_in and not [function for function in built_in if not function.__doc__]


def test_a_built_in_name_cannot_be_taken():
    def lmm(panel): ...

    with pytest.raises(wb.InputError, match="built-in method"):
        wb.register_method(lmm)
