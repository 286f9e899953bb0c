"""The stand-in that the demo runs, without what the other tests add to it."""

import json

import pytest

from authz.loopback.stack import Stack
from tests.support.core import query
from tests.support.deployment import ITEMS, Electric, send


@pytest.fixture(scope="module")
def plain(database):
    with Stack() as stack:
        yield Electric.start(stack, database)


def ask(electric, **params):
    return electric.send("/v1/shape?" + query(**{"table": ITEMS, "offset": -1, **params}))


def rows(answer):
    messages = answer.json["data"] if isinstance(answer.json, dict) else answer.json
    return [message["value"] for message in messages if "value" in message]


@pytest.mark.parametrize(
    "params",
    [
        {"where": "org_id = ANY($1) AND title <> 'é $1' AND id > $2", "p1": "{a,b}", "p2": "1"},
        {"where": "org_id = $1 OR id = 1", "p1": "a' OR 'b\\"},
        {"subset__where": "id > $1", "subset__params": json.dumps({"1": 2})},
        {"subset__order_by": "id DESC", "subset__limit": "2", "subset__offset": "1"},
    ],
    ids=str,
)
def test_it_gives_the_rows_that_the_tests_stand_in_gives(plain, standin, params):
    assert rows(ask(plain, **params)) == rows(ask(standin, **params)) != []


@pytest.mark.parametrize(
    "params",
    [
        {"where": "id = $1", "p1": "x"},
        {"where": "id = $1"},
        {"where": "title = 'open"},
        {"offset": "now", "subset__limit": "0"},
    ],
    ids=str,
)
def test_it_refuses_in_the_same_words(plain, standin, params):
    answer = ask(plain, **params)
    assert (answer.status, answer.json) == (400, ask(standin, **params).json)


def test_it_needs_the_secret_and_the_shapes_own_handle(plain):
    assert send(plain.url, f"/v1/shape?table={ITEMS}&offset=-1").status == 401
    assert ask(plain, offset="0_0", handle="1-1").status == 409
