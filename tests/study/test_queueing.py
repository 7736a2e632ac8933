"""What is taken off a fit's time for a helper process, such as R."""

from types import SimpleNamespace

import pytest

from workbench.study import queueing


@pytest.mark.parametrize(("own_queued", "taken_off"), [(0, 6), (5, 2), (8, 0)])
def test_a_helpers_wait_is_taken_off_but_not_its_work(monkeypatch, own_queued, taken_off):
    """An exchange of 10 seconds, in which the helper runs for 3 and is queued for 6."""

    def rising_to(seconds):
        return iter([0, seconds]).__next__

    monkeypatch.setattr(queueing, "_helpers", SimpleNamespace(seconds=0.0))
    monkeypatch.setattr(queueing, "time", SimpleNamespace(perf_counter=rising_to(10)))
    monkeypatch.setattr(queueing, "CoreTimes", lambda: SimpleNamespace(queued=rising_to(own_queued)))
    with queueing.waiting_for(SimpleNamespace(running=rising_to(3), queued=rising_to(6))):
        pass
    assert queueing.seconds_helpers_queued() == taken_off
