"""A change shows in a result's digests wherever it is, and rounding does not."""

import datetime
import logging
from decimal import Decimal
from enum import Enum

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from scipy import sparse

from workbench.bench.case import Work
from workbench.bench.digests import changed_columns, column_digests
from workbench.bench.worker import read_answer

Choice = Enum("Choice", "A B")


class Model:
    def __init__(self, **attributes):
        vars(self).update(attributes, logger=logging.getLogger(), itself=self)


class Slotted:
    __slots__ = ("slope",)

    def __init__(self, slope):
        self.slope = slope


RESULTS = {
    "object in a dict": lambda k: {"n": 3, "fit": Model(slope=k)},
    "object in an object": lambda k: Model(params=[1.0], inner=Slotted(k)),
    "many objects": lambda k: [Slotted(k)] * 100,
    "small number": lambda k: {"n": 1e9, "loglik": 2e9, "p": k * 1e-3},
    "truth value": lambda k: {"n": 1e9, "loglik": 2e9, "converged": k == 1},
    "small matrix": lambda k: np.array([[1e9, 1e9, k * 1e-3]] * 3),
    "no columns": lambda k: (k, np.empty((5, 0)), pd.DataFrame(), []),
    "np.matrix": lambda k: np.full((40, 3), k).view(np.matrix),
    "records": lambda k: [{"id": i, "arm": "ab"[k - 1]} for i in range(100)],
    "rows": lambda k: [(1e9, 1e9, k * 1e-3)] * 100,
    "structured": lambda k: np.array([(k, 2.0)], dtype="i4,f8"),
    "row labels": lambda k: pd.Series([1.0, 2.0], index=["ab"[k - 1], "c"]),
    "two levels": lambda k: pd.DataFrame({"a": [k], "b": ["x"], "y": [1.0]}).set_index(["a", "b"]),
    "key": lambda k: {"ab"[k - 1]: 1.0},
    "missing": lambda k: pd.DataFrame({"event": pd.array([True, [None, False][k - 1]], dtype="boolean")}),
    "infinite": lambda k: np.inf * (-1) ** k,
    "mixed column": lambda k: pd.DataFrame({"value": ["a", k / 2]}),
    "column of lists": lambda k: pd.DataFrame({"value": [[k], [2, 3]]}),
    "set": lambda k: {k, "a"},
    "enum": Choice,
    "decimal": Decimal,
    "complex": lambda k: k * 1j,
    "date": lambda k: datetime.date(2020, 1, k),
    "bytes": bytes,
    "sparse": lambda k: sparse.csr_array(k * np.eye(3)),
    "arrow": lambda k: pa.table({"a": [k]}),
}


@pytest.mark.parametrize("result", RESULTS.values(), ids=RESULTS)
def test_a_change_shows(result):
    before = column_digests(result(1))
    assert changed_columns(column_digests(result(2)), before, 1e-6)
    assert not changed_columns(column_digests(result(1)), before, 1e-6)


def test_rounding_does_not_show():
    before = column_digests({"n": 3, "slope": 0.1, "gradient": 1e-15})
    now = column_digests({"n": 3.0, "slope": 0.1 + 1e-12, "gradient": -1e-14})
    assert not changed_columns(now, before, 1e-6)


@pytest.mark.parametrize("kind", ["records", "small matrix", "object in a dict", "enum"])
def test_answer_may_pick_any_part_of_a_result(kind):
    work = Work(dict, answer=lambda result: result["wanted"])
    first, same, changed = (
        read_answer(work, {"wanted": RESULTS[kind](k), "seconds": seconds})
        for k, seconds in [(1, 0.1), (1, 0.2), (2, 0.1)]
    )
    assert first == same and changed_columns(changed[1], first[1], 1e-6)
