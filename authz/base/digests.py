"""A bounded set of facts that were checked once, in 16 bytes each."""

import hashlib
import mmap
import os
import random

_SIZE = 16
_EMPTY = bytes(_SIZE)
_SALTED = hashlib.sha256(os.urandom(16))


def digest_of(fact: bytes) -> bytes:
    hasher = _SALTED.copy()
    hasher.update(fact)
    return hasher.digest()[:_SIZE]


class Digests:
    """Each digest has one bucket. A full bucket drops an entry at random.

    Clients poll in turn, so dropping the oldest would drop each just before it is needed again.
    The first digests go in a plain set: in the empty table, each would take a page of memory.
    """

    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        self._first: set[bytes] = set()
        self._max_first = min(capacity // 512 * 16, 30_000)  # in place of whole buckets
        self._width = min(capacity, 16) * _SIZE
        self._buckets = (capacity - self._max_first) * _SIZE // self._width
        # A private map takes memory only where it is written. A shared one does where it is read.
        self._table = mmap.mmap(-1, self._buckets * self._width, mmap.MAP_PRIVATE)
        self._count = 0

    def __len__(self) -> int:
        return len(self._first) + self._count

    def _bucket(self, digest: bytes) -> int:
        return int.from_bytes(digest[:6]) % self._buckets * self._width

    def __contains__(self, digest: bytes) -> bool:
        if digest in self._first:
            return True
        start = self._bucket(digest)
        return self._table.find(digest, start, start + self._width) >= 0

    def add(self, digest: bytes) -> None:
        if len(self._first) < self._max_first:
            return self._first.add(digest)
        if digest in self:
            return
        start = self._bucket(digest)
        empty = self._table.find(_EMPTY, start, start + self._width)
        self._count += empty >= 0
        # Rounded up, as the digest before an empty slot may end in zeros.
        slot = (
            empty + -empty % _SIZE
            if empty >= 0
            else start + random.randrange(0, self._width, _SIZE)
        )
        self._table[slot : slot + _SIZE] = digest
