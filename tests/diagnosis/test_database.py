from tests.support.commands import write
from tests.support.core import items
from tests.support.deployment import ITEMS


def test_check_against_a_database(run, database):
    good = {"where": "org_id = ANY($1) and id > $2", "params": ["claims.a", "claims.b"]}
    write(shapes=items(good, table=ITEMS, columns=["id", "title"]))
    assert run("check", "--database", database.url, "--json")["ok"]

    table = database.new_table()
    wheres = ["orgid = 'a'", "id = 'x'", "title"]
    rules = [
        *({"when": "true", "where": where} for where in wheres),
        {"where": "array[id] = $1", "params": ["1"]},
    ]
    write(
        shapes=items(*rules, table=table, columns=["Title"])
        | {"b": {"table": ITEMS[:-1], "rules": [good]}}
    )
    problems = run("check", "--database", database.url, "--json", status=1)["problems"]
    said = [
        "did you mean title?",
        "primary key; add id",
        '"orgid" does not exist',
        "invalid input syntax",
    ]
    said += [
        "must be type boolean",
        "mark it with a cast",
        f"did you mean public.{ITEMS}?",
    ]
    assert len(problems) == len(said)
    for text in said:
        assert any(text in problem["message"] and problem["line"] for problem in problems), text
    for url in ("hush-hush", "postgres://u:hush-hush@/db?host=/nonexistent"):
        assert "hush" not in run("check", "--database", url, status=2)


def test_check_gives_each_risk_its_code_until_it_is_accepted(run, database):
    table = database.new_table()
    database.run(f'alter table {table} add account numeric, add code text collate "C"')
    rules = [{"when": "true", "where": "account = $1", "params": ["claims.a"]}]
    rules.append({"where": "code < $1", "params": ["claims.a"]})
    write(shapes=items(*rules, table=table))
    number, order = run("check", "--database", database.url, "--json", status=1)["problems"]
    assert (number["risk"], order["risk"]) == ("inexact_number", "text_order")
    assert number["message"].startswith("use bigint")
    assert "the policy names none" in order["message"]  # so `serve` cannot see the collation

    write(shapes=items(*rules, table=table, accept=["inexact_number", "text_order"]))
    assert run("check", "--database", database.url, "--json")["ok"]


def test_check_holds_statements_against_the_database(run, database):
    statements = {
        "good": f"SELECT id FROM {ITEMS} WHERE id = ANY($1)",
        "typo": f"SELECT idd FROM {ITEMS}",
        "twice": "SELECT 1 a, 2 a",
    }
    lookup = {"url": "${DATABASE_URL}", "sql": "SELECT 1 FROM no_such WHERE a = $1"}
    write(
        authorizers={
            name: {"postgres": "${DATABASE_URL}", "sql": sql} for name, sql in statements.items()
        },
        issuers=[{"name": "keys", "postgres": lookup}],
    )
    problems = run("check", "--no-secrets", "--database", database.url, "--json", status=1)[
        "problems"
    ]
    assert [p["setting"] for p in problems] == [
        "issuers[0].postgres.sql",
        "authorizers.typo.sql",
        "authorizers.twice.sql",
    ]
