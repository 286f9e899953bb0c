"""From a file and the environment to a checked `Config`, or to every mistake at once."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from authz.loader import cautions, checks, includes, risks, validation
from authz.loader.document import ConfigError, Document, Problem, parse_document, read_document
from authz.loader.risks.issuers import example_secrets
from authz.loader.risks.risk import Risk
from authz.loader.variables import Environment
from authz.outbound.egress import is_loopback
from authz.settings.findings import Location
from authz.settings.model import Config, Electric
from authz.settings.values import Address

# Keys that replace those of `listen`, so that a platform need not rewrite the file.
LISTEN_VARIABLE = "ELECTRIC_AUTHZ_LISTEN"
POLICY_VARIABLE = "ELECTRIC_AUTHZ_POLICY"  # the file's text, for platforms that mount no file

_WITHOUT_A_FILE: dict[Location, str] = {
    ("issuers", 0, "secret"): "AUTH_SECRET",
    ("electric", "secret"): "ELECTRIC_SECRET",
}
# Valid parts that take the place of faulty ones, so that the rest can still be checked.
_FILLER_RULE = {"all_rows": True}
_FILLER_SHAPE = {"table": "filler", "rules": [_FILLER_RULE]}
_FILLERS = {"authorizers": {}, "electrics": {}, "facts": "true", "rule_sets": [_FILLER_RULE]}


@dataclass
class Loaded:
    config: Config
    document: Document
    files: list[Path]  # everything that was read; a change to one calls for a reload
    unset: set[Location]  # secrets that hold a filler
    default_secrets: set[Location] = field(default_factory=set)
    secrets_as_written: dict[Location, str] = field(default_factory=dict, repr=False)

    @property
    def warnings(self) -> list[Problem]:
        advice = "is the default from the file, as its variable is not set; never deploy that"
        found = [*cautions.warnings(self.config), *((at, advice) for at in self.default_secrets)]
        found += ((at, "is an example's; never deploy that") for at in example_secrets(self.config))
        found += self.document.warnings
        return [self.document.problem(*one) for one in dict.fromkeys(found)]

    def risks(self, proxy: Address | None = None) -> list[Risk]:
        """`proxy` is where the service's own proxy listens."""
        listen = self.config.listen
        addresses = filter(None, (proxy, listen.grpc, listen.http, listen.public))
        is_local = all(is_loopback(address.host) for address in addresses)
        known = self.default_secrets.union(example_secrets(self.config))
        return risks.find(self.config, () if is_local else known)

    def problem_of(self, risk: Risk) -> Problem:
        return replace(self.document.problem(risk.at, risk.remedy), risk=risk.code)


def load(
    path: Path | None,
    environ: Mapping[str, str] | None = None,
    *,
    need_secrets: bool = True,
    electric_url: str | None = None,
) -> Loaded:
    """Raises ConfigError. Without `need_secrets`, unset ones get fillers: never serve those.

    Where the policy has no electric.url, that is `electric_url`, or else ELECTRIC_URL.
    """
    environment = Environment(os.environ if environ is None else environ, need_secrets)
    text = environment.values.get(POLICY_VARIABLE)
    if path is None and not text:
        if text == "" or f"{POLICY_VARIABLE}_FILE" in environment.values:  # never a wider default
            advice = "is empty; give it the policy's text, or name a file in ELECTRIC_AUTHZ_CONFIG"
            raise ConfigError([Problem(POLICY_VARIABLE, None, "", advice)])
        config = _from_environment(environment, electric_url)
        return Loaded(config, Document("environment"), environment.files, environment.unusable)
    try:
        if path:
            document = read_document(path, environment.scalar)
        else:
            document = parse_document(POLICY_VARIABLE, text or "", environment.scalar)
        origin = path or Path(POLICY_VARIABLE)  # so includes start from the working directory
        includes.merge(document, origin, environment.scalar, environment.files)
        listen = _listen_from(environment)
        if listen and isinstance(document.data, dict):
            own = document.data.setdefault("listen", {})
            if isinstance(own, dict):  # else validation reports it
                own.update(listen)
        _fill_in_url(document, environment, electric_url)
        config = _validate(document, environment.unusable)
        document.raise_problems()
    except ConfigError as error:
        error.files = environment.files
        raise
    files = [*([path] if path else []), *environment.files]
    unset, written = environment.unusable, environment.secrets_as_written
    return Loaded(config, document, files, unset, environment.default_secrets, written)


def _url_from(environment: Environment) -> str | None:
    try:
        return environment.get("ELECTRIC_URL")
    except ValueError:  # `serve` then says that it needs one
        return None


def _fill_in_url(document: Document, environment: Environment, url: str | None) -> None:
    own = document.data.setdefault("electric", {}) if isinstance(document.data, dict) else None
    if not isinstance(own, dict) or "url" in own or not (url := url or _url_from(environment)):
        return
    if errors := validation.validate(Electric, {"url": url})[1]:
        cause = validation.message_of(errors[0])
        document.report(("electric",), f"takes its url from --electric or ELECTRIC_URL: {cause}")
    else:
        own["url"] = url


def _listen_from(environment: Environment) -> dict[str, Any]:
    if not (text := environment.values.get(LISTEN_VARIABLE)):
        return {}
    document = parse_document(LISTEN_VARIABLE, text, environment.scalar, ("listen",))
    document.raise_problems()
    for error in validation.validate(Config, {"listen": document.data})[1]:
        validation.report(document, Config, error)
    document.raise_problems()
    return dict(document.data)


def _from_environment(environment: Environment, electric_url: str | None) -> Config:
    document, found = Document("environment"), {}
    for at, name in _WITHOUT_A_FILE.items():
        try:
            found[name] = environment.get(name)
        except ValueError as error:
            found[name] = environment.filler(at)
            if environment.need_secrets:
                document.report((), f"{error}, or pass a configuration with -c FILE")
    document.raise_problems()
    issuer = {"name": "default", "secret": found["AUTH_SECRET"], "shape_tokens": True}
    electric = {"secret": found["ELECTRIC_SECRET"]}
    if url := _url_from(environment) or electric_url:
        electric["url"] = url
    data = {"electric": electric, "issuers": [issuer], "listen": _listen_from(environment)}
    config, errors = validation.validate(Config, data)
    if config is None:
        raise ConfigError([document.problem(("ELECTRIC_URL",), validation.message_of(errors[0]))])
    for at, message in checks.problems(config):
        document.report((_WITHOUT_A_FILE[at],) if at in _WITHOUT_A_FILE else at, message)
    document.raise_problems()
    return config


def _validate(document: Document, unusable: set[Location]) -> Config:
    config, errors = validation.validate(Config, document.data)
    skipped = set(unusable)
    for error in errors:
        is_wrong_for_any_value = error["type"] in ("extra_forbidden", "model_type")
        if is_wrong_for_any_value or validation.location_of(error) not in unusable:
            validation.report(document, Config, error)
    if errors and isinstance(document.data, dict):
        for error in errors:
            skipped.add(_set_aside(document.data, validation.location_of(error)))
        config, _ = validation.validate(Config, document.data)
    if config is None:
        if not document.problems:
            document.report((), "a ${NAME} that is not set leaves it incomplete")
        raise ConfigError(document.problems)
    for at, message in checks.problems(config):
        if not any(at[: len(part)] == part for part in skipped):
            document.report(at, message)
    return config


def _set_aside(data: dict[Any, Any], at: Location) -> Location:
    """Replace the smallest whole part around a fault, and return where that part is."""
    section = data.get(at[0])
    if len(at) == 1 or section is None or at[0] not in ("issuers", "shapes", *_FILLERS):
        data.pop(at[0], None)
        return at[:1]
    if at[0] == "issuers":
        section[at[1]] = {"name": f"filler{at[1]}"}
    elif at[0] == "facts" and not str(at[1]).isidentifier():
        section.pop(at[1], None)
    elif at[0] in _FILLERS:
        section[at[1]] = _FILLERS[at[0]]
    elif len(at) == 2:
        section.pop(at[1], None)
    elif at[1] in section:
        shape = section[at[1]]
        if at[2] == "rules" and len(at) > 3:
            shape["rules"][at[3]] = _FILLER_RULE
            return at[:4]
        shape.pop(at[2], None)
        section[at[1]] = {**_FILLER_SHAPE, **shape}
        return at[:3]
    return at[:2]
