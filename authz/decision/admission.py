"""What is checked of a shape once it is granted: the limit on new ones, and its handle."""

from authz.decision.handles import Handles
from authz.decision.quota import Quota
from authz.electric import query as queries
from authz.electric.query import Query
from authz.identity.caller import Caller
from authz.reasons import Reason, Refusal
from authz.settings.model import Config


class Admission:
    def __init__(self, config: Config) -> None:
        limits, self.handles, self._quota = config.limits, None, None
        if config.electric.url:
            self.handles = Handles(config.electric, limits.cached_handles)
        if limits.shapes_per_minute:
            self._quota = Quota(limits.shapes_per_minute, limits.cached_handles, self.handles)

    async def admit(self, caller: Caller, target: str, query: Query, unchanged: bool) -> None:
        """Takes a handle that is not the shape's out of the query, or refuses if it must stay."""
        if not (self._quota or self.handles):
            return
        shape, claimed = queries.identity(target, query.protocol), query.encoded("handle")
        if self._quota:
            await self._quota.admit(caller, shape, claimed)
        if not (self.handles and claimed):
            return
        current = await self.handles.current(shape, claimed)
        if current != claimed and unchanged:
            named = [("electric-handle", current)] if current else []
            raise Refusal(Reason.WRONG_HANDLE, "The handle is not this shape's.", *named)
        if current != claimed:
            query.protocol["handle"] = queries.NO_SUCH_HANDLE

    def inherit(self, earlier: "Admission") -> None:
        if self.handles and earlier.handles:
            self.handles.inherit(earlier.handles)
        if self._quota and earlier._quota:
            self._quota.inherit(earlier._quota)

    async def close(self) -> None:
        if self.handles:
            await self.handles.close()
