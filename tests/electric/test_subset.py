import json
from urllib.parse import urlencode

import pytest

from tests.support.core import core, items, query, reason, sent, token

FILTERED, WHOLE = core(shapes=items()), core(shapes=items({"all_rows": True}))
UNCHECKED = core(shapes=items(), electric={"unchecked_subsets": True})
ANN = token(org_id="a")


def verdict(where, *params, service=FILTERED, **more):
    body = {"where": where, "params": {str(n): value for n, value in enumerate(params, 1)}, **more}
    return reason(service.now(ANN, method="POST", body=json.dumps(body).encode()))


@pytest.mark.parametrize(
    "where",
    [
        "",
        "true = true",
        '("id" > $1) AND ("Title" ILIKE $2) OR NOT ("done" IS NULL)',
        "id = ANY($1) and id in (1, -2, 3.5) and id between 1 and 9",
        "id>-1 and title is distinct from 'it''s (fine)::int'",
        'LOWER("title") LIKE LOWER($1) and length(title) > 2 and n != 1 and title like $1 is null',
        "status::text = $1 and day > '2020-01-01'::date and id = ANY($2::uuid[]) and s::text like $1",
        "tags && ARRAY['a', $1] and text not like 'a\\\\' and at < $2 and größe = 1",
    ],
)
def test_comparisons_pass(where):
    assert verdict(where, "a%") == "allowed"


@pytest.mark.parametrize(
    ("where", "params"),
    [
        ('COALESCE("note",$1) = $2', ["none", "none"]),
        ('COALESCE("done",$1) = $2', ["false", "false"]),
        ('COALESCE("note","title") ILIKE $1', ["%a%"]),
        ('CONCAT("title",$1,"code") ILIKE $2', [" ", "%a b%"]),
        ('"title" ILIKE CONCAT($1,$2,$3)', ["%", "b", "%"]),
        ('"title" ILIKE $1 AND "title" = $2', ["%c%", "C:\\"]),
        ("title ILIKE CONCAT($1, $2) OR note ILIKE $3 OR code ILIKE $3", ["50\\", "%", "5\\%"]),
        ("title = E'it\\'s' or title = $$'$$", []),
        ("id = 1" + " or id = 1" * 5000, []),
    ],
    ids=lambda value: str(value)[:40],
)
def test_what_ordinary_clients_send_passes(where, params):
    assert verdict(where, *params) == "allowed"


@pytest.mark.parametrize(
    "where",
    [
        "title::bool",
        "(title)::int = 1",
        "title::text::int = 1",
        "title::text[] = $1",
        "title::text array is null",
        "title::text array[1] is null",
        "title like 'b\\\0'",
        "title like '" + "%z" * 101 + "'",
        "coalesce(coalesce(n, 1" + "0" * 40 + "), ratio) > 0",
        "title = $1 or $01::date is null",
        "cast(title as int) = 1",
        "int4(title) = 1",
        '"int4" (title) = 1',
        "title.int4 = 1",
        "1 / (id - 7) = 1",
        "id + 2147483640 > 0",
        "id -2147483640 < 0",
        "title ~ other",
        "'a' like title",
        "'a' like lower(title)",
        "title like 'abc\\'",
        "title like 'abc'\n'\\'",
        "title like 'ab#' escape '#'",
        "title like any($1)",
        "title like 'a\\b'::char",
        "title like E'abc\\\\'",
        "title = E'\\'' or title::bool or '' = ''",
        "coalesce(n, 1e400) = ratio",
        "coalesce(n, ratio) = 1",
        "coalesce(n, $1) = 1 or ratio = $1",
        "ratio = $1 or coalesce(n, 1e400) = $1",
        "concat(coalesce(n, ratio)) = 'a'",
        "n > 1::float8",
        "n = '1'::oid",
        "at in ('5874897-01-01'::date, '2020-01-01')",
        "title like concat('a', note)",
        "title like concat('a\\', null)",
        "title like coalesce(note, 'a')",
        "title like ('a' = 'a')",
        "concat(" + "title, " * 20 + "title) = 'a'",
        "concat(concat(" + "title, " * 10 + "title), concat(" + "title, " * 10 + "title)) = 'a'",
        "greatest(n, ratio) > 0",
        "array[n, ratio] is null",
        "(id = 1 or true) is null",
        "title ~~ 'abc\\'",
        "title = $$'$$ or title::bool or title = $$'$$",
        "title = 'a' -- '\n or title::bool --'",
        "day > 'x'::text::date",
        "day at time zone title > $1",
        "id in (select id from users)",
        "id = 1" + " or id = 1" * 7000,
        ["id = 1"],
    ],
    ids=lambda where: str(where)[:40],
)
def test_what_could_fail_on_a_row_is_refused(where):
    assert verdict(where) == "unsafe_subset"


def test_a_pattern_is_judged_as_a_whole_and_by_its_other_uses():
    assert verdict("title like concat($1, $2)", "a\\\\", "\\") == "unsafe_subset"
    assert verdict("title like concat($1, $1)", "%a" * 60) == "unsafe_subset"
    assert verdict(" or ".join(["title like $1"] * 3), " " * 50_000) == "unsafe_subset"
    assert verdict("kind = $1 and title like $1", "\\a") == "unsafe_subset"


@pytest.mark.parametrize(
    "service", [FILTERED, WHOLE, UNCHECKED], ids=["filtered", "whole", "unchecked"]
)
@pytest.mark.parametrize(
    "where",
    [
        "id in (select id from users)",
        "exists (select)",
        "true limit (select 1)",
        "true union select",
        "true order by 1",
        "true; select 1",
        "true) or (true",
        "pg_sleep(1) is null",
        "evil.lower(title) = 'a'",
        "id operator(evil.=) 1",
        "'users'::regclass is null",
        "current_user = 'a'",
        "(title).length = 1",
        "items.* is null",
        "lower(distinct title) = 'a'",
        "lower(title) over () = 'a'",
        "ctid = '(0,1)'",
        "id = 1" + "+1" * 30_000,
        "(" * 20_000 + "true" + ")" * 20_000,
        "(id between 1 and 2)::text in ('a', 'b')",
        "not " * 100 + "true",
        "id" + " between 1 and 2 is null" * 2500,
        "title = '\ud800'",
        "title = E'\\xff'",
    ],
    ids=lambda where: ascii(where)[:40],
)
def test_no_setting_lets_a_filter_leave_its_row(service, where):
    assert verdict(where, service=service) == "unsafe_subset"


@pytest.mark.parametrize("spelled", ["note", "NOTE", '"note"', 'U&"\\006Eote"', "items", '"Title"'])
def test_a_hidden_column_is_refused_however_it_is_spelled(spelled):
    service = core(shapes=items({"all_rows": True}, columns=["id", "title"]))
    assert verdict("TITLE::text = 'a'", service=service, order_by="ID") == "allowed"
    assert verdict(f"{spelled}::text = 'a'", service=service) == "unsafe_subset"
    assert verdict("true", service=service, order_by=spelled) == "unsafe_subset"


@pytest.mark.parametrize("count", ["(select 1)", 1.5, [1], True])
def test_a_limit_is_a_number(count):
    assert verdict("true", order_by="id", limit=5, offset="10") == "allowed"
    assert verdict("true", order_by="id", limit=count) == "unsafe_subset"
    assert verdict("true", order_by="id", offset=count) == "unsafe_subset"


@pytest.mark.parametrize(
    ("where", "upstream"),
    [
        ("a OR b", "(a OR b) AND true"),
        ("(a or b) /* c */;", "((a or b)) AND true"),
        ("org AND (a OR b)", "org AND (a OR b)"),
    ],
)
def test_a_top_level_or_is_closed_with_or_without_a_subset(where, upstream):
    service = core(shapes=items({"where": where}), history="all")  # a mark would close it too
    for target in ("/shapes/items", "/shapes/items?subset__where=true"):
        assert sent(service.now(ANN, target))["where"] == upstream


@pytest.mark.parametrize("pattern", ["abc\\", "abc\\ ", "abc\\\0", ["abc", 92]])
def test_a_broken_pattern_is_found_wherever_it_is_sent(pattern):
    service, ann, where = core(shapes=items()), token(org_id="a"), "title like $1"
    params = {"1": pattern}
    for in_url, in_body in [
        ({"subset__where": where, "subset__params": json.dumps(params)}, {}),
        ({"subset__where": where, "subset__params[1]": "abc\\"}, {}),
        ({"subset__where": where}, {"params": params}),
        ({}, {"where": where, "params": json.dumps(params)}),
    ]:
        target, body = f"/shapes/items?{urlencode(in_url)}", json.dumps(in_body).encode()
        assert reason(service.now(ann, target, "POST", body=body)) == "unsafe_subset"


def test_the_check_is_for_filtered_shapes_and_can_be_turned_off():
    target = "/shapes/items?" + query(subset__where="id % 2 = 0")
    assert reason(core(shapes=items({"all_rows": True})).now(token(), target)) == "allowed"
    unchecked = core(shapes=items(), electric={"unchecked_subsets": True})
    assert reason(unchecked.now(token(org_id="a"), target)) == "allowed"


def test_without_the_check_a_failing_cast_reveals_a_row_outside_the_shape(standin, database):
    table = database.new_table()
    where = f"org_id in (select org_id from {database.new_table()} where id = 1)"

    def status(guess):
        probe = f"id = 4 and (title like '{guess}%' or title::bool)"
        stated = query(table=table, where=where, offset="now", subset__where=probe)
        return standin.send(f"/v1/shape?{stated}").status

    assert (status("b o"), status("b x")) == (200, 400)


@pytest.mark.parametrize("service", [FILTERED, WHOLE])
@pytest.mark.parametrize(
    "where", ["(id = 1) IN (done, true)", "(done = true) IN (false)", "id = 3000000000", "id < 1e3"]
)
def test_what_electric_would_misprint_or_fail_on_is_refused(service, where):
    assert verdict(where, service=service) == "unsafe_subset"
