"""The kinds of single value in a configuration, and how each is read from text."""

import ipaddress
import re
from typing import Annotated, NamedTuple
from urllib.parse import urlsplit

from pydantic import (
    AfterValidator,
    BeforeValidator,
    ByteSize,
    Field,
    PlainSerializer,
    PlainValidator,
    TypeAdapter,
    WithJsonSchema,
)

from authz.base.risks import RiskCode
from authz.electric.identifiers import exact_name, parse_table
from authz.electric.literals import is_storable
from authz.electric.query import NEVER_PASSED, PROTOCOL_PARAMS, SHAPE_PATH
from authz.electric.review import RISK_CODES
from authz.electric.shape import ALL, History
from authz.outbound.egress import is_loopback
from authz.settings.findings import nearest
from authz.settings.origins import check_origin

_SECONDS = {"ms": 0.001, "s": 1, "m": 60, "h": 3600, "d": 86400}
_PROXIES_HEADER = re.compile(
    r"authorization|cookie|origin|host|connection|upgrade|te|transfer-encoding|expect|accept"
    r"|accept-encoding|if-none-match|x-forwarded-(method|uri|for|host|proto)|x-request-id"
    r"|(content|access-control|x-electric|x-envoy)-.*"
)


class FromVariable(str):
    """A value that was written as one `${NAME}`. Where a list is wanted, commas divide it."""


def split_variable(value: object) -> object:
    if isinstance(value, FromVariable):
        return [item.strip() for item in value.split(",") if item.strip()]
    return value


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def parse_address(text: str) -> Address:
    match = re.fullmatch(r"(?:\[([0-9a-fA-F:.]+)\]|([A-Za-z0-9_.-]+)):([0-9]{1,5})", text)
    if not match or not 0 < int(match[3]) < 65536:
        raise ValueError("write it as HOST:PORT, such as 127.0.0.1:9191")
    return Address(match[1] or match[2], int(match[3]))


def is_private_channel(url: str) -> bool:
    parts = urlsplit(url)
    return parts.scheme == "https" or (parts.scheme == "http" and is_loopback(parts.hostname or ""))


def parse_duration(value: object) -> float:
    match = re.fullmatch(r"([0-9]+(?:\.[0-9]+)?) ?(ms|s|m|h|d)|0", str(value))
    if not match:
        raise ValueError("write a duration with its unit, such as 500ms, 10s, 5m or 1h")
    return float(match[1]) * _SECONDS[match[2]] if match[1] else 0.0


def parse_history(value: object) -> History:
    if value == ALL:
        return ALL
    try:
        seconds = parse_duration(value)
    except ValueError as error:
        raise ValueError(f"{error}, or all") from None
    if not 1 <= seconds < 1e12:
        raise ValueError("give 1s or more, such as 1d, or all; to share no past, leave it out")
    return seconds


def _size(value: object) -> int:
    # By itself, ByteSize takes 0, and passes over any text after the unit.
    if not re.fullmatch(r"[1-9][0-9]* ?(|B|KiB|MiB)", str(value)):
        raise ValueError("write a size such as 9900, 16KiB or 1MiB")
    return int(TypeAdapter(ByteSize).validate_python(value))


def _listener(value: object) -> Address | None:
    if value == "off":
        return None
    host, port = parse_address(str(value))
    try:
        return Address(
            "127.0.0.1" if host == "localhost" else str(ipaddress.ip_address(host)), port
        )
    except ValueError:
        raise ValueError("a listener's host is an IP address, such as 0.0.0.0") from None


def check_url(text: str) -> str:
    try:
        parts = urlsplit(text)
        usable = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        usable = False
    if not usable or re.search(r"[\s\\]", text):
        raise ValueError("write a full URL that starts with https:// or http://")
    if "@" in parts.netloc:
        raise ValueError("keep credentials out of the URL; put them in headers")
    return text


def _base_url(text: str) -> str:
    if "?" in text or "#" in text or text.rstrip("/").endswith(SHAPE_PATH):
        raise ValueError(f"give Electric's base URL, without {SHAPE_PATH} or a query")
    return text.rstrip("/")


def unless_off(value: str | None) -> str | None:
    # A program that rewrites YAML, as Helm does, turns off into false.
    return None if value in ("off", "false") else value


def _not_blank(text: str) -> str:
    if not text.strip() or not is_storable(text):
        raise ValueError("this must be text that is not blank")
    return text


def _table(text: str) -> str:
    parse_table(text)
    return text


def _column(name: str) -> str:
    if name.startswith('"') or name != name.strip():
        raise ValueError("write the column's exact name, without SQL quotes")
    return exact_name(name)


def _passable(name: str) -> str:
    if name in NEVER_PASSED:
        raise ValueError("this parameter defines the shape or unlocks Electric, so it cannot pass")
    return name


def _own_parameter(name: str) -> str:
    if name in NEVER_PASSED | PROTOCOL_PARAMS or name.startswith(("subset__", "params[", "path[")):
        raise ValueError("this parameter is Electric's own")
    return name


def own_header(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9-]{0,63}", name):
        raise ValueError("use only letters, digits and -; proxies drop a header with _ in its name")
    if _PROXIES_HEADER.fullmatch(name.lower()):
        raise ValueError("this header belongs to HTTP, the proxy or the service; choose another")
    return name.lower()


def _form(pattern: str, advice: str) -> AfterValidator:
    def check(text: str) -> str:
        if not re.fullmatch(pattern, text, re.ASCII):
            raise ValueError(advice)
        return text

    return AfterValidator(check)


def _listed(value: object) -> object:
    value = split_variable(value)
    return [value] if isinstance(value, str) else value


def _audiences(value: object) -> object:
    # One audience can have commas of its own, as in CN=api,O=example.
    return str(value) if isinstance(value, FromVariable) and "=" in value else value


_AS_TEXT = WithJsonSchema({"type": ["string", "integer"]})
Duration = Annotated[float, BeforeValidator(parse_duration), _AS_TEXT]
Timeout = Annotated[float, Field(gt=0), BeforeValidator(parse_duration), _AS_TEXT]
HistorySetting = Annotated[History, BeforeValidator(parse_history), _AS_TEXT]
Size = Annotated[int, BeforeValidator(_size), _AS_TEXT]
Listener = Annotated[
    Address | None,
    PlainValidator(_listener),
    PlainSerializer(str),
    WithJsonSchema({"type": ["string", "boolean"]}),
]
Url = Annotated[str, AfterValidator(check_url)]
BaseUrl = Annotated[Url, AfterValidator(_base_url)]
BaseUrlOrOff = Annotated[
    BaseUrl | None, BeforeValidator(unless_off), WithJsonSchema({"type": ["string", "boolean"]})
]
Text = Annotated[str, AfterValidator(_not_blank)]
_RISK_CODES = sorted({*map(str, RiskCode), *RISK_CODES})


def _risk_code(code: str) -> str:
    if code not in _RISK_CODES:
        advice = nearest(code, _RISK_CODES) or "; `check` gives each risk's code"
        raise ValueError(f"is not the code of a risk{advice}")
    return code


Texts = Annotated[
    list[Text],
    Field(min_length=1),
    BeforeValidator(_listed),
    WithJsonSchema({"type": ["string", "array"], "items": {"type": "string"}}),
]
Audiences = Annotated[Texts, BeforeValidator(_audiences)]
OR_VARIABLE = BeforeValidator(split_variable)
Accepted = Annotated[
    list[Annotated[str, AfterValidator(_risk_code)]],
    OR_VARIABLE,
    WithJsonSchema({"type": "array", "items": {"enum": _RISK_CODES}}),
]
Cel = Annotated[Text, WithJsonSchema({"type": ["string", "integer", "boolean"]})]
Name = Annotated[str, _form(r"\w[\w.-]*", "a name has only ASCII letters, digits, _, . and -")]
FactName = Annotated[
    str, _form(r"[A-Za-z_]\w*", "a fact's name has only letters, digits and _, as in is_admin")
]
SettingName = Annotated[
    str,
    _form(
        r"[A-Za-z_]\w*(\.[A-Za-z_][\w$]*)+|search_path|row_security|timezone",
        "use a name with a dot, such as app.tenant_id, or search_path, row_security or timezone",
    ),
]
HeaderName = Annotated[str, _form(r"[\w-]+", "a header's name has only letters, digits and -")]
OwnHeader = Annotated[str, AfterValidator(own_header)]
OwnParam = Annotated[
    str,
    _form(r"[\w.\[\]-]+", "use only letters, digits and _ . - [ ]"),
    AfterValidator(_own_parameter),
]
Prefix = Annotated[
    str, _form(r"(?:/[\w~-][\w.~-]*)+", "write a path such as /sync, with no final slash")
]
CookieName = Annotated[str, _form(r"[\w!#$%&'*+.^`|~-]+", "this is not a cookie's name")]
TableName = Annotated[str, AfterValidator(_table)]
Columns = Annotated[list[Annotated[str, AfterValidator(_column)]], Field(min_length=1), OR_VARIABLE]
PassParam = Annotated[
    str, _form(r"[A-Za-z][\w-]*", "use only letters, digits, _ and -"), AfterValidator(_passable)
]
Origin = Annotated[str, AfterValidator(check_origin)]
ShapePath = Annotated[
    str,
    _form(
        r"(?:/(?:[\w~-][\w.~-]*|\{[A-Za-z_]\w*\}))+",
        "write a path such as /shapes/projects/{project}/tasks; a capture is a whole segment",
    ),
]
