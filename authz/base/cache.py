"""Caches that share one budget of memory, for anything whose key a client can choose.

A limit on the number of entries is no limit: one list of columns can take a megabyte.
"""

import functools
import random
import threading
import time
from collections.abc import Callable, Hashable
from sys import getsizeof
from typing import Any, Generic, TypeVar, cast
from weakref import WeakSet

K = TypeVar("K", bound=Hashable)
V = TypeVar("V")
F = TypeVar("F", bound=Callable[..., object])

BUDGET = 12_000_000  # bytes, for all the caches of a process together
MAX_ENTRY = 256_000  # a larger one is worked out each time
_SECONDS_CROWDED = 60
_BOOKKEEPING = 150  # bytes for each entry
_ROUNDING = 8  # bytes that the allocator adds to an object, on average
_caches: WeakSet["Cache[Any, Any]"] = WeakSet()
_changing = threading.Lock()  # long SQL is checked in a thread


def size_of(*values: object) -> int:
    """About how many bytes they take, with what their tuples, lists, sets and dicts hold."""
    size, seen, pending = 0, set(), list(values)
    while pending:
        value = pending.pop()
        if id(value) not in seen:
            seen.add(id(value))
            size += getsizeof(value) + _ROUNDING
            if isinstance(value, (tuple, list, dict, frozenset, set)):
                pending += value
                if isinstance(value, dict):
                    pending += value.values()
    return size


class Cache(Generic[K, V]):
    def __init__(self) -> None:
        self._entries: dict[K, tuple[V, int]] = {}  # each value with the size of its entry
        self._size = 0
        self._crowded_until = 0.0
        with _changing:
            _caches.add(self)

    def __getitem__(self, key: K) -> V:
        return self._entries[key][0]

    def get(self, key: K) -> V | None:
        entry = self._entries.get(key)
        return entry[0] if entry else None

    def __setitem__(self, key: K, value: V) -> None:
        self.put(key, value, size_of(key, value))

    def put(self, key: K, value: V, size: int) -> None:
        """For an entry that `size_of` cannot see into."""
        size += _BOOKKEEPING
        if size > MAX_ENTRY:
            return
        with _changing:
            _, replaced = self._entries.get(key, (None, 0))
            self._entries[key] = value, size
            self._size += size - replaced
            # The largest gives way, so that a flood of one cache does not empty the others.
            while sum([cache._size for cache in _caches]) > BUDGET:
                max(_caches, key=lambda cache: cache._size)._shrink()

    def wants_more(self) -> bool:
        """For entries that take as long to weigh as to work out. While more keys come than can
        stay, adding each would cost more than it saves."""
        return time.monotonic() > self._crowded_until

    def _shrink(self) -> None:
        """Drops a quarter of the entries, at random.

        Clients poll in turn, so dropping the oldest would drop each just before it is needed again.
        The dict is made anew, because one never gets smaller.
        """
        self._crowded_until = time.monotonic() + _SECONDS_CROWDED
        self._entries = {k: entry for k, entry in self._entries.items() if random.random() > 0.25}
        self._size = sum(size for _, size in self._entries.values())


def cached(function: F) -> F:
    """Like `functools.cache`, within the budget. Its arguments go by position."""
    cache: Cache[Hashable, object] = Cache()

    @functools.wraps(function)
    def recall(*args: Hashable) -> object:
        if entry := cache._entries.get(args):
            return entry[0]
        value = cache[args] = function(*args)
        return value

    return cast(F, recall)
