import pytest

from authz.base.resources import Resource, Resources

pytestmark = pytest.mark.anyio


class Noted(Resource):
    def __init__(self):
        self.events = []

    async def start(self):
        self.events.append("start")

    async def close(self):
        self.events.append("close")


async def test_what_is_kept_starts_with_its_first_policy_and_closes_with_its_last():
    policies = [Resources()]
    kept = policies[0].keep(["url"], Noted)
    for _ in range(2):
        await policies[-1].start()
        policies.append(Resources(policies[-1]))
        assert policies[-1].keep(["url"], Noted) is policies[-1].keep(["url"], Noted) is kept
    for policy in reversed(policies):  # the oldest may have the slowest check
        assert kept.events == ["start"]
        await policy.close()
    assert kept.events == ["start", "close"]


async def test_what_has_other_settings_or_is_owned_does_not_outlive_its_policy():
    old = Resources()
    changed, owned = old.keep(("url", 1), Noted), old.own(Noted())
    await old.start()
    assert Resources(old).keep(("url", 2), Noted) is not changed
    await old.close()
    assert changed.events == owned.events == ["start", "close"]


async def test_what_one_policy_went_without_is_made_afresh():
    first = Resources()
    kept = first.keep("keys", dict)
    assert Resources(Resources(first)).keep("keys", dict) is not kept
