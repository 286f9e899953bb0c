import pytest

from authz.loader.cautions import unrevoking_rules
from tests.support.core import config, items

BY_SUBQUERY = {"where": "org IN (SELECT org FROM members WHERE sub = $1)", "params": ["claims.sub"]}
BY_LIST = {"where": "c IN (SELECT id FROM c WHERE org = ANY($1))", "params": ["facts.orgs"]}
FACTS = {"orgs": "claims.orgs", "orgs_fit": "size(facts.orgs) < 150"}


@pytest.mark.parametrize(
    ("rules", "said"),
    [
        ([BY_SUBQUERY], ["their row of members"]),
        ([BY_LIST], []),
        (
            [
                {
                    "where": "c IN (SELECT id FROM c WHERE public) OR sub = $1",
                    "params": ["claims.sub"],
                }
            ],
            [],
        ),
        ([BY_LIST | {"when": "facts.orgs_fit"}, BY_SUBQUERY], ["falls back to a subquery"]),
        ([BY_LIST | {"when": "150 >= size(facts.orgs)"}, BY_SUBQUERY], ["falls back"]),
        ([BY_LIST | {"when": "size(facts.orgs) > 0"}, BY_SUBQUERY], ["their row of members"]),
        ([BY_LIST | {"when": "0 < size(facts.orgs)"}, BY_SUBQUERY], ["their row of members"]),
        ([BY_LIST | {"when": "'<all>' in facts.orgs"}, BY_SUBQUERY], ["their row of members"]),
    ],
)
def test_a_rule_that_does_not_revoke_is_named(rules, said):
    found = [message for _, message in unrevoking_rules(config(facts=FACTS, shapes=items(*rules)))]
    assert len(found) == len(said)
    assert all(part in message for part, message in zip(said, found, strict=True))
