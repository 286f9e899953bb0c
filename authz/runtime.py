"""Everything that one configuration needs at run time. A reload swaps it whole."""

from authz.config.model import Config, reveal
from authz.decision import Decider
from authz.gatekeeper import Gatekeeper
from authz.handles import Handles
from authz.identity.authenticator import Authenticator
from authz.policy.authorizers import RemoteAuthorizer


class Runtime:
    def __init__(self, config: Config) -> None:
        self.config = config
        self.proxy_key = (reveal(config.listen.proxy_key) or "").encode()
        self.authenticator = Authenticator(config)
        self.authorizers = {
            name: RemoteAuthorizer(name, settings) for name, settings in config.authorizers.items()
        }
        capacity = config.limits.cached_handles
        self.handles = Handles(config.electric, capacity) if config.electric.url else None
        self.decider = Decider(config, self.authenticator, self.authorizers, self.handles)
        self.gatekeeper = Gatekeeper(config.gatekeeper, self.decider) if config.gatekeeper else None

    async def start(self, earlier: "Runtime | None" = None) -> None:
        if self.handles and earlier and earlier.handles:
            self.handles.inherit(earlier.handles)
        await self.authenticator.start(earlier.authenticator if earlier else None)

    async def close(self) -> None:
        await self.authenticator.close()
        if self.handles:
            await self.handles.close()
        for authorizer in self.authorizers.values():
            await authorizer.close()
