"""How the database hears who is asking: as a role and in settings, as from PostgREST."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from authz.loader.risks.issuers import names_editable
from authz.rls.conditions.values import cel_of, presence
from authz.rls.database.catalog import DatabaseCatalog, DatabaseRole, Relation
from authz.rls.database.mentions import COMPUTED, mentions_in
from authz.rls.database.mentions import HEADERS as HEADERS
from authz.rls.database.names import printable
from authz.rls.database.settings import Unsettled

CLAIMS, ONE_CLAIM = "request.jwt.claims", "request.jwt.claim."
OLD_CLAIMS, METHOD = "request.jwt.claim", "request.method"
_KEY = r"""\.([\w$@]+)|\."([^"\\]+)"|\['([^'\\]+)'\]|\["([^"\\]+)"\]"""
_PATH = re.compile(rf"\$*(?P<keys>(?:{_KEY})+)(?:\[(?P<index>[0-9]{{1,6}})\])?")


@dataclass(frozen=True)
class RoleClaim:
    """The claim that names a token's role, as PostgREST's jwt-role-claim-key spells it."""

    keys: tuple[str, ...] = ("role",)
    index: int | None = None  # if the claim is a list

    @classmethod
    def parse(cls, text: str) -> "RoleClaim | None":
        """None for a path that searches, such as one with a filter or a wildcard."""
        path = _PATH.fullmatch(f".{text}" if text[:1].isalpha() else text)
        if not path:
            return None
        keys = tuple("".join(spellings) for spellings in re.findall(_KEY, path["keys"]))
        return cls(keys, int(path["index"]) if path["index"] else None)

    @property
    def cel(self) -> str:
        return cel_of(("claims", *self.keys)) + ("" if self.index is None else f"[{self.index}]")

    @property
    def is_there(self) -> str:
        """As CEL."""
        path = ("claims", *self.keys)
        has_keys = presence(path, may_be_null=False).cel
        return has_keys + ("" if self.index is None else f" && size({cel_of(path)}) > {self.index}")

    def of(self, claims: Any, default: str) -> Any:
        found = claims
        for key in self.keys:
            if not (isinstance(found, dict) and key in found):
                return default
            found = found[key]
        if self.index is None:
            return found
        return found[self.index] if isinstance(found, list) and len(found) > self.index else default

    def example(self, role: str) -> dict[str, object]:
        """Claims that name this role."""
        value: object = role if self.index is None else [role] * (self.index + 1)
        for key in reversed(self.keys[1:]):
            value = {key: value}
        return {self.keys[0]: value}


@dataclass(frozen=True)
class Convention:
    role: str | None = None  # of every signed-in caller; without it, their `role` claim names it
    settings: Mapping[str, str] = field(default_factory=dict)  # an app's own, each to a claim
    anon: str | None = None  # of callers with no credentials, if it was named
    token_roles: tuple[str, ...] = ()  # those that a `role` claim may name, if they were named
    pre_request: str | None = None  # PostgREST's function, if the database does not name it
    role_claim: str | None = None  # PostgREST's path, if it is not .role

    @property
    def role_path(self) -> RoleClaim:
        return RoleClaim.parse(self.role_claim or "") or RoleClaim()

    @property
    def moves_role(self) -> bool:
        """Whether PostgREST overwrites the claim `role` with another, before a policy reads it."""
        return self.role_path != RoleClaim()

    @property
    def anonymous(self) -> str:
        return self.anon or "anon"

    @property
    def usual_roles(self) -> set[str]:
        return {self.anonymous, "authenticated"}

    @property
    def every_setting(self) -> tuple[str, ...]:
        return CLAIMS, HEADERS, METHOD, *self.settings

    def knows(self, setting: str) -> bool:
        """Whether the setting is one that tells the database of the request."""
        return bool(self.path_of(setting)) or setting in (CLAIMS, OLD_CLAIMS, HEADERS, METHOD)

    def path_of(self, setting: str) -> tuple[str, ...] | None:
        name = setting.lower()
        if name in self.settings:
            return "claims", *self.settings[name].split(".")
        return ("claims", name.removeprefix(ONE_CLAIM)) if name.startswith(ONE_CLAIM) else None


def hooks_of(catalog: DatabaseCatalog, convention: Convention) -> list[str]:
    """PostgREST's pre-request function. If two are named, a caller must pass both."""
    names = (catalog.settings.postgrest("db_pre_request"), convention.pre_request)
    return list(dict.fromkeys(filter(None, names)))


def is_exposed(
    table: Relation, role: str | None, catalog: DatabaseCatalog, convention: Convention
) -> bool:
    """PostgREST shows only `public` by default. An app that sets its own settings has no limit."""
    settings = catalog.settings
    if schemas := settings.postgrest("db_schemas") or settings.postgrest("db_schema"):
        return table.name.schema in map(str.strip, schemas.split(","))
    if role and role == convention.role and convention.settings:
        is_postgrest = convention.pre_request or convention.anon
        if not (is_postgrest or settings.is_through_postgrest(role)):
            return True
    return table.name.schema == "public"


def roles_for_tokens(catalog: DatabaseCatalog, convention: Convention) -> list[str]:
    """PostgREST's roles, or else those that a policy or a grant is for. None that sees all."""
    secured = [table for table in catalog.tables.values() if table.is_secured]
    named = {role for table in secured for policy in table.policies for role in policy.roles}
    named |= {*catalog.grantees, *convention.usual_roles}

    def is_bound(role: str) -> bool:
        seen = [table for table in secured if catalog.readable(role, table)]
        return any(catalog.policies_for(role, table) is not None for table in seen)

    def is_meant(role: DatabaseRole) -> bool:
        is_named = not named.isdisjoint(role.inherits)
        return is_named if role.is_for_tokens is None else role.is_for_tokens

    meant = {name for name, role in catalog.roles.items() if is_meant(role)}
    if convention.token_roles:
        meant = {*convention.token_roles, *(meant & {convention.anonymous})}
    meant |= {convention.anon} if convention.anon else set()
    return sorted(name for name in meant if is_bound(name) and not name.startswith("pg_"))


def _sole_role(catalog: DatabaseCatalog, convention: Convention) -> str | None:
    """The role that an app must be using for everyone, where no policy tells roles apart."""
    roles = roles_for_tokens(catalog, convention)
    named = any(policy.roles for table in catalog.tables.values() for policy in table.policies)
    by_token = convention.token_roles or convention.role_claim or convention.pre_request
    if named or by_token or len(roles) != 1 or roles[0] in convention.usual_roles:
        return None
    return None if catalog.settings.is_through_postgrest(roles[0]) else roles[0]


def settled(convention: Convention, catalog: DatabaseCatalog) -> Convention:
    """With what the database says of PostgREST filled in. Raises Unsettled."""
    _check_pre_config(catalog)
    if convention.role and (convention.token_roles or convention.role_claim):
        raise Unsettled(
            "with --role, no claim names a role; leave out --token-role and --role-claim"
        )
    if not convention.role:
        anon = convention.anon or catalog.settings.postgrest("db_anon_role") or None
        convention = replace(convention, anon=anon, role_claim=_role_claim(convention, catalog))
    given = [("--role", convention.role), ("--anon-role or pgrst.db_anon_role", convention.anon)]
    for option, role in (*given, *(("--token-role", one) for one in convention.token_roles)):
        if role and role not in catalog.roles:
            raise Unsettled(f"{option} names no role of the database")
    claims = [*convention.role_path.keys, *convention.settings.values()]
    if editable := names_editable(" ".join(claims)):
        raise Unsettled(
            f"users can edit {editable[0]}, so it can hold neither their role nor a --setting; "
            "use a claim that only your server writes, such as app_metadata"
        )
    return replace(convention, role=convention.role or _sole_role(catalog, convention))


def _role_claim(convention: Convention, catalog: DatabaseCatalog) -> str | None:
    given = convention.role_claim, catalog.settings.postgrest("jwt_role_claim_key")
    texts = list(filter(None, given))
    paths = set(map(RoleClaim.parse, texts))
    if None in paths:
        raise Unsettled(
            "--role-claim or pgrst.jwt_role_claim_key is not a path that a draft can follow; "
            "use keys and at most a last index, as in .realm.roles[0]"
        )
    if len(paths) > 1:
        raise Unsettled(
            "PostgREST prefers pgrst.jwt_role_claim_key, which differs; drop --role-claim"
        )
    return next(iter(texts), None)


def _check_pre_config(catalog: DatabaseCatalog) -> None:
    """A pre-config function is usually named in PostgREST's file, which cannot be seen."""
    if catalog.settings.postgrest("db_pre_config") is not None:
        return
    for function in (one for each in catalog.functions.values() for one in each):
        if function.parameter_types or "pgrst" not in function.body.lower():
            continue
        found = mentions_in(function.body)
        names = found.sets | found.strings if COMPUTED in found.sets else found.sets
        if any(name.startswith("pgrst.") for name in names):
            name = printable(f"{function.schema}.{function.name}")
            raise Unsettled(
                f"the function {name} configures PostgREST; if it is the db-pre-config, run this "
                f"with PGOPTIONS='-c pgrst.db_pre_config={name}', and if not, with nothing after ="
            )
