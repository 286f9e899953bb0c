"""What one piece of code names, reads and sets, by itself.

SQL and PL/pgSQL are split by PostgreSQL's own scanner, and its parser decodes each name and string,
so no quoting, escape or comment hides one. Code in another language can only be split into words.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import dropwhile
from typing import Literal, NamedTuple

import postgast
from postgast import pg_query_pb2 as pg

HEADERS = "request.headers"
COMPUTED = "(a computed name)"
_OF_THE_ROLE = re.compile(
    r"current_user|current_role|pg_has_role|has_\w+_privilege|row_security_active"
    r"|information_schema|current_schemas?"
)
# These run SQL that they are given as text, or show settings without naming one.
_INDIRECT = re.compile(
    r"execute|\w+_to_xml\w*|ts_stat|ts_rewrite|dblink\w*|crosstab\d?|connectby"
    r"|pg_settings|pg_show_all_settings"
)
_FOREIGN_TOKEN = re.compile(r"'+([\w.$-]+)'+|(\w+)|(->>?|::|[^\s\"\\])")


class Token(NamedTuple):
    kind: Literal["name", "string", "sign"]
    text: str


_CLOSE, _COMMA, _DOT, _CAST = (Token("sign", sign) for sign in (")", ",", ".", "::"))
_ARROWS = (Token("sign", "->"), Token("sign", "->>"))
# What may stand between the name request.headers and the arrow that picks one of them.
_BEFORE_ARROW = {_CLOSE, _COMMA, _CAST, Token("string", ""), Token("string", "{}")}
_BEFORE_ARROW |= {Token("name", name) for name in ("true", "false", "text", "json", "jsonb")}


@dataclass
class Mentions:
    names: set[str] = field(default_factory=set)  # keywords too
    strings: set[str] = field(default_factory=set)
    reads: set[str] = field(default_factory=set)  # settings
    sets: set[str] = field(default_factory=set)  # perhaps
    keeps: set[str] = field(default_factory=set)  # those that it gives to set_config
    headers: set[str] = field(default_factory=set)
    names_role: bool = False  # as current_user does
    is_opaque: bool = False  # it may do more than it shows


@lru_cache(4096)
def mentions_in(code: str, is_sql: bool = True) -> Mentions:
    try:
        tokens = list(_sql_tokens(code) if is_sql else _foreign_tokens(code))
    except (postgast.PgQueryError, UnicodeError):
        return mentions_in(code, is_sql=False)
    found = Mentions(is_opaque=not is_sql)
    for index, (kind, text) in enumerate(tokens):
        if kind == "string":
            found.strings.add(text)
        elif kind == "name":
            is_field = tokens[index - 1 : index] == [_DOT]
            _note(found, text, is_field, tokens[index + 1 : index + 30])
    return found


def _note(found: Mentions, name: str, is_field: bool, after: list[Token]) -> None:
    found.names.add(name)
    found.names_role |= bool(_OF_THE_ROLE.fullmatch(name)) or (name == "user" and not is_field)
    found.is_opaque |= bool(_INDIRECT.fullmatch(name))
    if name == "current_setting":
        found.reads.add(setting := _first_argument(after))
        if setting == HEADERS:
            found.headers.add(_header_picked(after[2:]))
    elif name == "set_config":
        found.sets.add(setting := _first_argument(after))
        found.keeps |= {setting} - {COMPUTED}
    elif name in ("set", "reset") and not is_field:
        found.sets.add(_setting_named(after) or COMPUTED)
    elif name == "show" and not is_field and (setting := _setting_named(after)):
        found.reads.add({"all": COMPUTED, "authorization": COMPUTED}.get(setting, setting))
        found.headers |= {COMPUTED} if setting == HEADERS else set()


def _first_argument(call: list[Token]) -> str:
    match call:
        case [("sign", "("), ("string", name), ("sign", "," | ")"), *_]:
            return name.lower()
        case [("sign", "("), ("string", _), ("sign", "::"), ("name", "text"), *rest]:
            return _first_argument([*call[:2], *rest])
    return COMPUTED


def _header_picked(tokens: list[Token]) -> str:
    match list(dropwhile(_BEFORE_ARROW.__contains__, tokens)):
        case [arrow, ("string", name), *_] if arrow in _ARROWS:
            return name
    return COMPUTED


def _setting_named(tokens: list[Token]) -> str:
    """The dotted name after SET or SHOW, or nothing."""
    match tokens:
        case [("name", name), ("sign", "."), *rest]:
            return f"{name.lower()}.{_setting_named(rest)}"
        case [("name", "local" | "session"), ("name", _), *_]:
            return _setting_named(tokens[1:])
        case [("name", name), *_]:
            return name.lower()
    return ""


def _sql_tokens(code: str) -> Iterator[Token]:
    data = code.encode()
    scanned = [
        t for t in postgast.scan(code).tokens if t.token not in (pg.SQL_COMMENT, pg.C_COMMENT)
    ]
    while scanned:
        # U&"..." UESCAPE '!' is one name.
        length = 3 if [token.token for token in scanned[1:2]] == [pg.UESCAPE] else 1
        parts, scanned[:length] = scanned[:length], []
        first, text = parts[0], data[parts[0].start : parts[-1].end].decode()
        if first.keyword_kind:
            yield Token("name", text.lower())
        elif first.token in (pg.IDENT, pg.UIDENT):
            yield Token("name", _parsed(text).column_ref.fields[0].string.sval)
        elif first.token in (pg.SCONST, pg.USCONST):
            yield Token("string", _parsed(text).a_const.sval.sval)
        else:
            yield Token("sign", text)


@lru_cache(4096)
def _parsed(token: str) -> pg.Node:
    return postgast.parse(f"select {token}").stmts[0].stmt.select_stmt.target_list[0].res_target.val


def _foreign_tokens(code: str) -> Iterator[Token]:
    for string, word, sign in _FOREIGN_TOKEN.findall(code):
        if word:
            yield Token("name", word.lower())
        else:
            yield Token("string", string) if string else Token("sign", sign)
    # Any of its names may be a quoted one, which keeps its case and may have spaces.
    for name in (*re.findall(r"\w+", code), *re.findall(r'"([^"\n\\]+)\\?"', code)):
        if not name.islower() or not name.isidentifier():
            yield from (_COMMA, Token("name", name))
