"""Everything that one configuration needs at run time. A reload swaps it whole."""

from authz.decision.decider import Decider
from authz.decision.gatekeeper import Gatekeeper
from authz.decision.handles import Handles
from authz.decision.quota import Quota
from authz.identity.authenticator import Authenticator
from authz.policy.authorizers import RemoteAuthorizer
from authz.postgres import Databases
from authz.settings.model import Config, reveal


class Runtime:
    def __init__(self, config: Config) -> None:
        self.config, limits = config, config.limits
        self.proxy_key = (reveal(config.listen.proxy_key) or "").encode()
        self.own_headers = [name.encode() for name in config.own_headers]
        self.databases = Databases(limits.database_connections)
        self.authenticator = Authenticator(config, self.databases)
        self.authorizers = {
            name: RemoteAuthorizer(name, settings, self.databases)
            for name, settings in config.authorizers.items()
        }
        self.handles = (
            Handles(config.electric, limits.cached_handles) if config.electric.url else None
        )
        self.quota = None
        if limits.shapes_per_minute:
            self.quota = Quota(limits.shapes_per_minute, limits.cached_handles, self.handles)
        self.decider = Decider(
            config, self.authenticator, self.authorizers, self.handles, self.quota
        )
        self.gatekeeper = None
        if config.gatekeeper:
            self.gatekeeper = Gatekeeper(config.gatekeeper, config.prefix, self.decider)

    async def start(self, earlier: "Runtime | None" = None) -> None:
        if self.handles and earlier and earlier.handles:
            self.handles.inherit(earlier.handles)
        if self.quota and earlier and earlier.quota:
            self.quota.inherit(earlier.quota)
        await self.authenticator.start(earlier.authenticator if earlier else None)

    async def close(self) -> None:
        await self.authenticator.close()
        if self.handles:
            await self.handles.close()
        for authorizer in self.authorizers.values():
            await authorizer.close()
        self.databases.close()
