"""Shapes that are served to nobody, because their policy has a risk."""

from collections.abc import Mapping

from authz.base.reasons import Reason, Refusal

# The code of a risk, for each shape's name and each `shape_tokens_of` that one touches.
Closed = Mapping[str, str]


def shape_tokens_of(issuer: str) -> str:
    """Stands where a shape's name does. No shape's name has a space."""
    return f"shape tokens of {issuer}"


def check_is_open(closed: Closed, name: str) -> None:
    if code := closed.get(name):
        message = (
            f"The policy has the risk {code}, which closes: {name}. "
            "The service's log and `electric-authz check` give the remedy."
        )
        raise Refusal(Reason.UNSAFE_POLICY, message)
