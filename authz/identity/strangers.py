"""Genuine credentials for your audience that providers give to people who have not signed in."""

import re

from authz.identity.caller import Caller

_IS_CLERK = re.compile(r"https://(clerk\.[^/]+|[^/]+\.clerk\.accounts\.dev)").fullmatch


def stranger(caller: Caller) -> str | None:
    """What the credential is, if it is not a user's finished login to your own app."""
    claims = caller.claims
    iss, user, firebase = claims.get("iss"), claims.get("user"), claims.get("firebase")
    # A session's answer has the user one level down.
    for holder in (claims, user) if isinstance(user, dict) else (claims,):
        if holder.get("is_anonymous") is True or holder.get("isAnonymous") is True:
            return "an anonymous user's"
    if isinstance(firebase, dict) and firebase.get("sign_in_provider") == "anonymous":
        return "an anonymous user's"
    if not isinstance(iss, str):
        return None
    if iss.endswith("/auth/v1") and "client_id" in claims:
        return "one that Supabase gave to an OAuth app"
    if _IS_CLERK(iss):
        is_a_session = "sid" in claims and caller.header.get("typ", "JWT") == "JWT"
        if not is_a_session or claims.get("sts") == "pending":
            return "from Clerk, but not of a session whose user has finished signing in"
    return None
