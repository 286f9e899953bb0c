"""Whether a credential that is genuine is also a login: its kind, its holder, and `require`."""

from authz.base.reasons import Reason, Refusal
from authz.base.risks import RiskCode
from authz.identity.caller import Caller
from authz.identity.claims import invalid
from authz.identity.token_kinds import Tested, ended, other_kind, signs_of_a_stranger
from authz.policy.expressions import Expression, Failed
from authz.settings.issuers import Issuer


class LoginCheck:
    def __init__(self, issuer: Issuer) -> None:
        self._name = issuer.name
        self._require = Expression(issuer.require) if issuer.require else None
        self._tested = Tested()
        if self._require:
            claims = {key for variable, key in self._require.names if variable == "claims"}
            self._tested = Tested(claims, self._require.words)
        self._advice = f"To take it, test for that in the require of issuer {issuer.name}."
        self._is_a_lookup = bool(issuer.lookup)
        self._takes_bound_tokens = RiskCode.UNCHECKED_BINDING in issuer.accept

    def check(self, caller: Caller) -> None:
        """This reads only the credential, so a cached caller needs it once."""
        if caller.passed_check is self:
            return
        if sign := other_kind(caller, self._tested):
            reason = Reason.INVALID_SESSION if self._is_a_lookup else Reason.INVALID_TOKEN
            raise Refusal(reason, f"The credential is not a login, as {sign}. {self._advice}")
        if self._is_a_lookup and (name := ended(caller.claims, self._tested)):
            message = f"The session or key has ended, as its {name} shows. {self._advice}"
            raise Refusal(Reason.INVALID_SESSION, message)
        claims = caller.claims
        is_bound = claims.get("cnf") or "dpop" in str(claims.get("token_type", "")).lower()
        if is_bound and not self._takes_bound_tokens:
            raise invalid(
                "The token is bound to its holder's key, which the service cannot check. "
                f"If a gateway checks it, give issuer {self._name} "
                f"accept: [{RiskCode.UNCHECKED_BINDING}]."
            )
        for name, what in signs_of_a_stranger(caller):
            if name not in self._tested.words:
                raise invalid(
                    f"The credential is {what}. "
                    f"To take it, test for {name} in the require of issuer {self._name}."
                )
        if self._require:
            self._check_require(self._require, caller)
        caller.passed_check = self

    def _check_require(self, require: Expression, caller: Caller) -> None:
        unmet = f"The credential does not meet the require of issuer {self._name}"
        try:
            is_met = require.holds(caller.variables | {"header": caller.header})
        except Failed as error:
            raise invalid(f"{unmet}: {error}.") from None
        if not is_met:
            raise invalid(f"{unmet}.")
