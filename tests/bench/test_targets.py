"""Targets, peers and scaling, on cases that report their own times."""

import numpy as np
import pandas as pd
import pytest

import workbench as wb
from workbench.bench.case import Cost, Measured, Memory, Peer, Scaling, Speedup, Work
from workbench.bench.r_peer import in_r
from workbench.bench.scaling import measure_scaling, save_scaling, scaling_report
from workbench.bench.targets import measure_targets
from workbench.study.r.session import missing_r


def taking(seconds, answer=1.0, per=1):
    return lambda: Work(lambda: answer, seconds=lambda _: seconds, per=per)


def peer(setup, requires=()):
    return Peer("other", setup, requires=requires, twin=taking(1), shared=lambda answer: answer)


def outcome(target, **options):
    return measure_targets([target], **options)[0]


@pytest.mark.parametrize(("judged", "verdict"), [("kernel", "met"), ("whole", "missed")])
def test_a_speedup_quotes_the_kernel_and_the_whole_call(judged, verdict):
    target = Speedup("a", peer(taking(20)), kernel=taking(1), whole=taking(4), at_least=10, judged=judged)
    assert outcome(target)[2:4] == (verdict, "20 × kernel, 5 × whole")


def test_a_peer_with_another_answer_is_not_quoted():
    other = peer(taking(20, answer=1.01))
    for target in (Speedup("a", other, kernel=taking(1)), Cost("a", taking(1), yardstick=other, at_most=1)):
        assert outcome(target)[2:4] == ("disagrees", "")


def test_what_cannot_run_says_why():
    absent = outcome(Speedup("a", peer(taking(1), ["no_such_package"]), kernel=taking(1)))
    assert absent.verdict == "skipped" and "no_such_package is not installed" in absent.readings
    slow = Measured("a", lambda: (1 / 0, ""), unit="", at_most=1, slow=True)
    assert (outcome(slow).verdict, outcome(slow, slow=True).verdict) == ("skipped", "error")


def test_a_cost_is_for_one_unit_of_work():
    target = Cost("a", taking(30, per=10), yardstick=taking(1), unit="sweeps", at_most=2)
    assert outcome(target)[1:4] == ("≤ 2 sweeps", "missed", "3 sweeps")


def test_memory_counts_the_panel_and_what_the_call_allocates():
    panel = wb.Panel(y=np.ones(10**5), x=np.ones((10**5, 1)), offsets=[0, 10**5])
    target = Memory("a", lambda: Work(lambda: np.ones(4 * 10**5), panel=panel), at_most=2.5)
    assert outcome(target)[2:4] == ("missed", "3 Panels")


@pytest.mark.skipif(bool(missing_r()), reason="R is not installed")
def test_a_call_in_r():
    frame = pd.DataFrame({"x": [0.0, 1, 2], "y": [1.0, 3, 5]})
    work = in_r(frame, "lm(model, data)", answer="coef(fit)", prepare="model <- y ~ x")
    result = work.call()
    work.close()
    assert work.answer(result) == pytest.approx([1, 2]) and work.seconds(result) > 0


def test_scaling_finds_the_exponents(tmp_path):
    curve = Scaling("toy", lambda m, n_i: taking(m * n_i**2)(), m=(10, 1000), n_i=(100, 10_000))
    points = measure_scaling([curve])
    rows = [line.split("|") for line in scaling_report(points).splitlines()[2:4]]
    assert [float(row[4]) for row in rows] == [1, 2]
    save_scaling(points, tmp_path)
    assert {file.suffix for file in tmp_path.glob("scaling.*")} == {".png", ".pdf", ".csv"}
