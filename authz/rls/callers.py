"""How the database hears who is asking: as a role and in settings, as from PostgREST."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from authz.rls.catalog import Catalog, Role

ANON = "anon"
CLAIMS, ONE_CLAIM, HEADERS = "request.jwt.claims", "request.jwt.claim.", "request.headers"


class NoRole(ValueError):
    pass


@dataclass(frozen=True)
class Convention:
    role: str | None = None  # of every caller; without it, a token's `role` claim names theirs
    settings: Mapping[str, str] = field(default_factory=dict)  # an app's own, each to a claim

    def path_of(self, setting: str) -> tuple[str, ...] | None:
        name = setting.lower()
        if name in self.settings:
            return "claims", *self.settings[name].split(".")
        return ("claims", name.removeprefix(ONE_CLAIM)) if name.startswith(ONE_CLAIM) else None


def roles_for_tokens(catalog: Catalog) -> list[str]:
    """PostgREST's roles, or else those that a policy or a grant is for. None that sees all."""
    secured = [table for table in catalog.tables.values() if table.is_secured]
    named = {role for table in secured for policy in table.policies for role in policy.roles}
    named |= {*catalog.grantees, ANON, "authenticated"}

    def is_bound(role: str) -> bool:
        seen = [table for table in secured if catalog.readable(role, table)]
        return any(catalog.policies_for(role, table) is not None for table in seen)

    def is_meant(role: Role) -> bool:
        is_named = not named.isdisjoint(role.inherits)
        return is_named if role.is_for_tokens is None else role.is_for_tokens

    meant = (name for name, role in catalog.roles.items() if is_meant(role))
    return sorted(name for name in meant if is_bound(name) and not name.startswith("pg_"))


def _sole_role(catalog: Catalog) -> str | None:
    """The role that an app must be using for everyone, where no policy tells roles apart."""
    roles = roles_for_tokens(catalog)
    named = any(policy.roles for table in catalog.tables.values() for policy in table.policies)
    is_plain = len(roles) == 1 and not named and roles[0] not in (ANON, "authenticated")
    return roles[0] if is_plain else None


def settled(convention: Convention, catalog: Catalog) -> Convention:
    """Raises NoRole."""
    if convention.role and convention.role not in catalog.roles:
        raise NoRole("--role names no role of the database")
    return Convention(convention.role or _sole_role(catalog), convention.settings)
