"""The files of the directory in which the fixture `run` runs commands."""

from pathlib import Path

import yaml

from tests.support.core import document, items

CONFIG, CASES = Path("electric-authz.yaml"), Path("electric-authz.test.yaml")
NO_SECRETS = {"AUTH_SECRET": None, "ELECTRIC_SECRET": None, "ELECTRIC_URL": None}
ANN = '{"sub": "ann"}'
ASKING = {
    "authorizers": {"acl": {"url": "https://acl.invalid"}},
    "shapes": items(
        {
            "ask": {"authorizer": "acl", "input": "{}", "allow": "answer.ok"},
            "where": "id = ANY($1)",
            "params": ["answer.ids"],
        },
        {"when": "has(claims.guest)", "where": "false"},
    ),
}


WITH_FACTS = """
issuers: [{name: app, secret: "${AUTH_SECRET}"}]
authorizers: {acl: {url: "http://127.0.0.1:1"}}
facts:
  teams: {authorizer: acl, input: "[claims.sub]", value: answer.teams}
shapes:
  items:
    table: items
    anonymous: true
    rules:
      - ask: {authorizer: acl, input: "{'user': claims.sub}", allow: answer.is_admin}
        all_rows: true
      - {where: team = ANY($1), params: [facts.teams]}
"""


def write(**sections):
    CONFIG.write_text(yaml.safe_dump(document(**sections), sort_keys=False))
