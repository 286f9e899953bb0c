"""The file of `serve --shadow`. No mistake in it affects the live policy, even at the start."""

from pathlib import Path

from authz.loader.document import ConfigError
from authz.supervision.channel import ServeShadow
from authz.supervision.watch import PolicyWatch


class ShadowFile:
    def __init__(self, path: Path, share: float) -> None:
        self._share = share
        self.watch = PolicyWatch(path, [])
        self.command: ServeShadow | None = None

    def reload(self) -> list[str]:
        """Returns the file's problems. If it has any, the last good policy stays."""
        try:
            loaded = self.watch.load()
        except ConfigError as error:
            return list(map(str, error.problems))
        except Exception as error:
            return [f"it could not be loaded ({type(error).__name__})"]
        self.command = ServeShadow(loaded.config, self._share)
        return []
