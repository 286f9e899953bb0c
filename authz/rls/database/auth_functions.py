"""The functions by which Supabase and Neon give a policy the caller's claims."""

from postgast import pg_query_pb2 as pg

from authz.electric.sql import Node, name_of
from authz.rls.database import callers
from authz.rls.database.catalog import Function
from authz.rls.database.function_bodies import is_bare, only_select

_SUPABASE = {"uid": "sub", "role": "role", "email": "email", "jwt": ""}
_NEON = {"user_id": "sub", "uid": "sub", "session": "", "jwt": ""}  # in C, so known by name alone


def claim_read_by(function: Function) -> str | None:
    """The claim that it returns, "" for all of them, or None if it is not one of theirs."""
    if function.schema != "auth" or function.parameter_types:
        return None
    if function.language == "c":
        return _NEON.get(function.name)
    claim = _SUPABASE.get(function.name)
    return claim if claim is not None and _is_as_supabase_wrote_it(function, claim) else None


def _is_as_supabase_wrote_it(function: Function, claim: str) -> bool:
    """Supabase has spelled these in several ways. One that does more is read like any function."""
    select = only_select(function.language, function.body)
    is_alone = all(s in ('search_path=""', "search_path=pg_catalog") for s in function.settings)
    if not (select and is_alone and is_bare(select)):
        return False
    value, is_uuid = select.target_list[0].res_target.val, function.returns == "uuid"
    # No UUID is empty, and nor are all claims together; but a claim of text may be.
    may_drop_empty = is_uuid or not claim
    return _claim_read(value, is_uuid, may_drop_empty) == claim


def _claim_read(node: Node, is_uuid: bool, may_drop_empty: bool) -> str | None:
    """The claim that is this value, "" for all of them, or None if it is anything else."""
    test, to = node.a_expr, name_of(node.type_cast.type_name.names)
    if to in ("json", "jsonb", "text") or (to == "uuid" and is_uuid):
        return _claim_read(node.type_cast.arg, is_uuid, may_drop_empty)
    if choices := node.coalesce_expr.args:
        read = {_claim_read(one, is_uuid, True) for one in choices[:-1]}
        last = _claim_read(choices[-1], is_uuid, may_drop_empty)
        return last if read <= {last} else None
    if test.kind == pg.AEXPR_NULLIF and _literal(test.rexpr) == "" and may_drop_empty:
        return _claim_read(test.lexpr, is_uuid, True)
    if name_of(test.name) == "->>" and _claim_read(test.lexpr, is_uuid, True) == "":
        return _literal(test.rexpr) or None
    return _claim_in_setting(node.func_call) if may_drop_empty else None


def _claim_in_setting(call: pg.FuncCall) -> str | None:
    if name_of(call.funcname) != "current_setting" or not call.args:
        return None
    setting = _literal(call.args[0]) or ""
    if setting.startswith(callers.ONE_CLAIM):
        return setting.removeprefix(callers.ONE_CLAIM)
    return "" if setting in (callers.CLAIMS, callers.OLD_CLAIMS) else None


def _literal(node: Node) -> str | None:
    if name_of(node.type_cast.type_name.names) == "text":
        return _literal(node.type_cast.arg)
    return node.a_const.sval.sval if node.a_const.HasField("sval") else None
