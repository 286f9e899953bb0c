"""Whether a credential that is genuine is also a login: its kind, its binding, and `require`."""

import re

from authz.base.risks import RiskCode
from authz.identity.caller import Caller
from authz.identity.claims import invalid
from authz.identity.token_kinds import other_kind
from authz.policy.expressions import Expression, Failed
from authz.settings import model

# These providers give strangers genuine tokens for your audience: anonymous visitors, and other
# apps. Each has the pattern of its `iss`, and what stands in for an issuer's own `require`.
_USUAL_REQUIRE = {
    "Clerk": (
        r"https://(clerk\.[^/]+|[^/]+\.clerk\.accounts\.dev)",
        'has(claims.sid) && !(has(header.typ) && header.typ != "JWT")'
        ' && !(has(claims.sts) && claims.sts == "pending")',
    ),
    "Supabase": (
        r".*/auth/v1",
        "!(has(claims.is_anonymous) && claims.is_anonymous) && !has(claims.client_id)",
    ),
    "Firebase": (
        r"https://securetoken\.google\.com/.*",
        '!(has(claims.firebase) && claims.firebase.sign_in_provider == "anonymous")',
    ),
}
_PROVIDER_OF = re.compile(
    "|".join(f"(?P<{name}>{pattern})" for name, (pattern, _) in _USUAL_REQUIRE.items())
).fullmatch


class LoginCheck:
    def __init__(self, issuer: model.Issuer) -> None:
        self._name = issuer.name
        self._require = Expression(issuer.require) if issuer.require else None
        self._usual = {name: Expression(text) for name, (_, text) in _USUAL_REQUIRE.items()}
        self._takes_bound_tokens = RiskCode.UNCHECKED_BINDING in issuer.accept

    def check(self, caller: Caller) -> None:
        # A kind that `require` spells out is for `require` to judge.
        if sign := other_kind(caller, self._require.words if self._require else ()):
            raise invalid(
                f"The credential is not a login, as {sign}. "
                f"If your logins are like that, test for it in the require of issuer {self._name}."
            )
        if caller.claims.get("cnf") and not self._takes_bound_tokens:
            raise invalid(
                "The token is bound to its holder's key (cnf), which the service cannot check. "
                f"If a gateway checks it, give issuer {self._name} "
                f"accept: [{RiskCode.UNCHECKED_BINDING}]."
            )
        if self._require:
            _meet(self._require, caller, f"does not meet the require of issuer {self._name}")
        elif (found := _PROVIDER_OF(str(caller.claims.get("iss")))) and found.lastgroup:
            unmet = (
                f"is from {found.lastgroup}, but is not a user's finished login to your own app; "
                f"to take it, give issuer {self._name} a require"
            )
            _meet(self._usual[found.lastgroup], caller, unmet)


def _meet(require: Expression, caller: Caller, unmet: str) -> None:
    try:
        is_met = require.holds(caller.variables | {"header": caller.header})
    except Failed as error:
        raise invalid(f"The credential {unmet}: {error}.") from None
    if not is_met:
        raise invalid(f"The credential {unmet}.")
