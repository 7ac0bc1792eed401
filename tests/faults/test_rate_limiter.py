from types import SimpleNamespace

import pytest

from voltroom.protocols.mqtt import rate_limiter


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now_s=0.0, monotonic=lambda: clock.now_s)
    monkeypatch.setattr(rate_limiter, "time", clock)
    return clock


@pytest.mark.parametrize("junk", [b"{}", b'{"step": 0}', b'{"step": 999}'])
def test_a_flood_is_counted_and_the_controller_gets_through_at_every_step(junk, clock):
    limiter, admitted, events = rate_limiter.RateLimiter("setpoints", "dropped", "flood"), 0, []
    for step in range(1, 21):
        clock.now_s += 1
        limiter.next_step(step)
        admitted += sum(limiter.admits(junk) for _ in range(3000 if step <= 10 else 0))
        assert limiter.admits(b'{"step": %d}' % step)
        events += limiter.take_events()
    assert admitted == pytest.approx(5000 + 9 * 200, rel=0.01)
    assert [each.details for each in events] == [
        {"active": True},
        {"active": False, "count": 30_000 - admitted},
    ]


def test_a_controller_for_each_of_10_000_plants_is_no_flood(clock):
    limiter = rate_limiter.RateLimiter("setpoints", "dropped", "flood")
    for step in range(3):
        limiter.next_step(step, plants=10_000)
        assert all(limiter.admits(b"x" * 300) for _ in range(10_000))
