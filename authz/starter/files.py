"""The files that a new deployment starts from."""

import json
import os
import secrets
import shlex
from functools import partial
from pathlib import Path

from authz.settings.model import Config

POLICY = Path(__file__).with_name("electric-authz.yaml")
TESTS = POLICY.with_suffix(".test.yaml")


def json_schema() -> str:
    schema = Config.model_json_schema()
    for model in (schema, *schema["$defs"].values()):
        for setting in model["properties"].values():
            # A null is an error, and defaults are held in seconds and tuples, not as written.
            setting.pop("default", None)
            if "anyOf" in setting:
                setting["anyOf"] = [kind for kind in setting["anyOf"] if kind != {"type": "null"}]
            for kind in (setting, *setting.get("anyOf", ())):
                if kind.get("type") == "array" and kind["items"].get("type") == "string":
                    kind |= {"type": ["array", "string"], "pattern": r"^\$\{.+\}$"}
    dialect = "https://json-schema.org/draft/2020-12/schema"
    return json.dumps({"$schema": dialect, **schema}, indent=1) + "\n"


def unused_paths(config: Path) -> dict[str, Path]:
    """Raises FileExistsError."""
    paths = {
        "config": config,
        "secrets": config.with_suffix(".env"),
        "tests": config.with_suffix(".test.yaml"),
        "schema": config.with_name("electric-authz.schema.json"),
    }
    for kind, path in paths.items():
        if kind != "schema" and (path.exists() or path.is_symlink()):
            raise FileExistsError(f"{path} exists already; move it, or choose a name with -c")
    return paths


def write(paths: dict[str, Path], policy: str, tests: str, database_url: str | None = None) -> None:
    config = paths["config"]
    config.parent.mkdir(parents=True, exist_ok=True)
    usage = f"# Run with: electric-authz test -c {config.name} {paths['tests'].name}\n"
    variables = {name: secrets.token_hex(32) for name in ("AUTH_SECRET", "ELECTRIC_SECRET")}
    variables["ELECTRIC_URL"] = os.environ.get("ELECTRIC_URL") or "http://127.0.0.1:3000"
    variables |= {"DATABASE_URL": database_url} if database_url else {}
    env = "# Keep this file out of version control. Start Electric with this ELECTRIC_SECRET.\n"
    env += "".join(f"export {name}={shlex.quote(value)}\n" for name, value in variables.items())
    _create(config, policy)
    _create(paths["tests"], usage + tests)
    _create(paths["secrets"], env, mode=0o600)
    paths["schema"].write_text(json_schema())


def _create(path: Path, text: str, mode: int = 0o666) -> None:
    with open(path, "x", encoding="utf-8", opener=partial(os.open, mode=mode)) as file:
        file.write(text)
