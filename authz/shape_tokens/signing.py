"""Signing tokens, for backends, the gatekeeper and the `token` command."""

import time
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import jwt

from authz.base import key_text
from authz.electric.corrections import Correction
from authz.electric.sql import BadSql
from authz.identity import keys
from authz.shape_tokens.claim import read_claim, write_claim


def signing_key(text: str) -> keys.Key:
    is_pem = "-----BEGIN" in text  # a broken one too, so that the error says what is wrong with it
    is_private = is_pem or key_text.is_private_key(text) or "d" in (key_text.json_in(text) or ())
    return keys.private_key(text) if is_private else keys.secret_key(text)


def sign(key: keys.Key, claims: Mapping[str, Any]) -> str:
    headers = {"kid": key.kid} if key.kid else None
    return jwt.encode(dict(claims), key.material, key.algorithms[0], headers)


def sign_shape_token(
    key: str,
    *,
    table: str,
    where: str | None = None,
    params: Sequence[str | int | bool] = (),
    columns: Sequence[str] | None = None,
    queryable_columns: Sequence[str] | None = None,
    replica: Literal["default", "full"] | None = None,
    subsets: bool = True,
    history: float | Literal["all"] | None = None,
    electric: str | None = None,
    ttl: float = 300,
    claims: Mapping[str, Any] | None = None,
) -> str:
    """Sign a token that is good for exactly this shape, for `ttl` seconds.

    `key` is an HMAC secret or a PEM private key. Put users' values in `params`, never in `where`.
    `history`, in seconds or "all", replaces the policy's. `electric` is a name in its `electrics`.
    `claims` adds others, such as `iss`, `aud` and `sub`; tokens with no `sub` share a day's past.
    Raises ValueError for a weak key, or for a shape that the service would refuse.
    """
    if where == "" or "" in (columns, queryable_columns):
        raise ValueError("an empty where or column list would mean everything; pass None for that")
    grant = read_claim(
        {
            "table": table,
            "where": where,
            "params": params,
            "columns": columns,
            "queryable_columns": queryable_columns,
            "replica": replica,
            "subsets": subsets,
            "history": history,
            "electric": electric,
        }
    )
    if where:
        try:
            Correction(where).check(grant.params)
        except BadSql as error:
            raise ValueError(f"the where {error}") from None
    own = {"exp": int(time.time() + ttl), "shape": write_claim(grant)}
    return sign(signing_key(key), {**(claims or {}), **own})
