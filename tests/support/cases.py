"""One table of requests and what must come of them, for every proxy."""

import itertools
import json
from dataclasses import dataclass, field

from authz.loopback.network import free_address
from harness.standin import short_hash
from tests.support.core import ADMIN, API, BY_ORG, GATEKEEPER_SECRET, LOGIN_SECRET, query, token
from tests.support.deployment import ITEMS, OTHER_ITEMS, ROOMS, USERS

A, B, EVERY = [1, 2, 3], [4, 5], [1, 2, 3, 4, 5]
SHAPE = {"table": ITEMS, "where": "org_id = $1", "params": ["a"]}
VISIBLE = {"id", "org_id", "title"}


def url(**changes):
    stated = {"table": ITEMS, "where": "org_id = $1", "p1": "a", "offset": "-1"} | changes
    return "/v1/shape?" + query(**{k: v for k, v in stated.items() if v is not None})


def signed(**changes):
    return token(shape=SHAPE | changes)


def login(**claims):
    return token(LOGIN_SECRET, **claims)


def colliding_organisations():
    """Two whose shapes of ROOMS have one short hash at the stand-in."""
    seen = {}
    for org in map("org{}".format, itertools.count()):
        columns = ("id", "org_id", "secret_note", "title")
        key = short_hash(ROOMS, f"org_id = '{org}'::text", columns, "default", "full")
        if seen.setdefault(key, org) != org:
            return seen[key], org


@dataclass
class Case:
    name: str
    target: str
    bearer: str | None
    expect: list | str  # the IDs returned, or "STATUS" or "STATUS reason"
    method: str = "GET"
    body: bytes | dict | None = None
    headers: list = field(default_factory=list)
    columns: set | None = None
    leaks: list | None = None  # the IDs that Electric itself returns for this request
    rewritten: bool = False  # allowed only where the proxy rewrites the URL
    stolen_handle: bool = False  # the target gets the handle of OWNER's shape
    unlike: dict = field(default_factory=dict)  # where a kind of proxy has its own outcome


GOOD, NARROW = signed(), signed(columns=["id", "title"])
ANN, BOB, ROOT = login(org_id="a"), login(org_id="b"), login(roles=["admin"])
MISMATCH, BAD_CLAIM, BAD_BODY = "403 shape_mismatch", "403 invalid_shape_claim", "400 invalid_body"
WHOLE = url(where=None, p1=None)
PROBE = "secret_note = 'note 2'"
UNSAFE = "400 unsafe_subset"
# As many rows come back as there are users whose hash starts so.
READS_USERS = f"id LIMIT (SELECT count(*) FROM {USERS} WHERE password_hash LIKE 'hash-b%')"
EITHER = "(org_id = 'a' OR id = 4)"
OWNER, THIEF = colliding_organisations()
SUBSET = {"where": "id > $1", "params": {"1": "1"}}
OWN = "/shapes/items?offset=-1"
EXAMPLE = {"namespace": None, "table": ITEMS, "where": None, "columns": None}

# fmt: off
CLAIMS = [
    Case("the signed shape", url(), GOOD, A),
    Case("a token of Electric's gatekeeper example", WHOLE, token(iss="Joken", aud="Joken", shape=EXAMPLE), EVERY),
    Case("table in upper case", url(table=ITEMS.upper()), GOOD, A),
    Case("table in quotes", url(table=f'"{ITEMS}"'), GOOD, A),
    Case("table with its schema", url(table=f"public.{ITEMS}"), GOOD, A),
    Case("namespace in the claim", url(), signed(namespace="PUBLIC"), A),
    Case("another namespace in the claim", url(), signed(namespace="other"), MISMATCH),
    Case("a quoted table in another case", url(table=OTHER_ITEMS), GOOD, MISMATCH, leaks=[9]),
    Case("a quoted table that is signed", url(table=OTHER_ITEMS), signed(table=OTHER_ITEMS), [9]),
    Case("another table", url(table=USERS), GOOD, MISMATCH, leaks=[71]),
    Case("no where", WHOLE, GOOD, MISMATCH, leaks=EVERY),
    Case("empty where", url(where=""), GOOD, MISMATCH, leaks=EVERY),
    Case("empty where and columns as absent", url(where="", p1=None, columns=""), signed(where="", params=None), EVERY),
    Case("where spelled otherwise", url(where="org_id=$1"), GOOD, MISMATCH),
    Case("where with more SQL", url(where="org_id = $1 or true"), GOOD, MISMATCH, leaks=EVERY),
    Case("another parameter", url(p1="b"), GOOD, MISMATCH, leaks=B),
    Case("an extra parameter", url(p2="b"), GOOD, MISMATCH),
    Case("params as a map", url(), signed(params={"1": "a"}), A),
    Case("integer and boolean params", url(where="id = $1 and $2", p1=4, p2="true"), signed(where="id = $1 and $2", params=[4, True]), [4]),
    Case("a parameter that looks like a query", url(p1="a&table=x#{b} +%"), signed(params=["a&table=x#{b} +%"]), []),
    Case("raw brackets and %20", f"/v1/shape?table={ITEMS}&where=org_id%20%3D%20%241&params[1]=a&offset=-1", GOOD, A),
    Case("columns as a set", url(columns='"title","id"'), NARROW, A, columns={"id", "title"}),
    Case("columns as one string", url(columns="id,title"), signed(columns='TITLE,"id"'), A, columns={"id", "title"}),
    Case("columns left out", url(), NARROW, MISMATCH, leaks=A),
    Case("empty columns", url(columns=""), NARROW, MISMATCH, leaks=A),
    Case("more columns", url(columns="id,title,secret_note"), NARROW, MISMATCH, leaks=A),
    Case("fewer columns", url(columns="id"), NARROW, MISMATCH),
    Case("queryable columns left out", url(), signed(queryable_columns=sorted(VISIBLE)), A, columns=VISIBLE, rewritten=True),
    Case("wider queryable columns", url(columns="id,title", queryable_columns="id,title,secret_note"), NARROW, MISMATCH),
    Case("replica not pinned", url(replica="full"), GOOD, A),
    Case("replica pinned and stated", url(replica="full"), signed(replica="full"), A),
    Case("replica pinned and contradicted", url(replica="full"), signed(replica="default"), MISMATCH),
    Case("an unknown key in the claim", WHOLE, token(shape={"table": ITEMS, "wher": "false"}), BAD_CLAIM, leaks=EVERY),
    Case("a wrong type in the claim", WHOLE, signed(where=False, params=None), BAD_CLAIM),
    Case("a blank where in the claim", url(where=" ", p1=None), signed(where=" ", params=None), BAD_CLAIM, leaks=EVERY),
    Case("an empty column list", url(), signed(columns=[]), BAD_CLAIM),
    Case("a shape claim from a login issuer", url(table=USERS), login(shape=SHAPE | {"table": USERS}), "400 ambiguous_shape", leaks=[71]),
    Case("a shape token on a policy path", OWN, token(shape=SHAPE, roles=["admin"]), "403 shape_token_scope"),
]
STATUSES = [
    Case("no token", url(), None, "401 missing_credentials"),
    Case("a false signature", url(), token("x" * 32, shape=SHAPE), "401 invalid_token"),
    Case("an unsigned token", url(), token(None, "none", shape=SHAPE), "401 invalid_token"),
    Case("an expired token", url(), token(ttl=-60, shape=SHAPE), "401 token_expired"),
    Case("no exp", url(), token(exp=..., shape=SHAPE), "401 invalid_token"),
    Case("bearer in lower case", url(), None, A, headers=[("authorization", f"bEaReR {GOOD}")]),
    Case("two Authorization headers", url(), GOOD, "401 invalid_token", headers=[("Authorization", "Bearer x")], unlike={"nginx": "400"}),
    Case("a token past the limit", url(), token(shape=SHAPE, pad="x" * 13000), "401 token_too_large"),
    Case("a token too long for Electric's headers", url(), token(shape=SHAPE, pad="x" * 11000), A),
    Case("a final slash", url().replace("?", "/?"), GOOD, "404 not_found"),
    Case("an encoded path", url().replace("shape", "%73hape"), GOOD, "404 not_found", unlike={"traefik": A}),
    Case("another of Electric's routes", "/v1/health", GOOD, "404 not_found"),
    Case("DELETE", url(), GOOD, "405 method_not_allowed", "DELETE"),
    Case("OPTIONS that is no preflight", url(), GOOD, "405 method_not_allowed", "OPTIONS"),
    Case("text that is not UTF-8", url() + "&cursor=%FF", GOOD, "400 invalid_query"),
    Case("a target too long for Electric", url(cursor="x" * 9900), GOOD, "414 target_too_long"),
    Case("a long target", url(cursor="x" * 9000), GOOD, A),
    Case("an authorizer out of reach", "/shapes/asked?offset=-1", ANN, "503 authorizer_unavailable"),
]
TRAPS = [
    Case("a repeated table", url() + f"&table={USERS}", GOOD, "400 duplicate_parameter", leaks=[71]),
    Case("a repeated parameter, spelled otherwise", url() + "&params[1]=b", GOOD, "400 duplicate_parameter", leaks=B),
    Case("an encoded key", url() + "&%77here=true", GOOD, "400 duplicate_parameter", leaks=EVERY),
    Case("a semicolon", url(cursor="") + f"&log=full&cache-buster=x;table={USERS}", GOOD, A, unlike={"traefik": "400 duplicate_parameter"}),
    Case("the client's own secret", url(secret="wrong", api_secret="x", source_id="y"), GOOD, A, rewritten=True),
    Case("a subset in the nested spelling", url(columns="id,title") + "&" + query(**{"subset[where]": PROBE}), NARROW, A, leaks=[2], rewritten=True),
    Case("parameters sent after a 409", url(expired_handle="1-1", cursor="", **{"cache-buster": "x"}), GOOD, A),
    Case("a subset by GET", url(subset__where="id > $1", subset__params='{"1":"1"}'), GOOD, [2, 3]),
    Case("a subset cannot widen the filter", url(subset__where="org_id = 'b' or id = 1"), GOOD, [1]),
    Case("a subset filter on a hidden column", url(columns="id,title", subset__where=PROBE), NARROW, UNSAFE, leaks=[2], rewritten=True),
    Case("a subset order on a hidden column", url(columns="id,title", subset__order_by="secret_note desc", subset__limit=1), NARROW, UNSAFE, leaks=[3], rewritten=True),
    Case("a subset that could fail on another's row", url(subset__where="id = 4 and title::bool"), GOOD, UNSAFE),
    Case("a posted subset that could fail on another's row", url(), GOOD, UNSAFE, "POST", {"where": "1 / (id - 4) = 1"}),
    Case("a subset by POST", url(), GOOD, [2, 3], "POST", SUBSET),
    Case("a chunked subset", url(), GOOD, [2, 3], "POST", SUBSET, [("Transfer-Encoding", "chunked")]),
    Case("a posted subset on a hidden column", url(columns="id,title"), NARROW, UNSAFE, "POST", {"where": PROBE}, leaks=[2], rewritten=True),
    Case("an empty object", url(), GOOD, A, "POST", {}),
    Case("an empty body", url(), GOOD, A, "POST", b"", unlike={"traefik": "400 body_not_seen", "envoy-http": "400 body_not_seen"}),
    Case("a body with a table", url(), GOOD, BAD_BODY, "POST", {"table": USERS}, leaks=[71]),
    Case("a body with columns", url(columns="id,title"), NARROW, BAD_BODY, "POST", {"columns": "id,secret_note"}, leaks=A),
    Case("a body with where beside subset", url(), GOOD, BAD_BODY, "POST", {"subset": {"where": "id > 0"}, "where": "org_id = 'b'"}, leaks=B),
    Case("a body sent as plain text", url(), GOOD, BAD_BODY, "POST", {"table": USERS}, [("Content-Type", "text/plain")], leaks=[71]),
    Case("a body with an escaped key", url(), GOOD, BAD_BODY, "POST", b'{"t\\u0061ble": "%s"}' % USERS.encode(), leaks=[71]),
    Case("a body that is a list", url(), GOOD, BAD_BODY, "POST", b"[]"),
    Case("a deeply nested body", url(), GOOD, BAD_BODY, "POST", b'{"where":' + b"[" * 200_000),
    Case("a body at the limit", url(), GOOD, [2, 3], "POST", json.dumps(SUBSET).encode().ljust(2**20)),
    Case("a table past the body limit", url(), GOOD, "413 body_too_large", "POST", b" " * 2**20 + b'{"table": "%s"}' % USERS.encode(), leaks=[71], unlike={"nginx": "413", "traefik": "401"}),
    Case("a forged body header", url(), GOOD, BAD_BODY, "POST", {"table": USERS}, [("X-Electric-Body", "e30="), ("x-envoy-auth-partial-body", "false")], leaks=[71]),
    Case("a GET with a body", url(), GOOD, A, "GET", {"table": USERS}),
    Case("a forged URL header", url(), GOOD, A, headers=[("X-Electric-Uri", url(table=USERS))]),
    Case("a forged forwarded URL", url(table=USERS), GOOD, MISMATCH, headers=[("X-Forwarded-Uri", url())], leaks=[71]),
    Case("a forged forwarded method", url(), GOOD, BAD_BODY, "POST", {"table": USERS}, [("X-Forwarded-Method", "GET")], leaks=[71]),
]
SUBSETS = [
    Case("sort keys", url(subset__order_by='"title" DESC NULLS LAST, id', subset__limit=1), GOOD, [2]),
    Case("a subquery after the sort keys", url(subset__order_by=READS_USERS), GOOD, UNSAFE, leaks=[1]),
    Case("a posted subquery after the sort keys", url(), GOOD, UNSAFE, "POST", {"order_by": READS_USERS}, leaks=[1]),
    Case("a subquery after the sort keys, with no where", url(where=None, p1=None, subset__order_by=READS_USERS), signed(where=None, params=None), UNSAFE, leaks=[1]),
    Case("a subquery after the sort keys, with no token", url(table=ROOMS, where=None, p1=None, subset__order_by=READS_USERS), None, UNSAFE),
    Case("a subset of a top-level OR", url(where=EITHER, p1=None, subset__where="id = 4"), signed(where=EITHER, params=None), [4], leaks=[1, 2, 3, 4], rewritten=True),
    Case("a top-level OR with no subset", url(where=EITHER, p1=None), signed(where=EITHER, params=None), [1, 2, 3, 4]),
    Case("COALESCE", url(subset__where='COALESCE("title",$1) = $2', subset__params='{"1":"x","2":"a one"}'), GOOD, [1]),
    Case("COALESCE of two columns", url(subset__where='COALESCE("title","org_id") ILIKE $1', subset__params='{"1":"%T%"}'), GOOD, [2, 3]),
    Case("CONCAT", url(subset__where='CONCAT("title",$1,"title") ILIKE $2', subset__params='{"1":" ","2":"%one a%"}'), GOOD, [1]),
    Case("CONCAT as a pattern", url(subset__where='"title" ILIKE CONCAT($1,$2,$3)', subset__params='{"1":"%","2":"two","3":"%"}'), GOOD, [2]),
    Case("a backslash beside a pattern", url(subset__where='"title" = $1 OR "title" ILIKE $2', subset__params=json.dumps({"1": "C:\\", "2": "%one"})), GOOD, [1]),
]
HANDLES = [
    Case("a handle whose hash collides", url(table=ROOMS, p1=THIEF, offset="0_0"), signed(table=ROOMS, params=[THIEF], history="all"), "409", leaks=[66], stolen_handle=True),
    Case("that handle, from its owner", url(table=ROOMS, p1=OWNER, offset="0_0"), signed(table=ROOMS, params=[OWNER], history="all"), [66], stolen_handle=True),
    Case("a handle that does not exist", url(offset="0_0", handle="1-1"), GOOD, "409"),
    Case("an old handle at the start", url(handle="1-1"), GOOD, A, unlike={"traefik": "409"}),
]
POLICY = [
    Case("one organisation", OWN, ANN, A, columns=VISIBLE, rewritten=True),
    Case("another organisation", OWN, BOB, B, columns=VISIBLE, rewritten=True),
    Case("an admin", OWN, ROOT, EVERY, columns=VISIBLE, rewritten=True),
    Case("a policy shape by its table", WHOLE, BOB, B, columns=VISIBLE, leaks=EVERY, rewritten=True),
    Case("a policy shape stated in full", url(columns="id,org_id,title"), ANN, A, columns=VISIBLE),
    Case("fewer columns than the policy's", OWN + "&columns=id", ANN, A, columns={"id"}, rewritten=True),
    Case("reading a hidden column", OWN + "&columns=id,secret_note", ROOT, MISMATCH),
    Case("filtering on a hidden column", OWN + "&" + query(subset__where=PROBE), ROOT, UNSAFE, rewritten=True),
    Case("sorting on a hidden column", OWN + "&subset__order_by=secret_note&subset__limit=1", ROOT, UNSAFE, rewritten=True),
    Case("another organisation's parameter", url(p1="b"), ANN, MISMATCH, leaks=B),
    Case("a claim full of SQL", OWN, login(org_id="a' or '1'='1"), [], rewritten=True),
    Case("a missing claim", OWN, login(), "403 expression_failed"),
    Case("a cookie among others", OWN, None, B, headers=[("Cookie", f"name=J\xc3\xb6; session={BOB}; x=1")], rewritten=True),
    Case("a cookie in a second header", OWN, None, B, headers=[("Cookie", "x=1"), ("Cookie", f"session={BOB}")], rewritten=True),
    Case("a captured path", "/orgs/b/members?offset=-1", login(orgs=["b"]), [72], rewritten=True),
    Case("a capture with a slash and quotes", "/orgs/a%2F%22%2C%22b/members?offset=-1", login(orgs=['a/","b']), [], rewritten=True),
    Case("a capture that no rule allows", "/orgs/a/members?offset=-1", login(orgs=["b"]), "403 no_matching_rule"),
    Case("a subset where there are none", "/orgs/b/members?offset=-1&subset__where=true", login(orgs=["b"]), "403 subsets_not_allowed"),
    Case("a table with no shape", url(table=OTHER_ITEMS), ROOT, "403 no_shape", leaks=[9]),
]
# fmt: on
CASES = CLAIMS + STATUSES + TRAPS + SUBSETS + HANDLES + POLICY

ORIGIN = {"Origin": "https://app.example"}
POLICY_OF_CASES = {
    "cors": {"origins": ["https://app.example"]},
    "issuers": [API, {"name": "login", "secret": LOGIN_SECRET, "cookie": "session"}],
    "gatekeeper": {"url": "https://sync.example/v1/shape", "secret": GATEKEEPER_SECRET},
    "authorizers": {"down": {"url": f"http://{free_address()}/check"}},
    "shapes": {
        "items": {"table": ITEMS, "columns": ["id", "org_id", "title"], "rules": [ADMIN, BY_ORG]},
        "members": {
            "table": USERS,
            "path": "/orgs/{org}/members",
            "columns": ["id", "org_id"],
            "subsets": False,
            "rules": [
                {
                    "when": "path.org in claims.orgs",
                    "where": "org_id = ANY($1)",
                    "params": ["[path.org]"],
                }
            ],
        },
        "rooms": {"table": ROOMS, "anonymous": True, "rules": [{"all_rows": True}]},
        "asked": {
            "table": USERS,
            "rules": [
                {
                    "ask": {"authorizer": "down", "input": "{}", "allow": "answer.ok"},
                    "all_rows": True,
                }
            ],
        },
    },
}


def expected(case, kind):
    if kind in case.unlike:
        return case.unlike[kind]
    if case.method == "POST" and kind in ("nginx", "caddy-legacy"):
        return "400 body_not_seen"
    return "403 rewrite_required" if case.rewritten and kind == "traefik" else case.expect


def check_case(proxy, case, target):
    headers = [*case.headers, *ORIGIN.items()]
    response = proxy.send(target, case.bearer, method=case.method, body=case.body, headers=headers)
    expect = expected(case, proxy.kind)
    secret = proxy.service.electric.secret
    assert not secret or secret not in str(response)
    if isinstance(expect, list):
        assert (response.status, sorted(set(response.ids))) == (200, expect), response.body
        assert not case.columns or all(row.keys() == case.columns for row in response.rows)
        return
    status, _, reason = expect.partition(" ")
    assert response.status == int(status), response.body
    assert b'"value"' not in response.body
    if reason:
        assert response.json["error"] == reason
        assert response.header("content-type") == "application/json"
        assert response.header("cache-control") == "no-store"
        assert response.header("access-control-allow-origin") == ORIGIN["Origin"]
        assert bool(response.header("www-authenticate")) == (status == "401")
        assert bool(response.header("retry-after")) == (status == "503")
    assert proxy.send(url(), GOOD).ids == A, "the next request is served"
