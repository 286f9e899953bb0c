"""OPA's Data API, which answers alike for a rule that does not hold and for one that it lacks."""

from collections.abc import Awaitable, Callable
from typing import Any
from urllib.parse import urlsplit

from authz.outbound.client import Unavailable

_DATA_API = "/v1/data"
_BESIDE_A_RESULT = {"decision_id", "metrics", "provenance", "warning"}
_LOOKED_AT_A_RULE = "timer_eval_op_rule_index_ns"


def recognises(path: str, question: Any) -> bool:
    return _DATA_API in path or (isinstance(question, dict) and question.keys() == {"input"})


async def ask(post: Callable[[str, Any], Awaitable[Any]], url: str, question: Any) -> Any:
    if not (isinstance(question, dict) and "input" in question):  # it may be another API
        answer = await post(url, question)
        if isinstance(answer, dict) and "api_usage_warning" in str(answer.get("warning")):
            raise Unavailable('OPA got no input; write the question as {"input": ...}')
        return answer
    if _DATA_API in url:  # or a built-in that fails is undefined, and so `not banned` holds
        url = _with_flag(url, "strict-builtin-errors")
    answer = await post(url, question)
    if not _is_undefined(answer):
        return answer
    # The second answer is the one that counts, as the policy may have loaded in between.
    answer = await post(_with_flag(url, "instrument"), question)
    if _is_undefined(answer) and _LOOKED_AT_A_RULE not in str(answer.pop("metrics", "")):
        raise Unavailable("OPA has no such rule; check the URL, and that its policy has loaded")
    return answer


def _with_flag(url: str, name: str) -> str:
    parts = urlsplit(url)
    if name in (pair.partition("=")[0] for pair in parts.query.split("&")):
        return url
    return parts._replace(query=f"{parts.query}&{name}=true".removeprefix("&")).geturl()


def _is_undefined(answer: Any) -> bool:
    return isinstance(answer, dict) and answer.keys() <= _BESIDE_A_RESULT
