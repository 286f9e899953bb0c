"""How far Electric has read PostgreSQL's log: the LSN that ends the empty shape of a refused sync.

A PGlite that has been opened again commits nothing below the LSN that it has stored. It also stores
the one that it is given, so one that is too high would stall its next sync. Only the true one does.
"""

import contextlib
from functools import partial

from authz.base.resources import Resources
from authz.decision.grants.schemas.probe import Probe
from authz.decision.outcomes import Record
from authz.electric.shape import Grant
from authz.outbound.client import Unavailable, within
from authz.outbound.single_flight import SingleFlight
from authz.policy.rules import unfiltered_grant
from authz.settings.model import Config
from authz.shape_tokens.claim import read_claim

UNKNOWN = "0"  # such a PGlite then keeps its rows and its handle, and is refused again next time
_PAUSE = 0.1  # seconds for which a call gathers callers, so that forged requests cost little


class WalPositions:
    def __init__(self, config: Config, resources: Resources) -> None:
        self._electrics = config.all_electrics
        electrics = self._electrics.items()
        self._probes = {name: resources.own(Probe(one)) for name, one in electrics if one.url}
        self._calls = resources.own(SingleFlight[tuple[object, ...], str](pause=lambda _: _PAUSE))
        shapes = config.shapes.items()
        # Electric must be asked about some table. These are the same whoever the caller is.
        self._fixed = {
            name: unfiltered_grant(rule, shape)
            for name, shape in shapes
            for rule in shape.rules
            if not (rule.schema_ or rule.electric)
        }
        self._routed = {name for name, one in shapes if any(rule.electric for rule in one.rules)}

    async def for_refused(self, record: Record) -> str:
        grant = self._grant_to_ask_about(record)
        if not grant or grant.electric not in self._probes:
            return UNKNOWN
        ask = partial(self._probes[grant.electric].last_lsn, grant.table, grant.columns)
        seconds = self._electrics[grant.electric].timeout
        try:
            return await within(seconds, self._calls.run((grant.electric, grant.table), ask))
        except Unavailable:
            return UNKNOWN

    def _grant_to_ask_about(self, record: Record) -> Grant | None:
        """None if the caller's Electric is not known. Another's LSN would be a wrong one."""
        if record.caller and record.caller.has_shape_token:
            with contextlib.suppress(ValueError):
                return read_claim(record.caller.claims["shape"])
            return None
        if record.shape in self._routed or (self._routed and not record.shape):
            return None
        return self._fixed.get(record.shape) or next(iter(self._fixed.values()), None)
