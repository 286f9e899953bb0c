"""Hiding a shape's past. Electric gives a new sync the whole log of its shape, so the filter gets
a mark that is always true, and Electric keeps a shape for each mark.

By default the mark is the caller's. With a duration as `history` it is the period's, and with `all`
there is none. A handle holds the time at which Electric made its shape. That tells which period a
running sync belongs to, so nothing has to be remembered.
"""

import hmac
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from authz.base.cache import cached
from authz.base.reasons import Reason, Refusal
from authz.decision.request import Request
from authz.electric.query import shape_target
from authz.electric.shape import ALL, Grant
from authz.electric.sql import bare
from authz.identity.caller import Caller
from authz.settings.model import Config
from authz.settings.section import reveal

_MADE_AT = re.compile(r"[0-9]{1,10}-([0-9]{1,17})").fullmatch  # in microseconds
_MAX_SKEW = 30  # seconds between our choosing a period and Electric's making its shape
_RECENT = 8
_SYNC_START_PERIODS = 30
_DAY = 86400.0


class Targets(NamedTuple):
    current: str  # the shape for a sync that starts now
    resumable: Sequence[str] = ()  # those that the handle's time points to, likeliest first
    may_be_early: bool = False  # it also points to a period that is about to begin
    is_recent: bool = False  # it is at most _RECENT periods old


class ShapeMarker:
    def __init__(self, config: Config) -> None:
        self._default = config.history
        electrics = config.all_electrics.items()
        self._keys = {name: (reveal(e.secret) or "").encode() for name, e in electrics}

    def is_shared(self, grant: Grant) -> bool:
        """Whether all callers who have this grant get one shape."""
        return bool(grant.history or self._default)

    def targets(
        self,
        caller: Caller,
        grant: Grant,
        handle: str,
        request: Request,
        earlier: Mapping[int, Grant] | None,
    ) -> Targets:
        now, unchanged = request.now, not request.proxy.can_rewrite
        history, grant = grant.history or self._default, grant.for_electric
        if history == ALL:
            return Targets(shape_target(grant, as_stated=unchanged))
        if unchanged:
            message = (
                "This proxy forwards the URL unchanged, so it cannot hide a shape's past. "
                "Use another proxy, or set history: all."
            )
            raise Refusal(Reason.SHAPE_UNAVAILABLE, message)
        # This mark needs no key: a client never sends one, so knowing another's is of no use.
        if not history and (fingerprint := caller.fingerprint):
            return Targets(_marked_target(grant, fingerprint))

        length = history or _DAY  # for callers who cannot be told apart
        current, periods = int(now // length), _periods_of(handle, length)
        target = self._target(grant, length, current)
        resumable = []
        for period in periods:
            then = grant if earlier is None else earlier.get(period)
            if period == current:
                resumable.append(target)
            elif period < current and then and then.electric == grant.electric:
                resumable.append(self._target(then.for_electric, length, period))
        is_next_near = current + 1 in _periods_around(now, length)
        is_recent = min(periods, default=0) >= current - _RECENT
        return Targets(target, resumable, is_next_near and current + 1 in periods, is_recent)

    def _target(self, grant: Grant, length: float, period: int) -> str:
        return _marked_target(grant, _mark(self._keys[grant.electric], length, period))


def _marked_target(grant: Grant, mark: str) -> str:
    """The mark comes last, so that no filter of a client's own can imitate another's."""
    params = (*grant.params, mark)
    # The filter ends in an AND, so a subset can only narrow it as it stands.
    return shape_target(grant.filtered(_marked(grant.where, len(params)), params), as_stated=True)


def earlier_periods(handle: str, length: float, now: float) -> list[int]:
    """Those that `sync_start` may be in. A client can make a handle up, and confirming it has
    Electric take a snapshot of that period's window, so it must not reach far back."""
    oldest = (now - max(_DAY, _SYNC_START_PERIODS * length)) // length
    return [period for period in _periods_of(handle, length) if oldest <= period < now // length]


def _periods_of(handle: str, length: float) -> list[int]:
    made_at = _MADE_AT(handle)
    return _periods_around(int(made_at[1]) / 1e6, length) if made_at else []


def _periods_around(moment: float, length: float) -> list[int]:
    """The moment's own period, and its neighbour if that is near."""
    skew = min(_MAX_SKEW, length / 2)
    return list(dict.fromkeys(int((moment + shift) // length) for shift in (0, -skew, skew)))


@cached
def _mark(key: bytes, length: float, period: int) -> str:
    """Keyed, or a caller could work out an earlier shape's hash, and guess its handle."""
    return hmac.digest(key, f"history {length:f} {period}".encode(), "sha256").hex()[:16]


@cached
def _marked(where: str | None, number: int) -> str:
    always_true = f"${number}::text IS NOT NULL"
    return f"({bare(where)}) AND {always_true}" if where else always_true
