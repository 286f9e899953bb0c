"""Everything that one policy needs at run time. A reload swaps it whole."""

from collections.abc import Awaitable, Mapping

from authz.base.resources import Resources
from authz.decision.callers.key_from import KeysFromAuthorizer
from authz.decision.deadline import deadline
from authz.decision.decider import Decider
from authz.decision.gatekeeper import TokenExchange
from authz.decision.grants.closed import Closed
from authz.decision.outcomes import Outcome, Record
from authz.decision.request import Request
from authz.identity.authenticator import Authenticator, Verifier
from authz.policy.authorizers.remote import RemoteAuthorizer
from authz.postgres.databases import Databases
from authz.service.open_checks import OpenChecks
from authz.settings.issuers import KeyFromIssuer
from authz.settings.model import Config
from authz.settings.section import reveal


class Runtime:
    def __init__(
        self,
        config: Config,
        earlier: "Runtime | None" = None,  # the one that this replaces
        closed: Closed | None = None,
        label: str = "",  # goes before its authorizers' names in metrics
        substitutes: Mapping[str, Verifier] | None = None,  # for these issuers' lookups
    ) -> None:
        self.config = config
        self.checks = OpenChecks(deadline(config))
        self.proxy_key = (reveal(config.listen.proxy_key) or "").encode()
        self.resources: Resources = Resources(earlier.resources if earlier else None)
        databases = Databases(config.limits.database_connections, self.resources)
        self.authorizers = {
            name: RemoteAuthorizer(label + name, settings, databases)
            for name, settings in config.authorizers.items()
        }
        key_sources = {
            issuer.name: KeysFromAuthorizer(issuer, issuer.key_from, config, self.authorizers)
            for issuer in config.issuers
            if isinstance(issuer, KeyFromIssuer)
        }
        self.authenticator = Authenticator(
            config, self.resources, databases, key_sources, substitutes
        )
        self.decider = self._make_decider(closed)
        self.gatekeeper = None
        if config.gatekeeper:
            self.gatekeeper = TokenExchange(config.gatekeeper, config.prefix, self.decider)

    def _make_decider(self, closed: Closed | None) -> Decider:
        return Decider(self.config, self.authenticator, self.authorizers, self.resources, closed)

    def decide(self, request: Request, record: Record) -> Awaitable[Outcome]:
        if request.is_for_gatekeeper and self.gatekeeper:
            return self.gatekeeper.issue(request, record)
        return self.decider.decide(request, record)

    async def start(self) -> None:
        await self.resources.start()

    async def close(self) -> None:
        await self.checks.wait_for_all()
        await self.resources.close()
