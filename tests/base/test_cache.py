import tracemalloc
from weakref import WeakSet

import pytest

from authz.base import cache
from authz.base.cache import Cache, cached, size_of


@pytest.fixture(autouse=True)
def small_budget(monkeypatch):
    monkeypatch.setattr(cache, "_caches", WeakSet())
    monkeypatch.setattr(cache, "BUDGET", 1_000_000)


@pytest.mark.parametrize(
    "make",
    [
        lambda: frozenset(f"a{n}" for n in range(2000)),
        lambda: {"rows": [{"id": 1000 + n, "tags": [f"é{n}"]} for n in range(2000)]},
        lambda: [("\U0001f600" + "a" * n, b"b" * n) for n in range(2, 500)],
    ],
    ids=["names", "rows", "wide text"],
)
def test_a_size_is_near_what_python_allocates(make):
    tracemalloc.start()
    try:
        value = make()
        allocated, _ = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert allocated <= size_of(value) < 1.5 * allocated


def test_caches_share_one_budget_and_count_their_keys():
    caches, keys = [Cache(), Cache()], [f"{n:10000}" for n in range(500)]
    for one in caches:
        for key in keys:
            one[key] = True
    assert 50 < sum(one.get(key) or 0 for one in caches for key in keys) < 100


def test_a_flood_of_one_cache_leaves_a_smaller_one_alone():
    flooded, quiet = Cache(), Cache()
    for n in range(500):
        quiet[n] = -n
    for n in range(500):
        flooded[n] = f"{n:10000}"
    assert [quiet[n] for n in range(500)] == [-n for n in range(500)]


def test_a_cache_that_is_dropped_gives_its_room_back():
    dropped, kept = Cache(), Cache()
    for n in range(90):
        dropped[n] = f"{n:10000}"
    del dropped
    for n in range(90):
        kept[n] = f"{n:10000}"
    assert all(kept.get(n) for n in range(90))


def test_an_entry_that_is_replaced_counts_once():
    one = Cache()
    one["other"] = 1
    for n in range(500):
        one["key"] = f"{n:10000}"
    assert (one["key"].strip(), one["other"]) == ("499", 1)


def test_a_result_is_worked_out_once_unless_it_is_too_large():
    calls = []

    @cached
    def text(length, letter="a"):
        calls.append(length)
        return letter * length or None

    assert [text(2), text(2), text(0), text(0)] == ["aa", "aa", None, None]
    assert text(cache.MAX_ENTRY) == text(cache.MAX_ENTRY)
    assert text(2, "b") == "bb"
    assert calls == [2, 0, cache.MAX_ENTRY, cache.MAX_ENTRY, 2]


def test_a_cache_that_has_had_to_shrink_wants_no_more_for_a_while(monkeypatch):
    monkeypatch.setattr(cache, "BUDGET", 10_000)
    monkeypatch.setattr(cache, "_SECONDS_CROWDED", 60)
    crowded = cache.Cache()
    assert crowded.wants_more()
    for number in range(100):
        crowded[number] = "value"
    assert not crowded.wants_more()
