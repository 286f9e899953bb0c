from tests.support.commands import write
from tests.support.core import items
from tests.support.deployment import ITEMS


def test_check_asks_electric_about_each_rule_and_makes_no_shape(run, database, electric):
    table = database.new_table()
    database.run(f"create type {table}_mood as enum ('ok')")
    database.run(
        f"alter table {table} add u uuid, add at timestamptz, add m {table}_mood, add j jsonb"
    )
    good = [
        ("u = $1 and at > $2 and id = ANY($3) and org_id = $4", 4),
        (f"org_id IN (SELECT org_id FROM {ITEMS} WHERE id = $1) or m::text = $2", 2),
        ("m = $1", 1),  # once it is corrected
    ]
    bad = [("at > now()", 0), ("j ->> 'a' = $1", 1), ("length(title) = 1", 0)]
    rules = [{"when": "true", "where": where, "params": ["1"] * n} for where, n in good + bad]
    settings = {"url": electric.url, "secret": electric.secret}
    write(
        electric=settings,
        shapes=items(*rules, table=table)
        | {"b": {"table": "no_such", "rules": [{"all_rows": True}]}},
    )
    before = electric.process and electric.report()["shapes"]
    problems = run("check", "--electric", "--json", status=1)["problems"]
    problems = [problem for problem in problems if not problem["risk"]]  # found without Electric
    refused = [f"shapes.items.rules[{n}]" for n in range(3, 6)] + ["shapes.b.rules[0]"]
    assert [problem["setting"] for problem in problems] == refused
    assert "function now/0" in problems[0]["message"]
    assert before == (electric.process and electric.report()["shapes"])

    write(electric=settings | {"secret": "wrong-hush"}, shapes=items(table=table))
    assert (
        run("check", "--electric", status=2)
        == "Error: cannot ask Electric: it refuses electric.secret; set that to its ELECTRIC_SECRET\n"
    )
    write(shapes=items(table=table))
    assert "needs electric.url" in run("check", "--electric", status=2, ELECTRIC_URL="")
