"""Making a running sync that is refused drop its rows. A bare 403 leaves every client with them.

1. Its stream gets a 409, with the handle refused-LSN.
2. With that handle it gets an empty shape, as only then do TanStack DB and PGlite commit the loss.
   Its subsets are empty too, as a live query shows its old rows until they have loaded again.
3. Its live poll gets the refusal.

Only the stream's 409 drops rows: from a subset's, a client just takes the new handle. Nor may that
subset fail, as TanStack's live query would then keep its rows. So its 409 names a handle that no
shape has, and with that it is empty. The stream then gets its own 409, and the client asks again.

The request tells the step, so nothing is remembered. Anyone can forge one, so the service makes
each answer itself, and none tells more than the LSN.
"""

import re

from authz.base.reasons import Reason, Refusal
from authz.base.resources import Resources
from authz.decision.outcomes import Deny, Outcome
from authz.decision.request import Request
from authz.decision.responder import Responder
from authz.decision.wal_position import UNKNOWN, WalPositions
from authz.electric.query import NO_SUCH_HANDLE, Query, parse_query
from authz.settings.model import Config

REFUSED_HANDLE = "refused-([0-9]{1,20})"
STALE_HANDLE = NO_SUCH_HANDLE.removeprefix("handle=")
# A stream would not get these, so it would resync, ask for the subset again, and never stop.
_OF_THE_SUBSET = {
    one.code
    for one in (Reason.SUBSETS_NOT_ALLOWED, Reason.REWRITE_REQUIRED, Reason.TARGET_TOO_LONG)
}


def lsn_of_empty_shape(handle: str, is_subset: bool) -> str | None:
    """None unless a request with this handle is due an empty answer."""
    if found := re.fullmatch(REFUSED_HANDLE, handle):
        return found[1]
    return UNKNOWN if is_subset and handle == STALE_HANDLE else None


def stale_subset() -> Refusal:
    message = "The subset's handle is out of date, so its stream must resync first."
    return Refusal(Reason.STALE_SUBSET, message, ("electric-handle", STALE_HANDLE))


def check_subset_handle(request: Request, query: Query, is_wrong: bool) -> None:
    """Stops a subset that Electric would answer with 409."""
    if _is_subset(request, query) and request.proxy.keeps_statuses:
        handle = query.resumed_handle
        if handle and (is_wrong or lsn_of_empty_shape(handle, True)):
            raise Refusal(Reason.WRONG_HANDLE, "The handle is not this shape's.")


def _is_subset(request: Request, query: Query) -> bool:
    return query.has_subset or request.method == "POST"


def _is_running(query: Query) -> bool:
    # After a 409 of Electric's that named no handle, only cache-buster shows it.
    is_restart = query.encoded("offset") == "-1" and query.encoded("cache-buster")
    return bool(query.encoded("handle") or is_restart)


def _ends_access(denial: Deny) -> bool:
    """An outage does not, and nor does a credential that the app can renew."""
    if denial.reason == Reason.MISSING_CREDENTIALS.code:
        return bool(denial.record.outcomes)  # the rules have refused a visitor
    if denial.reason == Reason.TARGET_TOO_LONG.code:
        return bool(denial.record.grant)  # which has grown, and may have lost rows too
    return denial.status == 403 or denial.reason == Reason.TOKEN_REVOKED.code


class RefusedSyncs:
    def __init__(self, config: Config, responder: Responder, resources: Resources | None) -> None:
        """With no `resources` there is no client, and each refusal is given as it is."""
        self._responder = responder
        self._positions = WalPositions(config, resources) if resources else None

    async def answer(self, request: Request, denial: Deny) -> Outcome:
        """What the client gets for now in place of the denial, or else the denial."""
        has_wrong_handle = denial.reason == Reason.WRONG_HANDLE.code
        if not (has_wrong_handle or _ends_access(denial)):
            return denial
        if not (self._positions and request.proxy.keeps_statuses):
            return denial
        query = parse_query(request.target.partition("?")[2])
        handle, is_subset = query.encoded("handle"), _is_subset(request, query)
        is_final = denial.reason in _OF_THE_SUBSET if is_subset else has_wrong_handle
        if is_final or not _is_running(query):
            return denial

        sent, record = request.headers, denial.record
        if lsn := lsn_of_empty_shape(handle, is_subset):
            # A proxy that cannot rewrite would take a 2xx for an allow. It has a route of its own.
            if query.encoded("live") == "true" or not request.proxy.can_rewrite:
                return denial
            return self._responder.empty_shape(sent, handle, lsn, is_subset, record)
        if is_subset:
            return self._responder.deny(sent, stale_subset(), record)
        lsn = await self._positions.for_refused(record)
        message = f"The sync is refused as {denial.reason}, so it first drops its rows."
        resync = Refusal(Reason.SYNC_REFUSED, message, ("electric-handle", f"refused-{lsn}"))
        return self._responder.deny(sent, resync, record)
