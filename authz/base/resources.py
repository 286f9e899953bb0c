"""What a policy holds while it serves, and what of that outlives a reload."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

T = TypeVar("T")


class Resource:
    """Something with connections or tasks of its own."""

    async def start(self) -> None:
        pass

    async def close(self) -> None:
        pass


@dataclass(slots=True)
class _Held:
    key: object
    value: Any
    policies: int = 1  # how many hold it


class Resources:
    """Each `Resource` is started with the first policy that holds it, and closed with the last."""

    def __init__(self, earlier: "Resources | None" = None) -> None:
        self._earlier = list(earlier._held) if earlier else []
        self._held: list[_Held] = []
        self._unstarted: list[Resource] = []

    def keep(self, key: object, make: Callable[[], T]) -> T:
        """Returns what the policy before this one had under an equal key, or else makes it.

        The key must have every setting that the value depends on.
        """
        held = _find(key, self._held)
        if held is None and (held := _find(key, self._earlier)):
            held.policies += 1
            self._held.append(held)
        value: T = held.value if held else self._hold(key, make())
        return value

    def own(self, resource: T) -> T:
        """Holds something that the next policy makes afresh."""
        return self._hold(object(), resource)

    def _hold(self, key: object, value: T) -> T:
        self._held.append(_Held(key, value))
        if isinstance(value, Resource):
            self._unstarted.append(value)
        return value

    async def start(self) -> None:
        unstarted, self._unstarted, self._earlier = self._unstarted, [], []
        await asyncio.gather(*(resource.start() for resource in unstarted))

    async def close(self) -> None:
        while self._held:
            held = self._held.pop()
            held.policies -= 1
            if not held.policies and isinstance(held.value, Resource):
                await held.value.close()


def _find(key: object, among: list[_Held]) -> _Held | None:
    """Settings cannot be hashed, so this searches."""
    return next((held for held in among if held.key == key), None)
