"""The files that a new deployment starts from."""

import json
import os
import secrets
import shlex
from pathlib import Path

from authz.settings.model import Config

_STARTER = Path(__file__).with_name("starter")


def json_schema() -> str:
    schema = Config.model_json_schema()
    for model in (schema, *schema["$defs"].values()):
        for setting in model["properties"].values():
            # A null is an error, and defaults are held in seconds and tuples, not as written.
            setting.pop("default", None)
            if "anyOf" in setting:
                setting["anyOf"] = [kind for kind in setting["anyOf"] if kind != {"type": "null"}]
    return (
        json.dumps({"$schema": "https://json-schema.org/draft/2020-12/schema", **schema}, indent=1)
        + "\n"
    )


def write_starter(config: Path) -> dict[str, Path]:
    """Raises FileExistsError before it writes anything."""
    paths = {
        "config": config,
        "secrets": config.with_suffix(".env"),
        "tests": config.with_suffix(".test.yaml"),
        "schema": config.with_name("electric-authz.schema.json"),
    }
    for kind, path in paths.items():
        if kind != "schema" and (path.exists() or path.is_symlink()):
            raise FileExistsError(f"{path} exists already; move it, or choose a name with -c")
    config.parent.mkdir(parents=True, exist_ok=True)
    config.write_text((_STARTER / "electric-authz.yaml").read_text())
    tests = (_STARTER / "electric-authz.test.yaml").read_text()
    paths["tests"].write_text(tests.replace("electric-authz.", f"{config.stem}."))
    paths["schema"].write_text(json_schema())
    with open(
        paths["secrets"], "x", opener=lambda path, flags: os.open(path, flags, 0o600)
    ) as file:
        file.write(
            "# Keep this file out of version control. Start Electric with this ELECTRIC_SECRET.\n"
        )
        for name in ("AUTH_SECRET", "ELECTRIC_SECRET"):
            file.write(f"export {name}={secrets.token_hex(32)}\n")
        url = os.environ.get("ELECTRIC_URL") or "http://127.0.0.1:3000"
        file.write(f"export ELECTRIC_URL={shlex.quote(url)}\n")
    return paths
