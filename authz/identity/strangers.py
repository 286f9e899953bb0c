"""Genuine credentials for your audience that providers give to people who have not signed in."""

import re
from collections.abc import Iterator

from authz.identity.caller import Caller

_IS_CLERK = re.compile(r"https://(clerk\.[^/]+|[^/]+\.clerk\.accounts\.dev)").fullmatch


def signs_of_a_stranger(caller: Caller) -> Iterator[tuple[str, str]]:
    """Each name that shows it to be no finished login to your own app, and what it is instead."""
    claims = caller.claims
    iss, user, firebase = claims.get("iss"), claims.get("user"), claims.get("firebase")
    # A session's answer has the user one level down.
    for holder in (claims, user) if isinstance(user, dict) else (claims,):
        for name in ("is_anonymous", "isAnonymous"):
            if holder.get(name) is True:
                yield name, "an anonymous user's"
    if isinstance(firebase, dict) and firebase.get("sign_in_provider") == "anonymous":
        yield "sign_in_provider", "an anonymous user's"
    if not isinstance(iss, str):
        return
    if iss.endswith("/auth/v1") and "client_id" in claims:
        yield "client_id", "one that Supabase gave to an OAuth app"
    if _IS_CLERK(iss):
        if caller.header.get("typ", "JWT") != "JWT":
            yield "typ", "one that Clerk gave to an OAuth app"
        if "sid" not in claims:
            yield "sid", "from Clerk, but not of a session"
        if claims.get("sts") == "pending":
            yield "sts", "of a user who has not finished signing in to Clerk"
