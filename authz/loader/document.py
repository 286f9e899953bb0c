"""Reading a YAML file into plain data that remembers its lines."""

import re
from codecs import BOM_UTF16_BE, BOM_UTF16_LE
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml

from authz.base import paths
from authz.settings.findings import Location

_MAX_NODES = 500_000  # aliases can multiply a small file
_MAX_DEPTH = 40
_MAX_MERGES = 5  # side by side, and one inside another
_MERGE = "tag:yaml.org,2002:merge"
_Loader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)


@dataclass(frozen=True)
class Problem:
    file: str
    line: int | None
    setting: str
    message: str
    risk: str | None = None  # its code, if `accept` can waive it

    def __str__(self) -> str:
        place = f"{self.file}:{self.line}" if self.line else self.file
        text = ": ".join(part for part in (place, self.setting, self.message) if part)
        return f"{text} (risk: {self.risk})" if self.risk else text


class ConfigError(Exception):
    def __init__(self, problems: list[Problem]) -> None:
        self.problems = sorted(dict.fromkeys(problems), key=lambda one: (one.file, one.line or 0))
        self.files: list[Path] = []  # those read so far; a change to one may be the fix
        super().__init__("\n".join(map(str, self.problems)))


def read_text(path: Path) -> str:
    """A file's text, in the encodings that PyYAML reads. Raises ValueError with the cause."""
    try:
        data = path.read_bytes()
        text: str = yaml.reader.Reader(data).buffer
    except OSError as error:
        raise ValueError(f"cannot be read: {paths.cause_of(error)}") from None
    except yaml.reader.ReaderError as error:
        raise ValueError(_why_not_text(data, error)) from None
    # The reader keeps the byte-order mark, and ends the text with a NUL.
    return re.sub(r"\r\n?", "\n", text.removeprefix("\ufeff").removesuffix("\0"))


def _why_not_text(data: bytes, error: yaml.reader.ReaderError) -> str:
    is_marked_utf16 = data.startswith((BOM_UTF16_LE, BOM_UTF16_BE)) and b"\0\0" not in data[:4]
    if b"\0" in data and not is_marked_utf16:
        return "has NUL bytes, like UTF-32, or UTF-16 with no byte-order mark; save it as UTF-8"
    if error.encoding == "unicode":  # it was decoded
        return "has a control character"
    line = data.count(b"\n", 0, error.position) + 1
    return f"line {line} is not valid Unicode text; save it as UTF-8"


@dataclass
class Document:
    name: str
    data: Any = None
    lines: dict[Location, int] = field(default_factory=dict)
    problems: list[Problem] = field(default_factory=list)
    warnings: list[tuple[Location, str]] = field(default_factory=list)
    strays: set[Location] = field(default_factory=set)  # keys that may be the rest of a value
    origins: dict[Location, str] = field(default_factory=dict)  # of entries that were included
    first_line: str = field(default="", repr=False)

    def file_of(self, location: Location) -> str:
        return self.origins.get(location[:2], self.name)

    def report(self, location: Location, message: str, line: int | None = None) -> None:
        self.problems.append(self.problem(location, message, line))

    def problem(self, location: Location, message: str, line: int | None = None) -> Problem:
        known = (self.lines.get(location[:end]) for end in range(len(location), -1, -1))
        setting = "".join(self._shown(location[: end + 1]) for end in range(len(location)))
        line = line or next(filter(None, known), None)
        return Problem(self.file_of(location), line, setting.lstrip("."), message)

    def _shown(self, at: Location) -> str:
        """The last step. A misplaced secret can end up as a key, as in `{secret:abc}`."""
        key = at[-1]
        if isinstance(key, int):
            return f"[{key}]"
        is_a_name = re.fullmatch(r"[\w.-]{0,31}", key) and at not in self.strays
        return f".{key}" if is_a_name else ".(key not shown)"

    def raise_problems(self) -> None:
        if self.problems:
            raise ConfigError(self.problems)


ReadScalar = Callable[[Document, Location, yaml.ScalarNode], Any]


def read_document(path: Path, scalar: ReadScalar) -> Document:
    name = paths.shown(path)
    try:
        text = read_text(path)
    except ValueError as error:
        raise ConfigError([Problem(name, None, "", str(error))]) from None
    return parse_document(name, text, scalar)


def parse_document(name: str, text: str, scalar: ReadScalar, at: Location = ()) -> Document:
    """`at` is where the text's value belongs, if it is one part of a file."""
    document = Document(name, first_line=text.partition("\n")[0])
    try:
        _refuse_tags(document, text)
        root = yaml.compose(text, _Loader)
        if root is None:
            raise ValueError("is empty")
        document.data = _convert(document, at, root, scalar)
    except yaml.MarkedYAMLError as error:
        raise ConfigError([_syntax_problem(document.name, text, error)]) from None
    except (yaml.YAMLError, UnicodeError):
        raise ConfigError([Problem(document.name, None, "", "has a control character")]) from None
    except ValueError as error:
        raise ConfigError([Problem(document.name, None, "", str(error))]) from None
    return document


def _refuse_tags(document: Document, text: str) -> None:
    # `when: ! claims.banned` would silently lose its negation.
    for token in yaml.scan(text, _Loader):
        if isinstance(token, yaml.TagToken):
            advice = "YAML reads a leading ! as a tag; put the value in quotes"
            document.report((), advice, token.start_mark.line + 1)
    document.raise_problems()


def _syntax_problem(name: str, text: str, error: yaml.MarkedYAMLError) -> Problem:
    line = error.problem_mark.line if error.problem_mark else 0
    source = "".join(text.split("\n")[line : line + 1])
    # PyYAML quotes the text at fault, which may be a secret.
    cause = re.sub(r"""((?:found|got)[^'"]*)['"].*['"]""", r"\1...", error.problem or "")
    if "\t" in source:
        advice = "indent with spaces, not tabs"
    elif "\xa0" in text:
        advice = "the file has no-break spaces, as text from web pages does; use plain ones"
    elif "${" in source:
        advice = 'inside {} or [], write "${NAME}" in quotes'
    else:
        advice = "check the indentation, and quote values that hold : { [ or quotes"
    return Problem(name, line + 1, "", f"is not valid YAML ({cause}); {advice}")


def _convert(document: Document, at: Location, node: yaml.Node, scalar: ReadScalar) -> Any:
    document.lines.setdefault(at, node.start_mark.line + 1)
    if len(at) > _MAX_DEPTH or len(document.lines) > _MAX_NODES:
        raise ValueError("is too large or too deeply nested; does an alias refer to itself?")
    if isinstance(node, yaml.ScalarNode):
        return scalar(document, at, node)
    if isinstance(node, yaml.SequenceNode):
        return [_convert(document, (*at, i), item, scalar) for i, item in enumerate(node.value)]
    mapping: dict[str, Any] = {}
    for key_node, value_node in _pairs(node):
        key, line = key_node.value, key_node.start_mark.line + 1
        if not isinstance(key, str):
            document.report(at, "a key must be text; put CEL maps in quotes", line)
        elif key in mapping:
            first = document.lines[(*at, key)]
            document.report((*at, key), f"repeats the key on line {first}; keep one", line)
        else:
            document.lines[(*at, key)] = line
            if isinstance(node, yaml.MappingNode) and node.flow_style and value_node.value == "":
                document.strays.add((*at, key))  # as in {secret: abc,def}
            mapping[key] = _convert(document, (*at, key), value_node, scalar)
    return mapping


def _pairs(mapping: yaml.Node, depth: int = 0) -> list[tuple[yaml.Node, yaml.Node]]:
    """Its own keys and values, then those that it takes from other mappings by `<<`."""
    pairs = [(key, value) for key, value in mapping.value if key.tag != _MERGE]
    merges = [value for key, value in mapping.value if key.tag == _MERGE]
    for source in _merged(mapping, merges, depth) if merges else ():
        taken = [key.value for key, _ in pairs]
        pairs += [pair for pair in _pairs(source, depth + 1) if pair[0].value not in taken]
    return pairs


def _merged(mapping: yaml.Node, merges: list[yaml.Node], depth: int) -> list[yaml.Node]:
    sources = merges[0].value if isinstance(merges[0], yaml.SequenceNode) else merges
    are_mappings = all(isinstance(source, yaml.MappingNode) for source in sources)
    if len(merges) > 1 or not are_mappings or depth > _MAX_MERGES or len(sources) > _MAX_MERGES:
        raise ValueError(
            f"has a wrong << near line {mapping.start_mark.line + 1}; give one for each mapping, "
            f"with up to {_MAX_MERGES} other mappings, as in <<: [*first, *second]"
        )
    return sources
