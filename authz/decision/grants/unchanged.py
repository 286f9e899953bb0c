"""For a proxy that cannot rewrite: a request is allowed only if it is safe as it stands."""

from authz.base.reasons import Reason, Refusal
from authz.electric.filters import closed
from authz.electric.query import SHAPE_PATH, Query, is_unambiguous
from authz.electric.shape import Grant, differences


def check_safe_unchanged(target: str, query: Query, grant: Grant, has_subset: bool) -> None:
    path, _, raw_query = target.partition("?")
    is_corrected, grant = bool(grant.corrected), grant.for_electric
    wrong = differences(query.stated, grant)
    needs_queryable = has_subset or not grant.columns
    if needs_queryable and query.stated.queryable_columns != grant.queryable_columns:
        wrong.append("queryable_columns")
    if path != SHAPE_PATH:
        advice = f"use {SHAPE_PATH}"
    elif is_corrected and "where" in wrong:
        advice = "state the where in the corrected form that `electric-authz explain` shows"
    elif wrong:
        advice = f"state the granted {', '.join(wrong)}"
    elif has_subset and grant.where and closed(grant.where) != grant.where:
        advice = "ask for no subset, unless the grant is rewritten as (a OR b) AND true"
    elif query.others:
        advice = "leave out parameters that are not Electric's"
    elif not is_unambiguous(raw_query):
        advice = "percent-encode its special characters"
    else:
        return
    message = f"This proxy forwards the URL unchanged, so the request must {advice}."
    raise Refusal(Reason.REWRITE_REQUIRED, message)
