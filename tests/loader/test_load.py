import pytest
import yaml

from authz.loader import document
from authz.loader.document import ConfigError
from authz.loader.load import load
from tests.support.core import API, BY_ORG, SECRET, KeyPair, config, items, load_text

TEXT = """\
electric:
  secret: ${ELECTRIC_SECRET}
issuers:
  - name: app
    secret: ${AUTH_SECRET}
shapes:
  items:
    table: items
    columns: [id, no, größe, 007]
    rules:
      - where: |
          org_id = $1
          and title != '$${x}'
        params: [claims.org_id]
"""
ENV = {"AUTH_SECRET": SECRET, "ELECTRIC_SECRET": "a: [b #c"}


def problems(attempt, *args, **options):
    with pytest.raises(ConfigError) as caught:
        attempt(*args, **options)
    return caught.value


def test_values_stay_text():
    loaded = load_text(TEXT, ENV)
    assert loaded.electric.secret.get_secret_value() == "a: [b #c"
    assert loaded.shapes["items"].columns == ["id", "no", "größe", "007"]
    assert loaded.shapes["items"].rules[0].where.endswith("'${x}'\n")
    assert SECRET not in repr(loaded)


@pytest.mark.parametrize("newline", ["\n", "\r\n"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
def test_files_read_alike_however_they_were_saved(tmp_path, encoding, newline):
    def saved(text):
        return ("\ufeff" * encoding.endswith("be") + text.replace("\n", newline)).encode(encoding)

    (tmp_path / "secret").write_bytes(saved(SECRET + "\n"))
    env = ENV | {"AUTH_SECRET": "", "AUTH_SECRET_FILE": str(tmp_path / "secret")}
    assert load_text(saved(TEXT), env) == load_text(TEXT, ENV)


@pytest.mark.parametrize(
    ("text", "env", "said"),
    [
        (TEXT.encode("cp1252"), {}, "line 9 is not valid Unicode text; save it as UTF-8"),
        (TEXT.encode("utf-16-le"), {}, "UTF-16 with no byte-order mark"),
        (TEXT.encode("utf-16")[:-1], {}, "is not valid Unicode text"),
        (TEXT.encode("utf-32"), {}, "like UTF-32"),
        (f"\ufeff{TEXT}".encode("utf-32-be"), {}, "like UTF-32"),
        (f"{TEXT}# \x1b".encode(), {}, "has a control character"),
        ("", {}, "is empty"),
        ("- a", {}, "must be a mapping"),
        ("a: &a [*a]", {}, "alias"),
        ("a: " + "[" * 50_000, {}, "nest"),
        ("shapes:\n\titems: 1", {}, ":2: is not valid YAML"),
        (TEXT.replace("table: ", "table:\xa0"), {}, "no-break spaces"),
        ("electric: {secret: ${X}}", {}, "in quotes"),
        (TEXT + "---\nversion: 1", {}, ":15: is not valid YAML"),
        (TEXT + "version: 2", {}, ":15: version: this release reads version 1 only"),
        (TEXT + "shapes: {}", {}, ":15: shapes: repeats the key on line 6"),
        (TEXT + "        when:", {}, ":15: shapes.items.rules[0].when: has no value"),
        (TEXT + "        when: ! claims.banned", {}, ":15: YAML reads a leading ! as a tag"),
        (
            TEXT.replace("columns", "colums"),
            {},
            ":9: shapes.items.colums: unknown key; did you mean columns?",
        ),
        (TEXT, {"AUTH_SECRET": ""}, ":5: issuers[0].secret: AUTH_SECRET is empty or not set"),
        (TEXT, {"AUTH_SECRET_FILE": "/x"}, "both AUTH_SECRET and AUTH_SECRET_FILE are set"),
        (
            TEXT,
            {"AUTH_SECRET": "", "AUTH_SECRET_FILE": "/no/such"},
            "AUTH_SECRET_FILE names: cannot be read",
        ),
        (TEXT.replace("${AUTH_SECRET}", "${AUTH_SECRET:x}"), {}, "write ${NAME}"),
    ],
    ids=range(23),
)
def test_what_is_ambiguous_gets_its_cause_and_line(text, env, said):
    error = problems(load_text, text, ENV | env)
    assert len(error.problems) == 1
    assert said in str(error)


@pytest.mark.parametrize(
    "line",
    [
        "secret: hush-hush-hush",
        "secret: *hush-hush-hush",
        "secret: [hush-hush-hush]",
        "secret: a: hush-hush-hush",
        "secret: *hush",
        "secret: !hush",
        "secret: {hush}",
        "session: {url:hush}",
        "session: {url: a,hush}",
        "session: {headers: {Authorization Bearer hush}}",
        "secret=hush: a",
        f"{'hush' * 8}: a",
    ],
)
@pytest.mark.parametrize("loader", [document._Loader, yaml.SafeLoader], ids=["C", "Python"])
def test_errors_never_quote_a_secret(line, loader, monkeypatch):
    monkeypatch.setattr(document, "_Loader", loader)
    assert "hush" not in str(problems(load_text, TEXT.replace("secret: ${AUTH_SECRET}", line), ENV))


def test_a_mapping_takes_the_keys_that_it_lacks_from_others():
    text = TEXT.replace("  items:", "  items: &items") + "  notes: {table: notes, <<: *items}\n"
    shapes = load_text(text, ENV).shapes
    assert (shapes["notes"].table, shapes["notes"].rules) == ("notes", shapes["items"].rules)
    for wrong in ("{<<: *items, <<: *items}", "{<<: text}", "&self {<<: *self}"):
        assert "wrong <<" in str(problems(load_text, f"{text}  more: {wrong}\n", ENV))


def test_every_mistake_is_reported_at_once():
    text = TEXT.replace("name: app", "name: app\n    leeway: 10").replace("table:", "tabel:")
    text += (
        "      - when: claims.\n        all_rows: true\n      - where: a = $1\n      - wher: a\n"
    )
    found = [(problem.line, problem.setting) for problem in problems(load_text, text, ENV).problems]
    assert found == [
        (5, "issuers[0].leeway"),
        (8, "shapes.items.table"),
        (9, "shapes.items.tabel"),
        (16, "shapes.items.rules[1].when"),
        (18, "shapes.items.rules[2].where"),
        (19, "shapes.items.rules[3].wher"),
    ]


ASK = {"authorizer": "acl", "input": "{}"}
ACL = {"authorizers": {"acl": {"url": "https://acl.example"}}}
OPEN = {"all_rows": True}


def rule(**settings):
    return {"shapes": items(settings, columns=["id", "title"])}


def paths(*templates):
    shapes = enumerate(templates)
    return {
        "shapes": {f"s{n}": {"table": "t", "path": path, "rules": [OPEN]} for n, path in shapes}
    }


def database(sql, url="postgresql://"):
    return {"authorizers": {"db": {"postgres": url, "sql": sql}}}


def issuer(**settings):
    return {"issuers": [API, {"name": "login", **settings}]}


@pytest.mark.parametrize(
    ("sections", "said"),
    [
        (rule(when="true"), "either where or all_rows"),
        (rule(**BY_ORG, **OPEN), "either where or all_rows"),
        (rule(where=" "), "not blank"),
        (rule(where="a = $2", params=["1"]), "$2 has no parameter"),
        (rule(where="a = '$1'", params=["1"]), "where has no $1"),
        (
            rule(where="a = = 1"),
            "rules[0].where: is not one SQL condition: it has a syntax error at character 5",
        ),
        (rule(where="true); drop table t; select (1"), "semicolon"),
        (rule(where="a = 'x"), "not closed"),
        (rule(where="a = 1 limit 1"), "followed by another clause"),
        (rule(where="a -- tenant and b"), "comment"),
        (rule(when="true // staff && false", **OPEN), "comment"),
        (rule(when="issuer", **OPEN), "true or false"),
        (rule(when="answer.ok", **OPEN), "undeclared reference"),
        (rule(when='path.x == ""', **OPEN), "has no {x}"),
        (rule(columns=["id", "pay"], **OPEN), "only narrow"),
        (rule(queryable_columns=["id", "title", "pay"], **OPEN), "only narrow"),
        (rule(columns=[], **OPEN), "cannot be empty"),
        (rule(ask=ASK | {"allow": "true"}, **OPEN), "no authorizer has this name"),
        (rule(ask=ASK, **OPEN) | ACL, "nothing reads the answer"),
        (rule(when="query.org == ''", **OPEN), "does not declare org; list it in query"),
        (rule(when='"org" in query', **OPEN), "does not declare org"),
        (
            rule(**OPEN, **{"and": [{"where": "a = $1", "params": ['headers["X-A"]']}]}),
            "and[0].params[0]: the shape does not declare X-A",
        ),
        (rule(**OPEN, **{"and": [{"where": "a = $2", "params": ["1"]}]}), "$2 has no parameter"),
        (rule(**OPEN, **{"and": [{"wher": "a"}]}), "did you mean where?"),
        (rule(where="a IN (SELECT a FROM b LIMIT 1)"), "Electric would change its meaning"),
        ({"shapes": items(rules="nope")}, "name of a rule set (defined: none)"),
        ({"shapes": items(rules=[])}, "cannot be empty"),
        (
            {"shapes": items(rules="r"), "rule_sets": {"r": [OPEN | {"when": "has(query.a)"}]}},
            "rule_sets.r[0].when: for shape items",
        ),
        ({"rule_sets": {"r": [{"wher": "a"}]}}, "did you mean where?"),
        ({"shapes": items(query=["handle"])}, "Electric's own"),
        ({"shapes": items(headers=["Authorization"])}, "belongs to HTTP"),
        ({"shapes": items(headers=["x_a"])}, "proxies drop"),
        (
            {"shapes": items(client_where="narrow"), "electric": {"url": "off"}},
            "needs electric.url",
        ),
        (
            {"shapes": items(headers=["x-key"])} | issuer(secret="k" * 32, header="X-Key"),
            "holds a credential",
        ),
        (
            {"shapes": items({"where": "a IN (SELECT a FROM b)"}, client_where="narrow")},
            "a subquery cannot go with",
        ),
        ({"prefix": "/sync/"}, "no final slash"),
        (database("DELETE FROM a"), "is not a SELECT"),
        (database("SELECT 1; SELECT 2"), "semicolon"),
        (database("SELECT $2"), "no gap"),
        (database("SELECT 1", "hush://x"), "not a PostgreSQL URL"),
        (issuer(postgres={"url": "postgresql://", "sql": "SELECT 1"}), "credential as $1"),
        (issuer(secret="k" * 32, ask=ASK) | ACL, "needs allow"),
        (issuer(secret="k" * 32, ask=ASK | {"allow": "has(query.a)"}) | ACL, "cannot read query"),
        (
            {
                "gatekeeper": {
                    "url": "https://a",
                    "secret": "k" * 32,
                    "ask": ASK | {"allow": "claims.jti == ''"},
                }
            }
            | ACL,
            "list it in gatekeeper.claims",
        ),
        (
            {"gatekeeper": {"url": "https://a", "secret": "k" * 32, "claims": ["exp"]}},
            "cannot be copied",
        ),
        (paths("/a", "/a"), "give each a match"),
        ({"shapes": items(match={"table": "a"})}, "Electric's own"),
        ({"shapes": items(stale_cookie="ignore")}, "needs anonymous: true"),
        ({"shapes": items({"where": "a > $1", "params": ["sync_start"]})}, "with history"),
        (
            {"facts": {"t": "sync_start"}, "shapes": items(BY_ORG | {"params": ["facts.t"]})},
            "sync_start, which the fact t reads",
        ),
        (issuer(session={"url": "https://a", "renew": True}), "has no cookie"),
        (issuer(cookie="a", session={"url": "https://a", "cookies": ["a"]}), "is the cookie of"),
        (paths("/a/{x}/c", "/a/b/{y}"), "overlaps the path of shape s0"),
        (paths("/a/b", "/a/{x}"), "overlaps"),
        (paths("/v1/{x}"), "cannot"),
        (paths("/a/x{y}"), "whole segment"),
        (issuer(secret="short"), "32 bytes or more"),
        (issuer(secret=KeyPair().public_pem), "PEM key, not an HMAC secret"),
        (issuer(secret=SECRET), "could pass as a login"),
        (issuer(public_key=KeyPair("RS256", bits=1024).public_pem), "2048 bits"),
        (issuer(public_key=KeyPair().public_pem, algorithms=["HS256"]), "works only with ES256"),
        (issuer(issuer="https://id.example"), "needs an audience"),
        (issuer(introspection={"url": "https://id.example"}), "needs an audience"),
        (issuer(jwks_url="http://id.example", audience="a"), "must be https://"),
        (issuer(), "exactly one of"),
        (
            {"issuers": [{"name": n, "session": {"url": "https://a.example"}} for n in "ab"]},
            "only one",
        ),
        ({"authorizers": {"acl": {"url": "http://acl.example"}}}, "must be https://"),
        ({"authorizers": {"acl": {"url": "https://a", "headers": {"A": "x\r\nB: y"}}}}, "one line"),
        ({"gatekeeper": {"url": "https://a", "secret": SECRET}}, "its own"),
        ({"listen": {"grpc": "0.0.0.0:9191"}}, "needs listen.proxy_key"),
        (
            {"listen": {"http": "[::]:9192", "tls": {"cert": "c", "key": "k"}}},
            "needs listen.proxy_key",
        ),
        ({"electric": {"pass_params": ["table"]}}, "cannot pass"),
        ({"cors": {"origins": ["https://app.example/"]}}, "final slash"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_loading_fails_on(sections, said):
    assert said in str(problems(config, **sections))


def test_what_the_checks_still_allow():
    assert len(config(**paths("/a/{x}/c", "/a/b/d", "/a/{x}")).shapes) == 3
    assert config(listen={"grpc": "0.0.0.0:9191", "insecure_open": True}).listen.grpc.port == 9191
    assert config(**rule(when='claims["https://a//b"] == 1', where="a = '--' /* b */;")).shapes


def test_with_no_file_two_variables_make_one_issuer():
    (only,) = load(None, ENV).config.issuers
    assert (only.secret.get_secret_value(), only.shape_tokens) == (SECRET, True)
    assert len(problems(load, None, {}).problems) == 2
    assert "AUTH_SECRET: an HS256 secret needs 32" in str(
        problems(load, None, ENV | {"AUTH_SECRET": "x"})
    )


def test_a_variable_replaces_keys_of_listen_with_or_without_a_file(tmp_path):
    (key := tmp_path / "key").write_text(SECRET)
    given = '{grpc: "0.0.0.0:1", proxy_key: "${KEY}"}'
    env = ENV | {"ELECTRIC_AUTHZ_LISTEN": given, "KEY_FILE": str(key)}
    listen = load_text(TEXT + "listen: {grpc: off, drain: 7s}", env).listen
    assert (str(listen.grpc), listen.drain) == ("0.0.0.0:1", 7)
    assert listen.proxy_key.get_secret_value() == SECRET
    alone = load(None, env)
    assert (alone.config.listen.grpc, alone.files) == (listen.grpc, [key])


@pytest.mark.parametrize(
    ("given", "said"),
    [
        ('{grpc: "0.0.0.0:1"}', "listen.grpc: its answers hold Electric's secret"),
        ("{grcp: off}", "ELECTRIC_AUTHZ_LISTEN:1: listen.grcp: unknown key; did you mean grpc?"),
        ('{proxy_key: "${KEY}"}', "ELECTRIC_AUTHZ_LISTEN:1: listen.proxy_key: KEY is empty"),
        ("0.0.0.0:8080", "ELECTRIC_AUTHZ_LISTEN:1: listen: must be a mapping"),
        ("{", "ELECTRIC_AUTHZ_LISTEN:2: is not valid YAML"),
    ],
)
def test_that_variable_is_checked_as_the_file_is(given, said):
    env = ENV | {"ELECTRIC_AUTHZ_LISTEN": given}
    assert said in str(problems(load_text, TEXT, env))
    assert said in str(problems(load, None, env))


ASKS = {"authorizers": {"acl": {"url": "https://acl.test"}}}


def test_a_gatekeepers_ask_cannot_test_for_a_claim_that_is_not_copied():
    ask = {"authorizer": "acl", "input": "1", "allow": '!("sid" in claims) || answer.ok'}
    gatekeeper = {"url": "https://a.test/v1/shape", "secret": "g" * 32, "ask": ask}
    assert "its tokens have no sid" in str(problems(config, gatekeeper=gatekeeper, **ASKS))
    assert config(gatekeeper=gatekeeper | {"claims": ["sid"]}, **ASKS).gatekeeper.ask


def test_a_rule_must_really_read_its_answer():
    def load_rule(**rule):
        asking = {"ask": {"authorizer": "acl", "input": "1"}, **rule}
        return config(shapes=items(asking, query=["answer"]), **ASKS)

    for param in ("query.answer", '"answer"', "[1].map(answer, answer)[0]"):
        assert "nothing reads" in str(problems(load_rule, where="a = $1", params=[param]))
    in_and = {"and": [{"where": "a = $1", "params": ["answer.id"]}]}
    assert load_rule(all_rows=True, **in_and).shapes


def test_a_file_that_is_one_unset_variable_is_an_error_and_no_crash():
    assert "POLICY is empty" in str(problems(load_text, "${POLICY}", need_secrets=False))


@pytest.mark.parametrize(
    ("issuer", "said"),
    [
        ({"secret": SECRET, "audience": "{tenant}"}, r"audience: .* in place of \{tenant\}"),
        ({"secret": SECRET, "issuer": "https://{org}.example.com"}, r"only \{tenant\} or"),
        ({"jwks_url": "https://a.example/{kid}", "audience": "a"}, r"in place of \{kid\}"),
        ({"jwks_url": "https://a.example/{tenantid}", "audience": "a"}, r"of \{tenantid\}"),
        ({"session": {"url": "https://{tenant}.example.com/me"}}, "session.url: write the value"),
        ({"secret": SECRET, "require": "facts.a"}, "can read only claims, header and tenant"),
        ({"secret": SECRET, "require": "size(claims)"}, "true or false"),
        ({"secret": SECRET, "accept": ["everything"]}, "is not the code of a risk"),
        ({"secret": SECRET, "accept": ["inexact_numbers"]}, "did you mean inexact_number"),
    ],
)
def test_an_issuers_setting_that_could_not_work_as_it_reads_fails(issuer, said):
    with pytest.raises(ConfigError, match=said):
        config(issuers=[{"name": "a", **issuer}])


def test_a_placeholder_in_an_authorizers_url_fails():
    with pytest.raises(ConfigError, match=r"url: write the value in place of \{store\}"):
        config(authorizers={"a": {"url": "https://a.example/stores/{store}/check"}})


def test_a_rule_cannot_read_the_tokens_header():
    with pytest.raises(ConfigError, match="did you mean headers"):
        config(shapes=items({"when": 'header.org == "a"', "all_rows": True}))
