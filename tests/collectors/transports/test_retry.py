"""These tests run the reconnect loop on a made-up clock."""

import asyncio
from types import SimpleNamespace

import pytest

from oddwatch_collectors.transports import retry


@pytest.fixture
def delays_between(monkeypatch):
    """Return a function that runs attempts of the given lengths, and returns the delays between them without jitter."""
    clock = SimpleNamespace(now=0.0)
    delays = []

    async def sleep(seconds):
        delays.append(seconds)
        clock.now += seconds

    async def run(lengths, restart, options):
        async for attempt in retry.ReconnectLoop(**options):
            if attempt.number == len(lengths):
                return delays
            clock.now += lengths[attempt.number]
            if restart:
                attempt.restart_clock()
        return None

    monkeypatch.setattr(retry, "asyncio", SimpleNamespace(sleep=sleep))
    monkeypatch.setattr(retry, "time", SimpleNamespace(monotonic=lambda: clock.now))
    monkeypatch.setattr(retry, "random", SimpleNamespace(uniform=max))
    return lambda lengths, restart=False, **options: asyncio.run(run(lengths, restart, options))


def test_delays_double_up_to_the_longest(delays_between):
    assert delays_between([0] * 9) == [0.25, 0.5, 1, 2, 4, 8, 16, 30, 30]


def test_delays_start_again_after_a_steady_connection(delays_between):
    assert delays_between([0, 9, 11, 0]) == [0.25, 0.5, 0.25, 0.5]


@pytest.mark.parametrize("options", [{"steady_s": None}, {"restart": True}])
def test_a_long_failure_need_not_count_as_steady(delays_between, options):
    assert delays_between([0, 60, 60], first_s=1, **options) == [1, 2, 4]
