import math
import subprocess
import sys

import numpy as np
import pandas as pd
import psutil
import pytest

import workbench as wb
from tests.studies import is_alive, wait_for
from workbench.study.r.session import RError, RSession, missing_r

pytestmark = pytest.mark.skipif(bool(missing_r()), reason=str(missing_r()))


@pytest.fixture(scope="module")
def r():
    with RSession() as session:
        yield session


@pytest.mark.parametrize(
    "value",
    [None, True, 0.1 + 0.2, -math.inf, 2**40, 'a "b"\\\n é 𝛽', "x" * 20_000, [1, 2], [[1, 2, 3], [4, 5, 6]]]
    + [{"a": {"é": 1e-300}, "b": ["", "c"], "none": None}],
    ids=lambda value: repr(value)[:12],
)
def test_a_value_comes_back_exactly(r, value):
    assert r.run("value", value=value) == value


def test_a_data_frame_arrives_with_its_types_and_stays(r):
    data = pd.DataFrame({"id": ["007", "7", None], "n i": [1, 2, 3], "y": [0.5, np.nan, 2], "ok": True})
    r.run("NULL", data=data)
    classes = {"id": "factor", "n i": "integer", "y": "numeric", "ok": "logical"}
    assert r.run("sapply(data, class)") == classes
    assert r.run("data$id") == ["007", "7", None]
    assert r.run("nrow(na.omit(data))") == 1


def test_printing_and_errors_leave_the_session_working(r, capsys):
    assert r.run("cat('no newline'); 1") == 1
    assert capsys.readouterr() == ("", "no newline")
    for code, message in [("stop('bad news')", "bad news"), ("1 +", "unexpected"), ("mean", "function")]:
        with pytest.raises(RError, match=message):
            r.run(code)
    assert r.run("sink(tempfile()); rm(list = ls()); 2") == 2


def test_r_that_quits_is_an_error():
    session = RSession()
    with pytest.raises(RError, match="quit or crashed"):
        session.run("quit()")
    assert not session.alive


def test_a_missing_package_is_named():
    with pytest.raises(wb.InputError, match="R package notapackage is not installed"):
        RSession("notapackage")


def test_busy_r_ends_when_its_parent_is_killed():
    code = "from workbench.study.r.session import *; RSession().run('message(Sys.getpid()); Sys.sleep(90)')"
    with subprocess.Popen([sys.executable, "-c", code], stderr=subprocess.PIPE) as parent:
        busy = psutil.Process(int(parent.stderr.readline()))
        parent.kill()
        parent.communicate(timeout=30)  # R shares this pipe, so it closes only as R exits
    wait_for(lambda: not is_alive(busy))


@pytest.mark.skipif(bool(missing_r()), reason=str(missing_r()))
def test_dates_and_durations_arrive_as_amounts():
    days = pd.Series(pd.to_datetime(["1970-01-03", None]))
    columns = {
        ("Date", 2): [days, days.dt.date, days.astype("date32[pyarrow]"), days.dt.to_period("D")],
        ("POSIXct", 169_200): [days - pd.Timedelta(hours=1), days.dt.tz_localize("Etc/GMT-1")],
        ("difftime", 1.5): [days - pd.Timestamp("1970-01-01 12:00")],
        ("numeric", 0.5): [pd.Series([0.5, None], dtype=object)],
        ("factor", 1): [pd.Series([2**53 + 1, None], dtype="Int64")],
    }
    with RSession() as r:
        for (kind, first), alike in columns.items():
            for column in alike:
                code = "list(class(d$x)[1], as.numeric(d$x)[1], is.na(d$x)[2])"
                assert r.run(code, d=pd.DataFrame({"x": column})) == [kind, first, True]
