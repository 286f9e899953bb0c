"""Holding a request's subset, in its URL or its body, against its grant."""

from authz.base.reasons import Reason, Refusal
from authz.decision.grants import sql_queue
from authz.decision.grants.unchanged import check_safe_unchanged
from authz.decision.request import Request
from authz.electric.body import read_subset
from authz.electric.query import Query
from authz.electric.schema import Schemas
from authz.electric.shape import Grant
from authz.electric.subset import check_subset
from authz.identity.caller import Caller
from authz.settings.model import Config


def needs_check(request: Request, query: Query) -> bool:
    return query.has_subset or request.method == "POST" or not request.proxy.can_rewrite


async def check(
    caller: Caller, request: Request, query: Query, grant: Grant, schemas: Schemas, config: Config
) -> None:
    body = request.whole_body(config.limits.body) if request.method == "POST" else b""

    def work() -> None:
        posted = read_subset(body)
        has_subset = query.has_subset or bool(posted)
        if has_subset and not grant.subsets:
            raise Refusal(Reason.SUBSETS_NOT_ALLOWED, "This shape does not allow subsets.")
        if not request.proxy.can_rewrite:
            check_safe_unchanged(request.target, query, grant, has_subset)
        if has_subset:
            electric = config.electrics[grant.electric] if grant.electric else config.electric
            only_compare = bool(grant.where) and not electric.unchecked_subsets
            check_subset(query.protocol, posted, grant, only_compare, schemas.get(grant.table))

    await sql_queue.run(caller, len(body) + query.has_subset * len(request.target), work)
