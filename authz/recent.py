"""A bounded cache that loses hits gradually when it is too small."""

import random
from typing import Generic, TypeVar

K = TypeVar("K")
V = TypeVar("V")


class Recent(Generic[K, V]):
    """When full, it drops an entry at random.

    Clients poll in turn, so dropping the oldest would drop each just before it is needed again.
    """

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self._values: dict[K, V] = {}
        self._keys: list[K] = []
        self.get = self._values.get

    def __len__(self) -> int:
        return len(self._values)

    def put(self, key: K, value: V) -> None:
        if key in self._values:
            pass
        elif len(self._keys) < self._capacity:
            self._keys.append(key)
        else:
            slot = random.randrange(self._capacity)
            del self._values[self._keys[slot]]
            self._keys[slot] = key
        self._values[key] = value
