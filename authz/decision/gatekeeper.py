"""Trading a login for a shape token, by the same policy that decides shape requests."""

import time
from typing import Any

from authz.base.reasons import Reason, Refusal
from authz.decision.decider import Decider
from authz.decision.grants.closed import check_is_open, shape_tokens_of
from authz.decision.grants.find import RequestedShape, from_policy
from authz.decision.outcomes import Deny, Record, Reply
from authz.decision.request import Request
from authz.electric import query as queries
from authz.electric.body import read_object
from authz.electric.identifiers import spell_columns
from authz.electric.literals import scalar_text
from authz.electric.shape import Grant
from authz.identity.caller import LOGIN_CLAIM, Caller
from authz.identity.keys import gatekeeper_key, verifier_of, write_jwk
from authz.policy.rules import CompiledShape
from authz.settings import model
from authz.settings.issuers import GATEKEEPER_ISSUER
from authz.shape_tokens.claim import read_columns, write_claim
from authz.shape_tokens.signing import sign

_METHODS = "POST, OPTIONS"
_HEADERS = (("content-type", "application/json"), ("cache-control", "no-store"))


class TokenExchange:
    def __init__(self, settings: model.Gatekeeper, prefix: str, decider: Decider) -> None:
        self.path = f"{prefix}/gatekeeper/"
        self.jwks_path = f"{prefix}/.well-known/jwks.json"
        self._settings = settings
        self._decider = decider
        self._own_tokens = shape_tokens_of(settings.as_issuer.name)
        self._key = gatekeeper_key(settings)
        self.jwks = {"keys": [write_jwk(verifier_of(self._key))]} if settings.private_key else None

    async def issue(self, request: Request, record: Record | None = None) -> Reply | Deny:
        decider, record = self._decider, record or Record()
        try:
            path, _, raw_query = request.target.partition("?")
            shape = decider.catalog.shapes.get(path.removeprefix(self.path))
            if shape is None:
                raise Refusal(Reason.NOT_FOUND, f"Use {self.path}NAME, with a shape of the policy.")
            if request.is_preflight:
                return decider.responder.preflight(request, _METHODS)
            if request.method != "POST":
                raise Refusal(Reason.METHOD_NOT_ALLOWED, "Use POST.")
            # What is stated here has to fit in a token.
            if len(raw_query) > decider.config.limits.token:
                raise Refusal(Reason.TARGET_TOO_LONG, "The query is longer than limits.token.")
            body = read_object(request.whole_body(decider.config.limits.token))
            pairs = queries.form_pairs(raw_query) + _body_pairs(body)
            query = queries.Query(queries.state(pairs), {}, pairs, has_subset=False)

            ignores_stale_cookie = shape.settings.stale_cookie == "ignore"
            caller = await decider.callers.identify(request, record, lambda: ignores_stale_cookie)
            if caller.has_shape_token:
                raise Refusal(Reason.SHAPE_TOKEN_SCOPE, "A shape token cannot buy another.")
            record.shape = shape.name
            check_is_open(decider.closed, shape.name)
            check_is_open(decider.closed, self._own_tokens)
            asked = RequestedShape(shape, request, query, _captures(shape, pairs))
            grant = await from_policy(asked, caller, record, decider.guard)
            holder = record.holder_for(caller)
            decider.check_fits(holder, grant, request)
            headers = (*decider.responder.headers(request.headers), *_HEADERS, *record.set_cookies)
            options = self._stream_options(grant, caller, holder.fingerprint)
            return Reply(200, "token_issued", headers, record, options)
        except Exception as error:
            return decider.responder.deny(request.headers, error, record, _METHODS)

    def _stream_options(self, grant: Grant, caller: Caller, login: str | None) -> dict[str, Any]:
        now = time.time()
        expires = int(min(now + self._settings.ttl, caller.expires))
        if expires <= now:  # the credential is living on its leeway
            raise Refusal(Reason.TOKEN_EXPIRED, "The token has expired; get a new one.")
        shape, name = write_claim(grant), GATEKEEPER_ISSUER
        subject = {"sub": caller.subject} if caller.subject else {}
        carried = {key: caller.claims[key] for key in self._settings.claims if key in caller.claims}
        own = {"iss": name, "aud": name, "exp": expires, "shape": shape, LOGIN_CLAIM: login}
        token = sign(self._key, {**subject, **carried, **own})
        if len(token) > self._decider.config.limits.token:
            message = "The shape is too large for a token (limits.token); filter with a subquery."
            raise Refusal(Reason.TARGET_TOO_LONG, message)
        sent = write_claim(grant.for_electric)  # as proxies that cannot rewrite need it
        params: dict[str, Any] = {
            key: sent[key] for key in ("table", "where", "params", "columns") if key in sent
        }
        if grant.queryable_columns:  # for proxies that cannot add it
            params["queryable_columns"] = spell_columns(grant.queryable_columns)
        return {
            "url": self._settings.url,
            "headers": {"Authorization": f"Bearer {token}"},
            "params": params,
        }


def _body_pairs(body: dict[str, Any]) -> list[tuple[str, str]]:
    """A JSON body as the query parameters that say the same."""
    pairs = []
    for key, value in body.items():
        try:
            if value is None or value == "":
                continue
            if key in ("table", "where"):
                pairs.append((key, scalar_text(value)))
            elif key in ("columns", "queryable_columns"):
                pairs.append((key, spell_columns(read_columns(value, key) or frozenset())))
            elif key == "query" and isinstance(value, dict):
                pairs += [(name, scalar_text(item)) for name, item in value.items()]
            elif key in ("params", "path") and isinstance(value, dict | list):
                items = value.items() if isinstance(value, dict) else enumerate(value, 1)
                pairs += [(f"{key}[{name}]", scalar_text(item)) for name, item in items]
            else:
                raise ValueError(
                    "it takes table, where, columns, queryable_columns, params, path and query"
                )
        except ValueError as error:
            raise Refusal(Reason.INVALID_BODY, f"The body is not a shape: {error}.") from None
    return pairs


def _captures(shape: CompiledShape, pairs: list[tuple[str, str]]) -> dict[str, str]:
    captures = {}
    for name in shape.captures:
        values = [value for key, value in pairs if key == f"path[{name}]"]
        if len(values) != 1 or not values[0]:
            raise Refusal(Reason.INVALID_QUERY, f"This shape needs path[{name}], given once.")
        captures[name] = values[0]
    return captures
