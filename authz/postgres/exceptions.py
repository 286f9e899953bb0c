"""What a database can raise. They are apart from the rest, so as to need no driver."""


class Unreachable(Exception):
    """A command cannot use its database. The text quotes no part of the URL."""


class UnfitValue(Exception):
    """PostgreSQL could not read a value as its type. That is the caller's fault, not an outage."""


class Raised(Exception):
    """A function that ran as a caller refused them, by RAISE. That is no outage either."""
