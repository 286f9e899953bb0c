"""The text of the values that fill a where clause's `$n`."""


def is_storable(text: str) -> bool:
    """Postgres text has no NUL, and UTF-8 has no lone surrogate."""
    return "\0" not in text and (text.isascii() or text.encode(errors="ignore").decode() == text)


def scalar_text(value: object) -> str:
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, int):
        return str(value)
    if isinstance(value, str) and is_storable(value):
        return value
    # Floats too: they may already have lost digits.
    raise ValueError("a value must be text without NUL, an integer or a boolean")


def array_text(values: object) -> str:
    """An array literal, sorted and distinct so that equal sets make one shape."""
    if not isinstance(values, list):
        # Text such as "{a,b}" would be read as two elements.
        raise ValueError("the where clause reads it as an array, so it must be a list")
    return array_literal(sorted({scalar_text(value) for value in values}))


def array_literal(texts: list[str]) -> str:
    escaped = (text.replace("\\", "\\\\").replace('"', '\\"') for text in texts)
    return "{" + ",".join(f'"{text}"' for text in escaped) + "}"
