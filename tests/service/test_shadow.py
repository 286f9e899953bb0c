import pytest

from authz.base.reasons import Refusal
from authz.identity.caller import Caller
from authz.identity.places import Credential
from authz.service import shadow

pytestmark = pytest.mark.anyio


async def test_a_shadow_takes_a_session_only_from_the_same_unchanged_issuer():
    live, cookie = Caller("app", {}), Credential("id", ("cookie", "sid=id"))
    shadow._live_caller.set(live)
    assert await shadow._NoLookup("app", is_unchanged=True).identify(cookie) is live
    for lookup in (shadow._NoLookup("app", False), shadow._NoLookup("other", True)):
        with pytest.raises(Refusal, match="looks no session up"):
            await lookup.identify(cookie)
