"""A policy drafted from row-level security, with Electric's own client."""

import contextlib
import secrets

import psycopg
import pytest
from click.testing import CliRunner

from authz.cli import main
from tests.support.core import token
from tests.support.deployment import Proxy, Service
from tests.support.node import Peer

SCHEMA = """
create schema S; grant usage on schema S to authz_member;
create table S.members (org int, login text, primary key (org, login));
create table S.channels (id int primary key, org int not null);
create table S.messages (id int primary key, channel int not null);
insert into S.members values (1, 'ann'), (2, 'ann'), (2, 'bob');
insert into S.channels values (1, 1), (2, 2); insert into S.messages values (1, 1), (2, 2);
alter table S.messages enable row level security;
grant select on all tables in schema S to authz_member;
create function S.my_orgs() returns setof int language plpgsql security definer as $$ begin
  perform 1;
  return query select org from S.members where login = current_setting('app.login');
end $$;
create policy p on S.messages using (channel in (select id from S.channels where org in (ORGS)) or id < 0);
"""
BY_SUBQUERY = "select org from S.members where login = current_setting('app.login')"
ANN, BOB = token(sub="ann"), token(sub="bob")


@pytest.mark.parametrize(
    ("kind", "orgs"),
    [("envoy", BY_SUBQUERY), ("caddy", "select S.my_orgs()")],
    ids=["envoy", "caddy"],
)
def test_a_removed_member_holds_none_of_the_rows_at_the_next_poll(
    stack, electric, database, kind, orgs
):
    schema = f"authz_{secrets.token_hex(4)}"
    with contextlib.suppress(psycopg.errors.DuplicateObject):
        database.run("create role authz_member")

    def change(statements):
        database.run(statements.replace("S.", f"{schema}.").replace("schema S", f"schema {schema}"))

    change(SCHEMA.replace("ORGS", orgs))
    drafted = stack.directory / "drafted.yaml"
    options = ["--role", "authz_member", "--setting", "app.login=sub", "-o", str(drafted)]
    assert CliRunner().invoke(main, ["draft", "--database", database.url, *options]).exit_code == 0
    env = {"DATABASE_URL": database.url}
    service = Service(stack, electric, env=env, include=[drafted.name], history="1d")
    proxy, path = Proxy(stack, kind, service), f"/shapes/{schema}.messages"
    ann, bob = (Peer(stack, "client", token=one, url=proxy.url + path) for one in (ANN, BOB))
    ann.expect("ids", [1, 2])
    change("insert into S.channels values (3, 1); insert into S.messages values (3, 3)")
    ann.expect("ids", [1, 2, 3])

    def fresh_sync():
        first = proxy.send(f"{path}?offset=-1", ANN)
        return first.ids + proxy.send(f"{path}?{first.position}", ANN).ids

    change("delete from S.members where login = 'ann' and org = 1")
    assert fresh_sync() == [2]
    change("insert into S.messages values (4, 2)")  # which ends the poll that is open
    ann.expect("ids", [2, 4])
    change("delete from S.members where login = 'ann'")
    assert fresh_sync() == []
    change("insert into S.messages values (5, 2)")
    ann.expect("ids", [])
    bob.expect("ids", [2, 4, 5])
    assert ann.all("error") == []
