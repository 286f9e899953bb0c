"""What a policy reads of its caller, as claims and headers."""

import re
from dataclasses import dataclass, field

from pydantic import TypeAdapter, ValidationError

from authz.rls import callers, logic
from authz.rls.cases import Case, only
from authz.rls.catalog import Function
from authz.rls.logic import Condition, Guard, Untranslatable
from authz.rls.values import EXAMPLES, Claim, Constant, Json, Value, cel_of, cel_text, presence
from authz.settings.values import OwnHeader

_SUPABASE = {"auth.uid": "sub", "auth.role": "role", "auth.email": "email", "auth.jwt": ""}
_HEADER: TypeAdapter[str] = TypeAdapter(OwnHeader)


@dataclass
class Claims:
    convention: callers.Convention
    role: str | None  # the claim; it is not fixed where the convention has a role
    required: list[Guard] = field(default_factory=list)  # without these, the query fails

    def _text(self, path: tuple[str, ...]) -> list[Case]:
        if path == ("claims", "role") and not self.convention.role:
            return only((self.role and Constant(self.role, "text")) or None)
        if path[0] == "headers":
            _check_header(path)
        return _there_or_null(path, presence(path))

    def of_supabase(self, name: str, function: Function) -> list[Case] | None:
        claim = _SUPABASE.get(name)
        if claim is None or not _is_stock(function, claim):
            return None
        if not claim:
            return only(Json(("claims",)))
        path = ("claims", claim)
        if function.returns != "uuid":
            return self._text(path)
        return _there_or_null(path, presence(path, EXAMPLES["uuid"], may_be_null=False))

    def setting(self, name: Value, missing_ok: Value = None) -> list[Case]:
        if not isinstance(name, Constant):
            raise Untranslatable("reads a setting whose name is computed")
        if name.text in (callers.CLAIMS, callers.HEADERS):
            return only(Json(("claims" if name.text == callers.CLAIMS else "headers",)))
        path = self.convention.path_of(name.text)
        if path is None:
            raise Untranslatable(f"reads a setting; pass --setting {name.text}=CLAIM")
        if missing_ok != Constant("true", "bool"):
            self.required.append(presence(path))
        return self._text(path)

    def member(self, sign: str, document: Value, key: Value) -> list[Case]:
        if not (isinstance(document, Json) and isinstance(key, Constant)):
            raise Untranslatable("reads the JSON of a column")
        keys = [key.text]
        if sign == "#>>" and re.fullmatch(r"\{[a-z_]\w*(,[a-z_]\w*)*\}", key.text, re.I):
            keys = key.text[1:-1].split(",")
        elif sign == "#>>" or key.type not in ("", "text"):
            raise Untranslatable("reads a claim by position")
        path = (*document.path, *keys)
        return only(Json(path)) if sign == "->" else self._text(path)

    def elements(self, document: Value) -> list[Case]:
        path = _inner_claim(document)
        # Beside a subquery, Electric fails on an empty list.
        has_some = Guard(f"size({cel_of(path)}) > 0", example=(path, [EXAMPLES["uuid"]]))
        return [Case(logic.both(presence(path, []), has_some), Claim(path, is_list=True))]

    def has_key(self, document: Value, key: Value, wanted: bool) -> Condition:
        path = _inner_claim(document)
        if not isinstance(key, Constant):
            raise Untranslatable("uses ? with a column")
        has_it = Guard(f"{cel_text(key.text)} in {cel_of(path)}", example=(path, [key.text]))
        return logic.both(presence(path, []), has_it if wanted else logic.opposite(has_it))


def _there_or_null(path: tuple[str, ...], is_there: Guard) -> list[Case]:
    return [Case(is_there, Claim(path)), Case(logic.opposite(is_there), None)]


def _is_stock(function: Function, claim: str) -> bool:
    """Supabase has spelled these in several ways. One that does more is read like any function."""
    words = re.findall(r"'[^']*'|\w+|[^\w\s(),;:']+", function.body)
    words = [word if word[0] == "'" else word.lower() for word in words]
    text = " ".join(word for word in words if word not in ("jsonb", "json", "uuid", "text"))
    one = f"{callers.ONE_CLAIM}{claim}".rstrip(".")
    read = rf"current_setting '({one}|{callers.CLAIMS})'( true)?"
    member = f" ->> '{claim}'" if claim and f"'{callers.CLAIMS}'" in text else ""
    # Outside the member, a NULLIF makes null of an empty claim, which no uuid is.
    before, after = ("( nullif)?", "( '')?") if function.returns == "uuid" else ("", "")
    form = rf"(select|return){before}( coalesce)?( {read}| nullif {read} ''){{1,2}}{member}{after}"
    is_alone = all(s in ('search_path=""', "search_path=pg_catalog") for s in function.settings)
    is_of_its_type = claim != "sub" or ("uuid" in words) == (function.returns == "uuid")
    keeps_empty_text = function.returns == "uuid" or not claim or bool(member)
    return bool(re.fullmatch(form, text)) and is_alone and is_of_its_type and keeps_empty_text


def _inner_claim(document: Value) -> tuple[str, ...]:
    if not isinstance(document, Json) or document.path[0] != "claims" or len(document.path) < 2:
        raise Untranslatable("looks inside JSON that is not a claim")
    return document.path


def _check_header(path: tuple[str, ...]) -> None:
    try:
        is_usable = path[1:] == (_HEADER.validate_python(path[1]),)
    except ValidationError:
        is_usable = False
    if not is_usable:
        raise Untranslatable("reads a header that a shape cannot")
