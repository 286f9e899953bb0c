"""One risk in a policy."""

from dataclasses import dataclass

from authz.base.risks import RiskCode
from authz.settings.findings import Location


@dataclass(frozen=True)
class Risk:
    code: RiskCode
    at: Location
    remedy: str  # what to do, and then what happens otherwise
    closes: tuple[str, ...]  # shapes by name, and issuers' shape tokens by `shape_tokens_of`
    issuers: tuple[str, ...] = ()  # those that cause it; any of them can accept it
