"""Leaving out the rules that `check` would call risks, as nobody edits a draft to accept one."""

from dataclasses import replace

from authz.base.risks import RiskCode
from authz.loader import risks
from authz.loader.load import POLICY_VARIABLE, load
from authz.rls.conditions.logic import Gap
from authz.rls.drafting.draft import Access, Draft, DraftedTable
from authz.rls.writing.files import Files
from authz.settings.model import Config

_CAUSES: dict[str, str] = {
    RiskCode.CLIENT_CHOSEN: "a policy gives rows by a header alone, which any client can send",
    RiskCode.EDITABLE_CLAIM: "a policy trusts metadata which users can edit",
}


def config_of(policy: str) -> Config:
    """Raises ConfigError."""
    return load(None, {POLICY_VARIABLE: policy}, need_secrets=False).config


def files_without_risks(draft: Draft, preamble: str) -> Files:
    """This can only narrow, as a later rule never gives more than one that is left out."""
    files = Files(draft)
    found = risks.find(config_of(files.policy(preamble)))
    for drafted in draft.tables:
        own = [risk for risk in found if files.names[drafted.table] in risk.closes]
        causes = (_CAUSES.get(risk.code, f"a rule has the risk {risk.code}") for risk in own)
        drafted.gaps += map(Gap, dict.fromkeys(causes))
        _leave_out({risk.at[-1] for risk in own}, drafted)
    return Files(draft) if found else files


def _leave_out(positions: set[str | int], drafted: DraftedTable) -> None:
    """By their positions in the shape, which lists the rules of each access in turn."""
    kept: dict[Access, list[str | None]] = {}
    start = 0
    for access, claims in drafted.access.items():
        rules = tuple(rule for n, rule in enumerate(access.rules, start) if n not in positions)
        start += len(access.rules)
        if rules:
            kept.setdefault(replace(access, rules=rules), []).extend(claims)
    drafted.access = kept
