"""The examples of docs/migrating.md, and tables for them."""

import hashlib
import re

import yaml

from tests.support.core import API, ROOT, token
from tests.support.docs import examples

NAMES = "members|accounts|api_keys|tasks|notes|updates|events"
ANN, BOB = token(sub="ann", orgs=["a", "c"]), token(sub="bob", orgs=["b"])
ANNS_ID, BOBS_ID = (f"00000000-0000-0000-0000-00000000000{n}" for n in "12")


def create_tables(database, prefix):
    keys = [
        hashlib.sha256(key.encode()).hexdigest() for key in ("key-a", "key-b", "revoked", "old")
    ]
    script = f"""
    create table members (user_id text, org_id text, role text);
    insert into members values ('ann', 'a', 'owner'), ('bob', 'b', 'guest');
    create table accounts (id uuid, login text);
    insert into accounts values ('{ANNS_ID}', 'ann'), ('{BOBS_ID}', 'bob');
    create table api_keys (digest text, user_id text, org_id text,
        revoked_at timestamptz, expires_at timestamptz);
    insert into api_keys values ('{keys[0]}', 'ann', 'a', null, null),
        ('{keys[1]}', 'bob', 'b', null, now() + interval '1 day'),
        ('{keys[2]}', 'ann', 'a', now(), null), ('{keys[3]}', 'ann', 'a', null, now());
    create table tasks (id int primary key, org_id text, owner_id uuid, status text, title text);
    insert into tasks values (1, 'a', '{ANNS_ID}', 'open', 'Buy'), (2, 'a', null, 'done', 'Sell'),
        (3, 'c', null, 'open', 'Sell'), (4, 'b', '{BOBS_ID}', 'open', 'Buy');
    create table notes (id int primary key, org_id text);
    insert into notes values (11, 'a'), (13, 'c'), (14, 'b');
    create table updates (id serial primary key, org_id text, room text, op bytea);
    insert into updates values (21, 'a', 'r1'), (22, 'a', 'r2'), (24, 'b', 'r1');
    create table events (id int primary key, org_id text, created_at timestamptz);
    insert into events values (31, 'a', now() - interval '6 days'),
        (32, 'a', now() - interval '9 days'), (34, 'b', now());"""
    database.run(re.sub(rf"\b({NAMES})\b", rf"{prefix}\1", script))


def policies(database, prefix):
    """All the examples as one policy, and the last, which moves every path, by itself."""
    found = []
    for text in examples(ROOT / "docs/migrating.md"):
        text = re.sub(rf"(table: |FROM )({NAMES})\b", rf"\1{prefix}\2", text)
        found.append(yaml.safe_load(text.replace("${DATABASE_URL}", f'"{database.url}"')))
    merged = {"issuers": [API], "authorizers": {}, "rule_sets": {}, "shapes": {}}
    for example in found[:-1]:
        merged["issuers"] += example.get("issuers", [])
        for section in ("authorizers", "rule_sets", "shapes"):
            merged[section] |= example.get(section, {})
    return merged, found[-1]
