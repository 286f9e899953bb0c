"""The codes of risks: things in a policy that are known to give wrong rows or let a stranger in.

The codes are public and stable, as operators write them under `accept`. Each of Electric's faults
that cannot be corrected has one too; those are in `electric.review`.
"""

from enum import StrEnum


class RiskCode(StrEnum):
    ALWAYS_ONE_ROW = "always_one_row"
    CLIENT_CHOSEN = "client_chosen"
    DEFAULT_SECRET = "default_secret"
    EDITABLE_CLAIM = "editable_claim"
    HIDDEN_TAG = "hidden_tag"
    IGNORED_ERRORS = "ignored_errors"
    OLD_ELECTRIC = "old_electric"
    SHADOWED_RULE = "shadowed_rule"
    SHARED_KEY = "shared_key"
    SHARED_ORIGIN = "shared_origin"
    SHARED_SUBJECTS = "shared_subjects"
    STALE_MEMBERSHIP = "stale_membership"
    UNCHECKED_BINDING = "unchecked_binding"
    UNKNOWN_ISSUER = "unknown_issuer"
    UNREVOKED_TOKENS = "unrevoked_tokens"
    UNSCOPED_TENANT = "unscoped_tenant"
