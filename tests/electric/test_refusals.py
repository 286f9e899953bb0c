"""Each refusal by itself, with its own message, so that no later one can hide its loss."""

import pytest

from authz.base.reasons import Refusal
from authz.electric import body, comparisons, filters, identifiers, literals, printing, query, sql
from authz.electric.client_filter import check_order, read_filter
from authz.electric.corrections import Correction
from authz.electric.cost import Size, check_cost
from authz.electric.identifiers import Table
from authz.electric.narrowing import narrowed
from authz.electric.shape import ClientShape, Grant, contradictions, differences
from authz.electric.subset import check_subset
from harness.faults import review_of

TABLE = Table("public", "items")
ALL = Grant(TABLE)
SOME = Grant(TABLE, "a = $1", ("x",), frozenset("ab"), frozenset("ab"))
DEEP = "NOT " * 300 + "a"
MANY = b"[" + b"1," * 25_001 + b"1]"


def compares(where, *params):
    numbered = {str(number): value for number, value in enumerate(params, 1)}
    return comparisons.check_only_compares(sql.parse_condition(where), numbered)


def costs(where, parts=1000, text=1000, calls=1000, value=""):
    check_cost(sql.parse_condition(where), {"1": value}, Size(parts, text, calls))


def subset(url=None, **sent):
    protocol = {f"subset__{key}": f"_={value}" for key, value in (url or {}).items()}
    check_subset(protocol, sent, SOME, only_compare=True)


def printed(depth):
    condition = printing.filled("true")
    inner = condition
    for _ in range(depth):
        inner.bool_expr.boolop = 3  # NOT
        inner = inner.bool_expr.args.add()
    inner.a_const.isnull = True
    return printing.condition_text(condition)


REFUSALS = [
    (lambda: body.whole(None, 9), "did not send the whole"),
    (lambda: body.whole(b"{}", 1), "over 1 bytes"),
    (lambda: body.read_object(MANY), "over 25000 values"),
    (lambda: body.read_object(b"{"), "not valid JSON"),
    (lambda: body.read_object(b"[]"), "must be a JSON object"),
    (lambda: body.read_subset(b'{"table": "a"}'), "not part of a subset"),
    (lambda: read_filter("ctid IS NULL", ALL), "does not let clients query"),
    (lambda: read_filter("c", SOME), "does not let clients query"),
    (lambda: read_filter("a IN (SELECT 1)", ALL), "has a subquery"),
    (lambda: read_filter("current_user = a", ALL), "form of SQLValueFunction"),
    (lambda: read_filter("lower(DISTINCT a) = a", ALL), "form of FuncCall"),
    (lambda: read_filter("a.b", ALL), "name with a dot"),
    (lambda: read_filter("(a).b", ALL), "name with a dot"),
    (lambda: read_filter("md5(a) = a", ALL), "calls a function"),
    (lambda: read_filter("a::xml IS NULL", ALL), "casts to a type"),
    (lambda: read_filter("a -> 1 IS NULL", ALL), "uses an operator"),
    (lambda: read_filter("a = 1e3", ALL), "answers with 500"),
    (lambda: read_filter("(a IN (1)) IN (true)", ALL), "inside another"),
    (lambda: check_order("c", SOME), "does not let clients query"),
    (lambda: check_order(", ".join("a" * 101), ALL), "may have 100 keys"),
    (lambda: check_order("a USING <", ALL), "may only name columns"),
    (lambda: check_order("a + 1", ALL), "may only name columns"),
    (lambda: check_order("a LIMIT 1", ALL), "followed by another clause"),
    (lambda: compares("COALESCE(a, b) = 1"), "COALESCE of several columns"),
    (lambda: compares("COALESCE(a, 1) = b"), "compare COALESCE with plain values"),
    (lambda: compares("COALESCE(a, 1) = $1 AND b = $1"), "compare COALESCE with plain values"),
    (lambda: compares("(a OR b) = c"), "AND, OR or NOT inside"),
    (lambda: compares("GREATEST(a, b) = 1"), "only compare columns and values"),
    (lambda: compares("a + 1 = 1"), "use no arithmetic"),
    (lambda: compares("a + 1 LIKE 'a'"), "use no arithmetic"),
    (lambda: compares("lower(a + 1) = 'a'"), "use no arithmetic"),
    (lambda: compares("concat(a + 1) = 'a'"), "use no arithmetic"),
    (lambda: compares(f"concat({', '.join('a' * 21)}) = 'a'"), "at most 20 arguments"),
    (lambda: compares("int4(a) = 1"), "call only lower"),
    (lambda: compares("a && ARRAY[b]"), "only values in an ARRAY"),
    (lambda: compares("a = '1'::varchar(1)"), "give no length"),
    (lambda: compares("a = '1'::float8"), "cast to no float"),
    (lambda: compares("a::int = 1"), "cast columns only to text"),
    (lambda: compares("a = 'today'::date"), "YYYY-MM-DD"),
    (lambda: compares("a LIKE $1 AND b = $1", r"a\b"), "a LIKE pattern may have"),
    (lambda: compares("a LIKE $1", "a\\"), "a LIKE pattern may have"),
    (lambda: compares("a LIKE $1", "a\\ "), "a LIKE pattern may have"),
    (lambda: compares("a LIKE $1", "%" * 101), "a LIKE pattern may have"),
    (lambda: compares("a LIKE $1", "a" * 100_001), "characters of LIKE patterns"),
    (lambda: compares("a LIKE b"), "not of columns"),
    (lambda: costs("a = $1 OR b = $1", text=2, value="abc"), "repeat over 2 characters"),
    (lambda: costs("a = lower($1)", text=2, value="abc"), "repeat over 2 characters"),
    (lambda: costs("a = 1", parts=2), "over 2 parts"),
    (lambda: costs("lower(a) IN ('a', 'b')", calls=1), "over 1 calls"),
    (lambda: costs("lower(a) BETWEEN 'a' AND 'b'", calls=1), "over 1 calls"),
    (lambda: costs("a = $1", value="a" * 100_001), "that is not a list"),
    (lambda: costs("a = 2 ^ 2"), "between values"),
    (lambda: costs("COALESCE(a + NULL, 2) ^ 2 = a"), "between values"),
    (lambda: costs("'a' LIKE a"), "LIKE on a value"),
    (lambda: Correction("a = $0"), "number its parameters from"),
    (lambda: Correction("a = $2").check(["a"]), "no parameter for it"),
    (lambda: filters.statement_placeholders("DELETE FROM a"), "is not a SELECT"),
    (lambda: filters.statement_placeholders("SELECT 1 INTO a"), "is not a SELECT"),
    (lambda: identifiers.exact_name(""), "1 to 63 bytes"),
    (lambda: identifiers.exact_name("a\0"), "1 to 63 bytes"),
    (lambda: identifiers.exact_name("a" * 64), "1 to 63 bytes"),
    (lambda: identifiers.parse_table("a b"), "a table is spelled"),
    (lambda: identifiers.parse_table("a", "b c"), "a table is spelled"),
    (lambda: identifiers.parse_table("a.b", "c"), "different schemas"),
    (lambda: identifiers.parse_columns("a, b"), "columns are spelled"),
    (lambda: literals.scalar_text(None), "it is null"),
    (lambda: literals.scalar_text([]), "it is a list"),
    (lambda: literals.scalar_text(0.5), "must be text without NUL"),
    (lambda: literals.scalar_text("a\0"), "must be text without NUL"),
    (lambda: literals.time_text("a"), "not a timestamp"),
    (lambda: literals.array_text("{a}"), "must be a list"),
    (lambda: literals.array_text([{}]), "list of maps"),
    (lambda: narrowed(ALL, "a" + " " * 8000, {}), "over 8000 characters"),
    (lambda: narrowed(ALL, " OR ".join(["lower(a) = b"] * 26), {}), "over 25 calls"),
    (lambda: narrowed(ALL, "a + 1 = 1", {}), "use no arithmetic"),
    (lambda: narrowed(ALL, " OR ".join(["a LIKE 'a%'"] * 6), {}), "5 LIKE patterns"),
    (lambda: narrowed(ALL, "a LIKE '%a%b'", {}), "5 LIKE patterns"),
    (lambda: narrowed(ALL, f"a LIKE '%{'a' * 201}'", {}), "5 LIKE patterns"),
    (lambda: narrowed(ALL, "concat(a, 'b') LIKE 'a%'", {}), "only a column before LIKE"),
    (lambda: narrowed(ALL, "a = $1", {}), "with no gap"),
    (lambda: narrowed(ALL, "a = $1", {"1": "\0"}), "parameter with a NUL"),
    (lambda: printed(300), "nested too deeply"),
    (lambda: query.decode("%ff"), "not UTF-8"),
    (lambda: query.parse_query("&" * 1001), "over 1000 parameters"),
    (lambda: query.parse_query("offset=1&offset=2"), "given twice"),
    (lambda: query.parse_query("table=a&table=b"), "given twice"),
    (lambda: query.parse_query("table=a+b"), "is misspelled"),
    (lambda: query.parse_query("log=other").modes, "no such log mode"),
    (lambda: query.check_length("ab", 1), "over 1 bytes"),
    (lambda: sql.parse_condition("a\0"), "holds a NUL"),
    (lambda: sql.parse_condition("a" + " " * sql.MAX_BYTES), "is over 65536 bytes"),
    (lambda: sql.parse_condition("'a"), "is not closed"),
    (lambda: sql.parse_condition("a" + " + a" * 4001), "too many operators"),
    (lambda: sql.parse_condition("a;"), "comment or a semicolon"),
    (lambda: sql.parse_condition("a -- b"), "comment or a semicolon"),
    (lambda: sql.parse_condition("a ="), "syntax error at character"),
    (lambda: sql.parse_condition(DEEP), "nested too deeply"),
    (lambda: sql.parse_statement(""), "is empty"),
    (lambda: subset(limit="a"), "whole number"),
    (lambda: subset(where=1), "must be text"),
    (lambda: subset(order_by="c"), "does not let clients query"),
    (lambda: subset(where="a + 1 = 1"), "use no arithmetic"),
    (lambda: subset(where="a = $1", params={"1": "a" * 100_001}), "that is not a list"),
    (lambda: subset(where="(a = 1) IN (b)"), "join its tests only by"),
    (lambda: subset({"params[1]": "a"}, where="a LIKE $1", params={"1": "\\"}), "LIKE pattern"),
    (lambda: subset(params="[]"), "must be a JSON object"),
    (lambda: subset(params=f'{{"1": {MANY.decode()}}}'), "must be a JSON object"),
    (lambda: subset(params={"1": []}), "must be numbers"),
    (lambda: subset(params={"1": "\0"}), "must be numbers"),
]


@pytest.mark.parametrize(("refused", "said"), REFUSALS, ids=[said for _, said in REFUSALS])
def test_each_refusal_says_its_own_cause(refused, said):
    with pytest.raises((Refusal, ValueError, TypeError), match=said):
        refused()


@pytest.mark.parametrize(
    ("where", "names"),
    [
        ("CASE WHEN done THEN true END", {"unknown_form"}),
        ("title ~ 'a'", {"unknown_form"}),
        ("NULLIF(done, true)", {"unknown_form"}),
        ("title ~ ANY($1)", {"unknown_form"}),
        ("nums = ANY($1)", {"unknown_form"}),
        ("COALESCE(nums, $1) IS NULL", {"unknown_form"}),
        ("nums || 1 IS NULL", {"unknown_form"}),
        ("items.n = 1", {"unknown_form"}),
        ("(span = '1 day') = done", {"unknown_type"}),
        ("(span = '1 day' OR done) IS NULL", {"unknown_type"}),
        ("id IN (SELECT id FROM t WHERE account = 1)", {"inexact_number"}),
        ("id IN (SELECT id FROM t WHERE padded > 'a')", {"char_padding"}),
    ],
)
def test_every_part_of_a_filter_is_read_and_an_unknown_one_is_refused(where, names):
    found = review_of(where).risks
    assert {one.name for one in found} == names


@pytest.mark.parametrize(
    "other",
    [
        {"table": Table("public", "other")},
        {"where": "true"},
        {"params": {"1": "y"}},
        {"columns": frozenset("abc")},
        {"queryable_columns": frozenset("abc")},
    ],
    ids=lambda other: next(iter(other)),
)
def test_each_part_of_a_clients_shape_is_held_against_the_grant(other):
    stated = ClientShape(TABLE, SOME.where, {"1": "x"}, SOME.columns)._replace(**other)
    assert differences(stated, SOME) == contradictions(stated, SOME) == list(other)


def test_a_new_filter_leaves_no_correction_of_the_old_one():
    assert SOME._replace(corrected=("b", ())).filtered("c", ()).for_electric.where == "c"


def test_a_narrowed_filter_keeps_the_grant_and_is_corrected():
    grant = narrowed(SOME, "b LIKE $1", {"1": "a"})
    assert grant.for_electric.where == "a = $1 AND (b LIKE $2 AND b::text || '.' LIKE '%')"


def test_an_or_is_closed_before_a_subset_is_added():
    assert filters.closed("only_here OR b") == "(only_here OR b) AND true"


def test_only_plain_comparisons_skip_the_corrections():
    assert (sql.only_compares("z = $1", 1), sql.only_compares("z LIKE $1", 1)) == (True, False)


def test_names_and_elements_are_escaped():
    assert identifiers.spell('a"b') == '"a""b"'
    assert literals.array_text(['a"\\']) == r'{"a\"\\"}'


@pytest.mark.parametrize("name", ["PG_catalog", "information_schema"])
def test_a_system_schema_is_known(name):
    assert identifiers.is_system_schema(name)


def test_a_name_that_is_no_column_of_the_table_is_named():
    (found,) = review_of("absent IS NULL").risks
    assert "names absent" in found.cause
