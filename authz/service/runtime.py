"""Everything that one configuration needs at run time. A reload swaps it whole."""

import asyncio
from collections.abc import Mapping

from authz.decision.callers.key_from import KeysFromAuthorizer
from authz.decision.decider import Decider
from authz.decision.gatekeeper import Gatekeeper
from authz.decision.grants.closed import Closed
from authz.decision.upstream.admission import Admission
from authz.identity.authenticator import Authenticator
from authz.identity.issuers.verifier import Verifier
from authz.policy.authorizers.remote import RemoteAuthorizer
from authz.postgres.databases import Databases
from authz.settings.issuers import KeyFromIssuer
from authz.settings.model import Config
from authz.settings.section import reveal


class Runtime:
    def __init__(
        self,
        config: Config,
        earlier: Databases | None = None,
        label: str = "",  # goes before its authorizers' names in metrics
        substitutes: Mapping[str, Verifier] | None = None,  # for these issuers' lookups
        closed: Closed | None = None,
    ) -> None:
        self.config = config
        self.proxy_key = (reveal(config.listen.proxy_key) or "").encode()
        self.own_headers = [name.encode() for name in config.own_headers]
        self.databases = Databases(config.limits.database_connections, earlier)
        self.authorizers = {
            name: RemoteAuthorizer(label + name, settings, self.databases)
            for name, settings in config.authorizers.items()
        }
        key_sources = {
            issuer.name: KeysFromAuthorizer(issuer, issuer.key_from, config, self.authorizers)
            for issuer in config.issuers
            if isinstance(issuer, KeyFromIssuer)
        }
        self.authenticator = Authenticator(config, self.databases, key_sources, substitutes)
        self.admission = Admission(config)
        self.decider = Decider(config, self.authenticator, self.authorizers, self.admission, closed)
        self.gatekeeper = None
        if config.gatekeeper:
            self.gatekeeper = Gatekeeper(config.gatekeeper, config.prefix, self.decider)

    async def start(self, earlier: "Runtime | None" = None) -> None:
        if earlier:
            self.admission.inherit(earlier.admission)
        keys = self.authenticator.start(earlier.authenticator if earlier else None)
        await asyncio.gather(keys, self.databases.start())

    async def close(self) -> None:
        await self.authenticator.close()
        await self.admission.close()
        for authorizer in self.authorizers.values():
            await authorizer.close()
        self.databases.close()
