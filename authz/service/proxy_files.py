"""The stamps of the generated files that proxies have lately been seen to run."""

from cachetools import TTLCache

from authz.proxies import stamp
from authz.settings.model import Config

_SECONDS_REMEMBERED = 10


class ProxyFiles:
    def __init__(self) -> None:
        self._seen: TTLCache[str, bool] = TTLCache(16, _SECONDS_REMEMBERED)
        self._judged: tuple[Config | None, set[str], list[str]] = (None, set(), [])

    def note(self, text: str) -> None:
        if text and text[:512] not in self._seen:
            self._seen[text[:512]] = True

    def outdated(self, config: Config) -> list[str]:
        judged_by, stamps, names = self._judged
        if judged_by is not config or stamps != set(self._seen):
            stamps = set(self._seen)
            names = sorted({name for text in stamps for name in stamp.outdated(text, config)})
            self._judged = config, stamps, names
        return names
