import asyncio

import pytest

from authz.outbound.single_flight import SingleFlight

pytestmark = pytest.mark.anyio


class Source:
    """Each call answers with its number, once it is let go."""

    def __init__(self):
        self.calls, self.finished, self.gate = 0, 0, asyncio.Event()

    async def __call__(self):
        self.calls += 1
        number = self.calls
        await self.gate.wait()
        self.finished += 1
        return number


async def begun(work):
    task = asyncio.ensure_future(work)
    for _ in range(3):
        await asyncio.sleep(0)
    return task


def caching(weigh=lambda key, answer: 1):
    return SingleFlight(ttl=60, max_size=10, weigh=weigh)


async def test_callers_share_a_call_and_its_answer_is_cached():
    flights, source = caching(), Source()
    callers = [await begun(flights.run("a", source)) for _ in range(3)]
    source.gate.set()
    assert await asyncio.gather(*callers) == [1, 1, 1]
    assert (flights.cached("a").answer, flights.cached("b"), len(flights)) == (1, None, 0)


async def test_latecomers_who_take_no_older_answer_share_the_next_call():
    flights, source = SingleFlight(), Source()
    callers = [await begun(flights.run("a", source, lambda _: False)) for _ in range(3)]
    source.gate.set()
    assert (await asyncio.gather(*callers), flights.cached("a")) == ([1, 2, 2], None)


async def test_those_who_come_during_the_pause_are_not_late():
    flights, source = SingleFlight(pause=lambda _: 0.2), Source()
    callers = [await begun(flights.run("a", source, lambda _: False)) for _ in range(3)]
    source.gate.set()
    assert await asyncio.gather(*callers) == [1, 1, 1]


async def test_a_call_from_before_an_invalidation_is_neither_joined_nor_cached():
    flights, slow, quick = caching(), Source(), Source()
    quick.calls = 10
    quick.gate.set()
    before = await begun(flights.run("a", slow))
    flights.invalidate("a")
    assert await flights.run("a", quick) == 11
    slow.gate.set()
    assert (await before, flights.cached("a").answer) == (1, 11)
    flights.invalidate("a")
    assert flights.cached("a") is None


@pytest.mark.parametrize("size", [None, 11])
async def test_an_answer_with_no_size_or_too_large_a_one_is_not_cached(size):
    flights, source = caching(lambda key, answer: size), Source()
    source.gate.set()
    assert (await flights.run("a", source), flights.cached("a")) == (1, None)


@pytest.mark.parametrize("is_alone", [False, True])
async def test_a_call_outlives_its_caller_but_not_its_owner(is_alone):
    for is_cancelled in (False, True):
        flights, source = SingleFlight(), Source()
        caller = await begun(flights.run_alone(source()) if is_alone else flights.run("a", source))
        caller.cancel()
        if is_cancelled:
            await flights.close()
        await begun(asyncio.sleep(0))
        source.gate.set()
        await begun(asyncio.sleep(0))
        assert (source.finished, len(flights)) == (int(not is_cancelled), 0)
