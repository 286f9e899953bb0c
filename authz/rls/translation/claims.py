"""What a policy reads of its caller, as claims and headers."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

from authz.loader.risks.issuers import names_editable
from authz.rls.conditions import logic, values
from authz.rls.conditions.logic import Condition, Guard, Untranslatable
from authz.rls.conditions.value_cases import ValueCase, only
from authz.rls.conditions.values import Claim, Constant, Json, Value, cel_of, presence
from authz.rls.database import callers
from authz.rls.database.auth_functions import claim_read_by
from authz.rls.database.catalog import Function
from authz.rls.database.mentions import COMPUTED
from authz.rls.database.reach import Reach
from authz.rls.database.settings import Settings
from authz.settings.values import own_header

# Such a setting is for trusted code to turn on, and is no caller's.
is_a_switch = re.compile(r"bypass|skip|disable|admin|system|service|super").search
is_a_bypass = re.compile(r"bypass|skip_rls|disable_rls").search  # which surely gives less when off
_ONE_HEADER = "request.header."
_CLIENTS_CHOICE = (_ONE_HEADER, "request.cookie")  # a client may as well leave these out
_PROXIES_WORDS = {"forwarded", "cf", "real"}  # as in x-real-ip


class UnknownSetting(Untranslatable):
    def __init__(self, name: str) -> None:
        advice = f"reads a setting; if it says who is asking, pass --setting {name}=CLAIM"
        switch = f"reads {name}, a switch for trusted code that no caller may have"
        super().__init__(switch if is_a_bypass(name) else advice)
        self.name = name


@dataclass
class Claims:
    convention: callers.Convention
    role: str | None  # the claim; it is not fixed where the convention has a role
    database_role: str
    required: list[Guard] = field(default_factory=list)  # without these, the query fails

    def _text(self, path: tuple[str, ...]) -> list[ValueCase]:
        if path == ("claims", "role") and not self.convention.role:
            return only((self.role and Constant(self.role, "text")) or None)
        if path[0] == "headers":
            _check_header(path[1] if len(path) == 2 else COMPUTED)
        self._check_claim(path)
        return _there_or_null(path, presence(path))

    def _check_claim(self, path: tuple[str, ...]) -> None:
        _check_not_editable(path)
        if path[:2] == ("claims", "role") and self.convention.moves_role:
            raise Untranslatable("looks inside the claim role, which PostgREST overwrites")

    def _inner_claim(self, document: Value) -> tuple[str, ...]:
        if not isinstance(document, Json) or document.path[0] != "claims" or len(document.path) < 2:
            raise Untranslatable("looks inside JSON that is not a claim")
        self._check_claim(document.path)
        return document.path

    def of_auth_function(self, function: Function) -> list[ValueCase] | None:
        claim = claim_read_by(function)
        if claim is None:
            return None
        if not claim:
            return only(Json(("claims",)))
        path = ("claims", claim)
        if function.returns != "uuid":
            return self._text(path)
        return _there_or_null(path, presence(path, values.EXAMPLES["uuid"], may_be_null=False))

    def setting(self, name: Value, missing_ok: Value = None) -> list[ValueCase]:
        if not isinstance(name, Constant):
            raise Untranslatable("reads a setting whose name is computed")
        if name.text in (callers.CLAIMS, callers.HEADERS):
            return only(Json(("claims" if name.text == callers.CLAIMS else "headers",)))
        if name.text == "role":
            return only(Constant(self.database_role, "text"))
        path = self.convention.path_of(name.text)
        if path is None:
            raise UnknownSetting(name.text.lower())
        if missing_ok != Constant("true", "bool"):
            self.required.append(presence(path))
        return self._text(path)

    def check(self, reach: Reach, settings: Settings) -> None:
        """Raises Untranslatable if a fact would not learn of the caller what the database does."""
        _check_not_editable(reach.strings | reach.names)
        if self.convention.moves_role and ("role" in reach.keys or reach.is_opaque):
            raise Untranslatable(
                "may read the claim role, which PostgREST overwrites; test current_user instead"
            )
        old_form = (n.removeprefix(_ONE_HEADER) for n in reach.reads if n.startswith(_ONE_HEADER))
        for header in sorted({*reach.headers, *old_form}):
            _check_header(header)
        for name in sorted(reach.reads - reach.keeps):
            if name in (COMPUTED, "application_name", "session_authorization"):
                raise Untranslatable(f"reads the setting {name}, which only the app can know")
            if "." in name and not (self.convention.knows(name) or _needs_no_value(name, settings)):
                raise UnknownSetting(name)

    def require(self, settings: frozenset[str]) -> None:
        """An app with one role sets all of its settings, and may take a missing one as a bypass."""
        for name in sorted(settings & self.convention.settings.keys()):
            path = self.convention.path_of(name)
            if path and self.database_role == self.convention.role:
                self.required.append(presence(path))

    def member(self, sign: str, document: Value, key: Value) -> list[ValueCase]:
        if not (isinstance(document, Json) and isinstance(key, Constant)):
            raise Untranslatable("reads the JSON of a column")
        keys = [key.text]
        if sign == "#>>" and re.fullmatch(r"\{[a-z_]\w*(,[a-z_]\w*)*\}", key.text, re.I):
            keys = key.text[1:-1].split(",")
        elif sign == "#>>" or key.type not in ("", "text"):
            raise Untranslatable("reads a claim by position")
        path = (*document.path, *keys)
        return only(Json(path)) if sign == "->" else self._text(path)

    def elements(self, document: Value) -> list[ValueCase]:
        path = self._inner_claim(document)
        # Beside a subquery, Electric fails on an empty list: the fault `empty_list`.
        has_some = Guard(f"size({cel_of(path)}) > 0", example=(path, [values.EXAMPLES["uuid"]]))
        return [ValueCase(logic.both(presence(path, []), has_some), Claim(path, is_list=True))]

    def has_key(self, document: Value, key: Value, wanted: bool) -> Condition:
        path = self._inner_claim(document)
        if not isinstance(key, Constant):
            raise Untranslatable("uses ? with a column")
        has_it = Guard(f"{values.cel_text(key.text)} in {cel_of(path)}", example=(path, [key.text]))
        return logic.both(presence(path, []), has_it if wanted else logic.opposite(has_it))


def _needs_no_value(name: str, settings: Settings) -> bool:
    """Whether a fact may read this setting as our own connection has it."""
    is_fixed = name.startswith("app.settings.") and settings.has_default(name)
    is_off = is_a_bypass(name) and not settings.own(name)
    is_optional = is_fixed or is_off or name.startswith(_CLIENTS_CHOICE)
    # The URL's role, or the caller's, might be the one with a value of its own.
    return bool(is_optional) and not settings.differs_by_role(name)


def _there_or_null(path: tuple[str, ...], is_there: Guard) -> list[ValueCase]:
    return [ValueCase(is_there, Claim(path)), ValueCase(logic.opposite(is_there), None)]


def unless_empty(cases: list[ValueCase], others: list[ValueCase]) -> list[ValueCase] | None:
    """`NULLIF(claim, '')` with one test of the claim, as each test more can double the rules."""
    claim = cases[0].value if cases else None
    if not isinstance(claim, Claim) or others not in map(only, values.EMPTY):
        return None
    is_there = presence(claim.path)
    if cases != _there_or_null(claim.path, is_there):
        return None
    is_filled = replace(is_there, cel=f'{is_there.cel} && {cel_of(claim.path)} != ""')
    return _there_or_null(claim.path, is_filled)


def _check_not_editable(texts: Iterable[str]) -> None:
    if editable := names_editable(" ".join(sorted(texts))):
        raise Untranslatable(
            f"trusts {editable[0]}, which users can edit; keep that in app_metadata or a table"
        )


def _check_header(name: str) -> None:
    """A client chooses its own headers, or leaves them out, but not those that a proxy adds."""
    if name == COMPUTED:
        raise Untranslatable("reads request.headers other than one at a time, by ->> and a name")
    try:
        is_own = name == own_header(name)
    except ValueError:
        is_own = False
    if not (is_own and _PROXIES_WORDS.isdisjoint(name.split("-"))):
        raise Untranslatable(f"reads {name}, HTTP's or a proxy's header, which a shape cannot")
