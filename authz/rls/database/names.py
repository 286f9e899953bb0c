"""A name from the database, as it is written in SQL or shown to people."""


def printable(text: str) -> str:
    """For a comment or a terminal: one line, whatever the database holds."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
