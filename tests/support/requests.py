"""Random requests that start near a valid one, so that many get deep into the decision."""

import json
from urllib.parse import quote, quote_plus

from hypothesis import strategies as st

from authz.decision.request import Request
from tests.support.core import items, sent_headers, token

CLAIM = {"table": "items", "where": "org_id = $1", "params": ["a"], "columns": ["id", "title"]}
POLICY = {"shapes": items(columns=CLAIM["columns"])}
_CREDENTIALS = {
    "shape token": f"Bearer {token(shape=CLAIM, ttl=10**6)}",
    "login": f"bearer {token(org_id='a', ttl=10**6)}",
    "forged": f"Bearer {token('x' * 32, shape=CLAIM)}",
    "nobody": "",
}
_VALID = {"table": "items", "where": "org_id = $1", "params[1]": "a", "columns": "id,title"}
_NAMES = [
    *_VALID,
    *("queryable_columns", "params[2]", "params[01]", "params", "params[]", "table[]", "TABLE"),
    *("offset", "handle", "live", "replica", "cursor", "secret", "api_secret", "source_id"),
    *("subset__where", "subset__params[1]", "subset__limit", "subset[where]", "subset", "subset__"),
]
_VALUES = [
    "",
    " ",
    "users",
    "PUBLIC.items",
    '"Items"',
    "true",
    "b",
    "id",
    '"title",id',
    "id,secret",
]
_VALUES += ["x&table=users", "x;table=users", "x#", "%", "-1", "a"]

_text = st.text(st.characters(codec="utf-8"), max_size=6)
_spelling = st.sampled_from(
    [
        quote_plus,
        quote_plus,
        quote,
        lambda text: "".join(f"%{b:02x}" for b in text.encode()),
        lambda text: text.replace(" ", "+"),
    ]
)
_names, _values = st.sampled_from(_NAMES), st.sampled_from(_VALUES) | _text
_objects = st.dictionaries(
    st.sampled_from(["where", "limit", "table", "subset", "columns"]), _values, max_size=2
)
_bodies = st.none() | st.binary(max_size=4) | _objects.map(lambda o: json.dumps(o).encode())


def _mostly(usual, rest):
    return st.integers(0, 9).flatmap(lambda roll: rest if roll > 7 else st.sampled_from(usual))


@st.composite
def requests(draw):
    pairs = [(name, draw(_mostly([value], _values))) for name, value in _VALID.items()]
    pairs = pairs[draw(_mostly([0], st.integers(0, 4))) :]
    pairs += draw(st.lists(st.tuples(_names | _text, _values), max_size=2))
    pieces = [f"{draw(_spelling)(k)}={draw(_spelling)(v)}" for k, v in draw(st.permutations(pairs))]
    noise = draw(_mostly([b""], st.binary(max_size=8))).decode(errors="surrogateescape")
    path = draw(
        _mostly(["/v1/shape"] * 3 + ["/shapes/items"], st.sampled_from(["/v1/shape/", "/"]))
    )
    who = draw(_mostly(["shape token", "login"], st.sampled_from(["forged", "nobody"])))
    method = draw(_mostly(["GET", "GET", "POST"], st.sampled_from(["HEAD", "DELETE", "OPTIONS"])))
    body = draw(_bodies) if method == "POST" else None
    return who, Request(
        method,
        f"{path}?{'&'.join(pieces)}{noise}",
        sent_headers(authorization=_CREDENTIALS[who]) if _CREDENTIALS[who] else {},
        body=body,
    )
