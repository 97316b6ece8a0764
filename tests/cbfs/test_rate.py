import pytest

from cbfs.errors import InvalidError
from cbfs.rate import RateLimiter


def test_a_peer_gets_its_burst_and_then_its_rate():
    limiter = RateLimiter(per_second=2, burst=3)
    assert [limiter.allow("a", 0) for _ in range(4)] == [True, True, True, False]
    assert limiter.allow("b", 0)
    assert limiter.seconds_until_allowed("a", 0) == 0.5
    assert [limiter.allow("a", 0.5) for _ in range(2)] == [True, False]
    assert [limiter.allow("a", 1000) for _ in range(4)] == [True, True, True, False]


def test_a_refusal_costs_nothing_and_a_clock_may_step_back():
    limiter = RateLimiter(per_second=1, burst=10)
    assert limiter.allow("a", 100, cost=6)
    assert not limiter.allow("a", 100, cost=6)
    assert limiter.allow("a", 50, cost=4)
    assert limiter.allow("a", 51)


def test_the_table_is_bounded_and_keeps_a_peer_that_goes_on_asking():
    limiter = RateLimiter(per_second=1, burst=1, max_peers=4)
    assert limiter.allow("greedy", 0)
    for stranger in range(100):
        assert limiter.allow(stranger, 0)
        assert not limiter.allow("greedy", 0)
    assert len(limiter) == 4


def test_a_rate_of_zero_is_refused():
    with pytest.raises(InvalidError):
        RateLimiter(per_second=0, burst=1)
