import asyncio
import threading

import pytest

from authz.base.reasons import Refusal
from authz.base.shadowing import is_shadow
from authz.decision.grants import sql_queue
from authz.identity.caller import Caller

pytestmark = pytest.mark.anyio


async def test_a_callers_long_work_waits_behind_its_own_and_not_before_anothers():
    done, may_go_on = [], threading.Event()

    def check(name, token_id):
        caller = Caller("app", {"team": name, "jti": token_id})
        work = sql_queue.run(caller, 10**6, lambda: (may_go_on.wait(10), done.append(name)))
        return asyncio.create_task(work)

    checks = [*(check("ann", number) for number in range(20)), check("bob", 0)]
    await asyncio.sleep(0.05)
    may_go_on.set()
    await asyncio.gather(*checks)
    assert done == ["ann", "bob", *["ann"] * 19]


async def test_work_that_waits_too_long_is_turned_away(monkeypatch):
    monkeypatch.setattr(sql_queue, "_MAX_WAIT_SECONDS", 0.01)
    may_go_on = threading.Event()
    with pytest.raises(Refusal, match="waiting"):
        await sql_queue.run(Caller("app", {}), 10**6, lambda: may_go_on.wait(10))
    may_go_on.set()


async def test_a_shadows_long_work_is_never_queued():
    earlier = is_shadow.set(True)
    try:
        with pytest.raises(Refusal, match="shadow"):
            await sql_queue.run(Caller("app", {}), 10**6, lambda: None)
    finally:
        is_shadow.reset(earlier)
