"""A poll's renewed cookie goes to the browser at once, in a redirect to the same request.

With Electric's response it would wait for the poll to end, and then undo a sign-out or any other
change of the session that the user had made meanwhile.
"""

from urllib.parse import quote

from authz.electric.query import Query, form_pairs

# An app may set its cookie in every lookup, so a request with this mark is not redirected again.
MARK = "authz_renewed=1"
(_PAIR,) = form_pairs(MARK)


def was_redirected(query: Query) -> bool:
    return _PAIR in query.others


def without_mark(query: Query) -> Query:
    others = query.others.copy()
    others.remove(_PAIR)
    return query._replace(others=others)


def is_poll(query: Query) -> bool:
    return query.encoded("live") not in ("", "false")


def location(raw_query: str) -> str:
    """Only a query, since a gateway may have changed the host and the path."""
    same = quote(raw_query, safe="!$%&'()*+,/:;=?@[]", errors="surrogateescape")
    return f"?{same}&{MARK}"
