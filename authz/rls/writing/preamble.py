"""What comes before the shapes in a first policy: the starter's, with an issuer that fits."""

from authz.rls.database.catalog import DatabaseCatalog
from authz.rls.writing.yaml_text import block
from authz.starter.files import POLICY

_SUPABASE = """
issuers:
  # Set AUTH_SECRET to the project's JWT secret. If it has signing keys, replace `secret` with:
  #   issuer: https://PROJECT.supabase.co/auth/v1
  #   jwks_url: https://PROJECT.supabase.co/auth/v1/.well-known/jwks.json
  # The anon and service_role keys have no audience, so they are refused. Visitors send no token.
  - name: supabase
    secret: ${AUTH_SECRET}
    # No anonymous sign-in, and no token of another app.
    require: '!(has(claims.is_anonymous) && claims.is_anonymous) && !has(claims.client_id)'
"""


def preamble_for(catalog: DatabaseCatalog) -> str:
    text = POLICY.read_text().partition("\nshapes:")[0]
    audience = catalog.settings.postgrest("jwt_aud")
    # Neon has an auth.uid() too, in C.
    if any(one.language != "c" for one in catalog.functions.get(("auth", "uid"), ())):
        text, audience = text.partition("\nissuers:")[0] + _SUPABASE, audience or "authenticated"
    return text + (block({"audience": audience}, 4) if audience else "")
