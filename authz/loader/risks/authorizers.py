"""The risks in an authorizer."""

from collections.abc import Iterator
from urllib.parse import urlsplit

from postgast import pg_query_pb2 as pg

from authz.base.risks import RiskCode
from authz.electric.sql import bare, name_of, parse_statement
from authz.loader.risks.issuers import reached_by
from authz.loader.risks.risk import Risk
from authz.loader.risks.terms import Reading, reading_of
from authz.loader.shape_checks import sources_of
from authz.policy.expressions import Expression
from authz.settings.authorizers import HttpAuthorizer, PostgresAuthorizer
from authz.settings.model import Config


def risks(config: Config) -> Iterator[Risk]:
    for name, authorizer in config.authorizers.items():
        has_one_row = isinstance(authorizer, PostgresAuthorizer) and _gives_one_row(authorizer.sql)
        if has_one_row and _is_only_counted(name, config):
            remedy = (
                "read its column, or write SELECT 1 FROM ... WHERE ...; it gives one row for "
                "everyone, so a test of how many rows there are is the same for everyone"
            )
            at = ("authorizers", name, "sql")
            yield Risk(RiskCode.ALWAYS_ONE_ROW, at, remedy, tuple(_asking(name, config)))
        if isinstance(authorizer, HttpAuthorizer) and "/v0/data" in urlsplit(authorizer.url).path:
            remedy = (
                'use OPA\'s /v1/data, with {"input": ...} and answer.result; under /v0/data '
                "a built-in that fails is undefined, so a rule such as `not banned` holds"
            )
            at = ("authorizers", name, "url")
            yield Risk(RiskCode.IGNORED_ERRORS, at, remedy, tuple(_asking(name, config)))


def _gives_one_row(sql: str) -> bool:
    """Whether it is `SELECT EXISTS(...)` or `SELECT count(...)`, with nothing to drop that row."""
    select = parse_statement(bare(sql)).select_stmt
    values = [target.res_target.val for target in select.target_list]
    if any(name_of(value.func_call.funcname) == "count" for value in values):
        is_windowed = any(value.func_call.HasField("over") for value in values)
        return not (select.group_clause or select.HasField("having_clause") or is_windowed)
    is_exists = any(value.sub_link.sub_link_type == pg.EXISTS_SUBLINK for value in values)
    return is_exists and not (select.from_clause or select.HasField("where_clause"))


def _is_only_counted(authorizer: str, config: Config) -> bool:
    texts = [ask.allow for ask in config.all_asks if ask.allow and ask.authorizer == authorizer]
    texts += [fact.value for fact in config.facts.values() if fact.authorizer == authorizer]
    counting = (Expression(text, answered=True) for text in texts if "size(" in text)
    return any(one.words - {""} == {"rows"} for one in counting)


def _asking(authorizer: str, config: Config) -> Iterator[str]:
    for name, shape in config.shapes.items():
        for rule in shape.rules:
            if authorizer in Reading(sources_of(rule, config), config, rule.ask).authorizers:
                yield name
    for issuer in config.all_issuers:
        if authorizer in reading_of(issuer.ask, config).authorizers:
            yield from reached_by([issuer], config)
