"""Everything that one configuration needs at run time. A reload swaps it whole."""

from authz.decision.admission import Admission
from authz.decision.decider import Decider
from authz.decision.gatekeeper import Gatekeeper
from authz.identity.authenticator import Authenticator
from authz.policy.authorizers import RemoteAuthorizer
from authz.postgres import Databases
from authz.settings.model import Config, reveal


class Runtime:
    def __init__(self, config: Config) -> None:
        self.config = config
        self.proxy_key = (reveal(config.listen.proxy_key) or "").encode()
        self.own_headers = [name.encode() for name in config.own_headers]
        self.databases = Databases(config.limits.database_connections)
        self.authenticator = Authenticator(config, self.databases)
        self.authorizers = {
            name: RemoteAuthorizer(name, settings, self.databases)
            for name, settings in config.authorizers.items()
        }
        self.admission = Admission(config)
        self.decider = Decider(config, self.authenticator, self.authorizers, self.admission)
        self.gatekeeper = None
        if config.gatekeeper:
            self.gatekeeper = Gatekeeper(config.gatekeeper, config.prefix, self.decider)

    async def start(self, earlier: "Runtime | None" = None) -> None:
        if earlier:
            self.admission.inherit(earlier.admission)
        await self.authenticator.start(earlier.authenticator if earlier else None)

    async def close(self) -> None:
        await self.authenticator.close()
        await self.admission.close()
        for authorizer in self.authorizers.values():
            await authorizer.close()
        self.databases.close()
