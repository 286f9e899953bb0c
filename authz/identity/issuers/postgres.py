"""API keys and sessions in a PostgreSQL table. The row is the claims."""

import hashlib

from authz.electric.literals import array_literal, is_storable
from authz.electric.sql import bare
from authz.identity.issuers.lookup import MAX_ANSWER, Found
from authz.identity.places import Credential
from authz.outbound.client import Unavailable
from authz.postgres.databases import Databases
from authz.postgres.exceptions import UnfitValue
from authz.settings.issuers import PostgresIssuer

_EXPIRY = "electric-authz expiry"
# An expiry with no zone is in the connection's, as it is when SQL compares it with now().
_WITH_EXPIRY = """
select given.*, substring(to_json(given.*) #>> $2::text[],
  '^[0-9]{{4}}-[0-9]{{2}}-[0-9]{{2}}(?:[T ][0-9:.]+)?$')::timestamptz as "{name}"
from (select * from ({sql}) given limit 2) given"""


class PostgresDirectory:
    def __init__(self, issuer: PostgresIssuer, databases: Databases) -> None:
        settings = issuer.postgres
        self._hash = settings.hash
        url = settings.url.get_secret_value()
        self._expiry_path = settings.expires_claim.split(".")
        sql = _WITH_EXPIRY.format(sql=bare(settings.sql), name=_EXPIRY)
        self._statement = databases.statement(url, sql, issuer.timeout, MAX_ANSWER)

    async def find(self, credential: Credential) -> Found:
        token = credential.token
        if not is_storable(token):  # libpq would cut it at a NUL
            return Found(None)
        value = hashlib.new(self._hash, token.encode()).hexdigest() if self._hash else token
        try:
            rows = await self._statement.rows([value, array_literal(self._expiry_path)])
        except UnfitValue:  # say, text that is no UUID
            return Found(None)
        if len(rows) > 1:
            raise Unavailable("its statement gave several rows for one credential")
        if rows and (expiry := rows[0].pop(_EXPIRY, None)):
            *outer, key = self._expiry_path
            holder = rows[0]
            for name in outer:
                holder = inner if isinstance(inner := holder.get(name), dict) else {}
            holder[key] = expiry
        return Found(rows[0] if rows else None)
