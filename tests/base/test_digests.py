import psutil

from authz.base.digests import Digests, digest_of

FACTS = [digest_of(b"%d" % number) for number in range(6000)]


def hit_rate(capacity, users):
    """When users poll in turn."""
    digests, hits = Digests(capacity), 0
    for turn in range(4):
        for fact in FACTS[:users]:
            hits += turn == 3 and fact in digests
            digests.add(fact)
    assert len(digests) <= capacity
    assert not any(fact in digests for fact in FACTS[users:])
    return hits / users


def test_a_full_set_loses_hits_gradually():
    assert hit_rate(3200, 1000) > 0.99
    assert 0.4 < hit_rate(3200, 4000) < 0.8


def test_a_digest_that_ends_in_zeros_is_not_taken_for_an_empty_slot():
    digests, added = Digests(16), [b"\1" * 14 + bytes(2), b"\2" * 16]
    for digest in added:
        digests.add(digest)
    assert [digest in digests for digest in added] == [True, True]


def test_looking_and_the_first_digests_take_little_memory():
    process, digests = psutil.Process(), Digests(2_000_000)
    before = process.memory_info().rss
    for fact in FACTS:
        assert fact not in digests
        digests.add(fact)
    assert all(fact in digests for fact in FACTS)
    assert len(digests) == len(FACTS)
    assert process.memory_info().rss - before < 5_000_000  # a page for each would be 17 MB
