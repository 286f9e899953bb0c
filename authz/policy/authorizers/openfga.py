"""OpenFGA's API, which cuts a list short without saying so."""

import re
import time
from collections.abc import Awaitable, Callable
from typing import Any

from authz.outbound.client import Unavailable
from authz.policy.authorizers.values import for_struct
from authz.policy.expressions import Failed

_PATH = re.compile(r"/stores/[^/]+/(check|batch-check|list-objects|list-users)$")
# OpenFGA's defaults for a list.
_MAX_LISTED = 1000
_DEADLINE_SECONDS = 3


def recognises(path: str, question: Any) -> bool:
    keys = set(question) if isinstance(question, dict) else set()
    return bool(_PATH.search(path)) or "tuple_key" in keys or keys >= {"user", "relation", "type"}


async def ask(post: Callable[[str, Any], Awaitable[Any]], url: str, question: Any) -> Any:
    started = time.monotonic()
    try:
        answer = await post(url, for_struct(question))
    except Unavailable as error:
        if error.status == 400 and b'"validation_error"' in error.body and _has_odd_id(question):
            raise Failed("the authorizer cannot take an ID in it") from None
        raise
    listed = answer.get("objects", answer.get("users")) if isinstance(answer, dict) else None
    if isinstance(listed, list):
        is_late = time.monotonic() - started >= _DEADLINE_SECONDS
        if is_late or len(listed) == _MAX_LISTED:
            limit = f"after {_DEADLINE_SECONDS}s" if is_late else f"at {_MAX_LISTED} entries"
            raise Unavailable(f"OpenFGA may have cut its list short {limit}; use its check instead")
    return answer


def _has_odd_id(question: Any) -> bool:
    """One that OpenFGA refuses. Its error for that is the same as for a mistake in the model."""
    fields = question.get("tuple_key", question) if isinstance(question, dict) else None
    for key, longest in (("user", 512), ("object", 256)):
        value = str(fields.get(key, "")) if isinstance(fields, dict) else ""
        kind, colon, name = value.partition(":")
        may_name_a_relation = key == "user" and kind != "user"  # as in group:staff#member
        odd = r"[\s:*\x00-\x1f]|^$" + ("" if may_name_a_relation else "|#")
        is_everyone = key == "user" and name == "*"
        if (
            colon
            and not is_everyone
            and (re.search(odd, name) or len(value.encode(errors="replace")) > longest)
        ):
            return True
    return False
