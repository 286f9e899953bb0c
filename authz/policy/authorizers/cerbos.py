"""Cerbos's CheckResources, which answers with a denial when it has no policy."""

from collections.abc import Awaitable, Callable
from typing import Any

from authz.outbound.client import Unavailable
from authz.policy.authorizers.values import for_struct
from authz.policy.expressions import Failed


def recognises(path: str) -> bool:
    return path.endswith("/api/check/resources")


def prepare(question: Any) -> Any:
    """What Cerbos would refuse in a principal comes from the caller, so it is no outage."""
    if not isinstance(question, dict) or not isinstance(question.get("principal"), dict):
        raise Failed("Cerbos takes a map with principal and resources")
    question = for_struct(question)  # a copy
    name, roles = question["principal"].get("id"), question["principal"].get("roles")
    if type(name) not in (str, int) or name == "":
        raise Failed("Cerbos needs the principal's id")
    if not (isinstance(roles, list) and roles and all(r and isinstance(r, str) for r in roles)):
        raise Failed("Cerbos needs the principal's roles, as a list of at least one name")
    question["principal"] |= {"id": str(name), "roles": list(dict.fromkeys(roles))}
    question.pop("include_meta", None)  # Cerbos takes either spelling, but not both
    return question | {"includeMeta": True}


async def ask(post: Callable[[str, Any], Awaitable[Any]], url: str, question: Any) -> Any:
    answer = await post(url, question)
    if _matched_policies(answer) == {"NO_MATCH"}:
        raise Unavailable(
            "Cerbos has no policy for this resource; check its kind, scope and version, "
            "and that the policies have loaded"
        )
    return answer


def _matched_policies(answer: Any) -> set[str]:
    try:
        return {
            action["matchedPolicy"]
            for result in answer["results"]
            for action in result["meta"]["actions"].values()
        }
    except (KeyError, TypeError, AttributeError):
        return set()
