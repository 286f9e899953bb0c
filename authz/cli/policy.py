"""Commands that validate and explain a policy, and sign tokens for it."""

import asyncio
import json
import time
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

import click

from authz.base import strict_json
from authz.cli import options
from authz.cli.output import CannotRun, count, explaining, finish
from authz.diagnosis.electric import refused_rules
from authz.identity.keys import fixed_keys
from authz.loader import cautions
from authz.loader.document import ConfigError, Problem
from authz.loader.load import Loaded, load
from authz.loader.risks import closed_by
from authz.offline import explain as tool
from authz.offline.evaluator import Evaluator
from authz.offline.scenario import Scenario, caller_with, request_with
from authz.outbound.client import Unavailable
from authz.settings.issuers import Base64SecretIssuer, SecretIssuer
from authz.settings.values import parse_history
from authz.shape_tokens.claim import read_claim, write_claim
from authz.shape_tokens.signing import sign


def _json_object(text: str) -> dict[str, Any]:
    value = strict_json.loads(text.encode())
    if not isinstance(value, dict):
        raise ValueError('give a JSON object, such as \'{"org_id": "acme"}\'')
    return value


OBJECT = options.Parsed("JSON", _json_object)
Lines = Iterator[tuple[str, str]]  # each a label and its text


def _examine(
    loaded: Loaded, database: str | None, electric: bool
) -> tuple[list[Problem], list[Problem]]:
    """The problems, risks among them, and the warnings."""
    document = loaded.document
    # Not among those that `serve` logs, as a subquery may be the right choice.
    advice = list(dict.fromkeys(cautions.unrevoking_rules(loaded.config)))
    found = loaded.risks()
    if database:
        from authz.diagnosis.database import examine

        faults, of_schemas = examine(loaded.config, database)
        known = {(risk.code, risk.at) for risk in found}
        found += (risk for risk in of_schemas if (risk.code, risk.at) not in known)
        for at, message in faults:
            document.report(at, message)
    if electric:
        _against_electric(loaded)
    warnings = loaded.warnings + [document.problem(at, message) for at, message in advice]
    risks = list(map(loaded.problem_of, found))
    at_risk = {(risk.file, risk.line, risk.setting) for risk in risks}
    warnings = [one for one in warnings if (one.file, one.line, one.setting) not in at_risk]
    return document.problems + risks, warnings


def _against_electric(loaded: Loaded) -> None:
    is_unset = any(at[0] in ("electric", "electrics") for at in loaded.unset)
    if is_unset or not loaded.config.electric.url:
        raise CannotRun("--electric needs electric.url, and the secret if Electric has one")
    with explaining(Unavailable, "cannot ask Electric: "):
        for at, message in asyncio.run(refused_rules(loaded.config)):
            loaded.document.report(at, message)


@click.command()
@options.config
@options.database(
    "Also check tables, columns, filters and statements against this PostgreSQL, read-only."
)
@click.option(
    "--electric", is_flag=True, help="Also ask the Electric at electric.url about each rule."
)
@click.option("--no-secrets", is_flag=True, help="Accept secrets that are not set, as in CI.")
@options.as_json
def check(
    path: Path | None, database: str | None, electric: bool, no_secrets: bool, as_json: bool
) -> None:
    """Report every mistake and risk in a configuration. Exits 1 if there is one."""
    try:
        loaded = load(path, need_secrets=not no_secrets)
        problems, warnings = _examine(loaded, database, electric)
    except ConfigError as error:
        problems, warnings = error.problems, []
    lines = [f"warning: {warning}" for warning in warnings]
    if problems:
        lines += [*map(str, problems), "", f"{count(len(problems), 'problem')}."]
        if any(problem.risk for problem in problems):
            lines.append(
                "`serve` closes what a risk touches. Mend each one, or take it on by listing "
                "its code under accept, on the shape or the issuer."
            )
    else:
        issuers, shapes = len(loaded.config.issuers), len(loaded.config.shapes)
        contents = f"{count(issuers, 'issuer')}, {count(shapes, 'shape')}"
        lines.append(f"{loaded.document.name} is valid: {contents}.")
        if database:
            lines.append("Checked against the database.")
        if electric:
            lines.append("Checked against Electric.")
    found = {"problems": list(map(asdict, problems)), "warnings": list(map(asdict, warnings))}
    finish(not problems, as_json, {"ok": not problems, **found}, lines)


@click.command()
@click.argument("url")
@options.config
@options.token(help="A bearer token, verified for real.")
@click.option("--cookie", metavar="HEADER", default="", help="A Cookie header, verified for real.")
@options.headers("A request header; a credential in it is verified for real.")
@click.option("--claims", type=OBJECT, help="Claims to take as verified, in place of a token.")
@click.option("--issuer", metavar="NAME", help="The issuer of --claims; the first by default.")
@click.option(
    "--answers",
    type=OBJECT,
    default="{}",
    help="Canned answers, by authorizer. The others are really asked.",
)
@click.option("--body", metavar="JSON", help="Make it a POST with this body.")
@options.as_json
def explain(
    url: str,
    path: Path | None,
    token: str | None,
    cookie: str,
    headers: list[tuple[str, str]],
    claims: dict[str, Any] | None,
    issuer: str | None,
    answers: dict[str, Any],
    body: str | None,
    as_json: bool,
) -> None:
    """Show each step of the decision on URL. Exits 1 if it is denied."""
    credentials = {"authorization": token and f"Bearer {token}", "cookie": cookie}
    others = [(name, value) for name, value in headers if not credentials.get(name)]
    with explaining():
        request = request_with(url, others + [(k, v) for k, v in credentials.items() if v])
    if body is not None:
        request.method, request.body = "POST", body.encode()
    verifies = bool(token or cookie or headers) and claims is None
    loaded = load(path, need_secrets=verifies)
    config = loaded.config
    with explaining():
        caller = None if verifies else caller_with(config, claims, issuer)
    live = config.authorizers.keys() - answers.keys()
    evaluator = Evaluator(config, live=live, closed=closed_by(loaded.risks()))
    report = asyncio.run(tool.explain(evaluator, request, Scenario(caller, answers)))
    steps = (*_request_lines(report), *_rule_lines(report), *_grant_lines(report))
    lines = (click.style(f"{label:10}", bold=True) + text for label, text in steps)
    finish(report["allowed"], as_json, report, lines)


def _request_lines(report: dict[str, Any]) -> Lines:
    if report["stale_cookie"]:
        yield "cookie", f"ignored: {report['stale_cookie']}"
    if report["issuer"]:
        yield "caller", f"{json.dumps(report['subject'])}, from issuer {report['issuer']}"
    elif report["issuer"] == "":
        yield "caller", "no credentials"
    if report["shape"]:
        yield "shape", report["shape"]
    for name, value in report["path"].items():
        yield "path", f"{name}: {json.dumps(value)}  (always text, and never equal to a number)"
    for name, value in report["facts"].items():
        yield "fact", f"{name}: {json.dumps(value)}"


def _rule_lines(report: dict[str, Any]) -> Lines:
    for rule in report["rules"]:
        when = f"  ({rule['when']})" if rule["when"] else ""
        yield f"rule {rule['rule']}", rule["result"] + when
        for part, value in rule.get("ask", {}).items():
            yield "", f"{part}: {json.dumps(value)}"
        if "cause" in rule:
            yield "", rule["cause"]


def _grant_lines(report: dict[str, Any]) -> Lines:
    granted = [(name, value) for name, value in (report["grant"] or {}).items() if value]
    for index, (name, value) in enumerate(granted):
        yield "" if index else "grant", f"{name}: {json.dumps(value)}"
    if report["electric"]:
        yield "electric", report["electric"]
    for name, sides in report["differences"].items():
        yield "differs", f"{name}: " + ", ".join(f"{k} {json.dumps(v)}" for k, v in sides.items())
    if report["dropped"]:
        yield "dropped", ", ".join(map(json.dumps, report["dropped"]))
    yield "decision", f"{report['status']} {report['reason']}"
    yield ("upstream", report["upstream"]) if report["allowed"] else ("", report["message"])


@click.command()
@options.config
@click.option("--table", help="Make it a shape token for this table.")
@click.option("--where", metavar="SQL", help="The shape's filter, with $1, $2 and so on.")
@click.option("--param", "params", multiple=True, help="The value of the next $n. Repeatable.")
@click.option("--columns", metavar="A,B", help="The shape's columns.")
@click.option("--electric", metavar="NAME", help="Which of electrics has the shape.")
@click.option(
    "--history",
    type=options.Parsed("DURATION|all", parse_history),
    help="Share the shape, and this much of its past.",
)
@click.option("--sub", help="The subject.")
@click.option("--claims", type=OBJECT, default="{}", help="More claims.")
@options.duration("--ttl", "1h")
@click.option(
    "--issuer",
    "name",
    metavar="NAME",
    help="Whose secret signs it; the first that fits by default.",
)
def token(
    path: Path | None,
    sub: str | None,
    claims: dict[str, Any],
    ttl: float,
    name: str | None,
    params: tuple[str, ...],
    **shape: str | float | None,
) -> None:
    """Sign a shape token or an identity token, for trying things."""
    loaded = load(path, need_secrets=False)
    for_shape = bool(params) or any(value is not None for value in shape.values())
    issuer = _signing_issuer(loaded, name, for_shape)
    audience = issuer.audience[0] if issuer.audience else None
    own: dict[str, Any] = {"sub": sub, "iss": issuer.issuer, issuer.audience_claim: audience}
    with explaining(ValueError, "the shape is not valid: "):
        if for_shape:
            own["shape"] = write_claim(read_claim({**shape, "params": list(params)}))
    own = {key: value for key, value in own.items() if value is not None}
    key = fixed_keys(issuer)[0]
    click.echo(sign(key, {"exp": int(time.time() + ttl), **own, **claims}))


def _signing_issuer(
    loaded: Loaded, name: str | None, for_shape: bool
) -> SecretIssuer | Base64SecretIssuer:
    for index, issuer in enumerate(loaded.config.issuers):
        fits = name in (None, issuer.name) and (issuer.shape_tokens or not for_shape)
        if fits and isinstance(issuer, SecretIssuer | Base64SecretIssuer):
            if loaded.unset & {("issuers", index, key) for key in ("secret", "secret_base64")}:
                unset = f"the secret of issuer {issuer.name} is not set"
                raise CannotRun(unset if loaded.document.data else "set AUTH_SECRET")
            return issuer
    needs = "a secret and shape_tokens: true" if for_shape else "a secret"
    advice = "get a token from your provider, or try a caller with `explain --claims`"
    raise CannotRun(f"no {'such ' if name else ''}issuer has {needs}; {advice}")
