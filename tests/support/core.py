"""The decision core in this process, and tokens for it."""

import asyncio
import contextlib
import json
import re
import tempfile
import time
from pathlib import Path
from urllib.parse import parse_qsl, urlencode

import jwt
import yaml
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa

from authz.decision.grants.schemas.guard import FilterGuard
from authz.decision.outcomes import Allow
from authz.decision.request import Proxy, Request
from authz.loader.load import load
from authz.service.runtime import Runtime

ROOT = Path(__file__).parents[2]
SECRET = "shape-token-secret-0123456789abcdef"
LOGIN_SECRET = "login-token-secret-0123456789abcdef"
GATEKEEPER_SECRET = "gatekeeper-secret-0123456789abcdef"
ELECTRIC_SECRET = "electric-secret-s3cr3t"
API = {"name": "api", "secret": SECRET, "shape_tokens": True}
BY_ORG = {"where": "org_id = $1", "params": ["claims.org_id"]}
ADMIN = {"when": 'has(claims.roles) && "admin" in claims.roles', "all_rows": True}


def items(*rules, **settings):
    return {"items": {"table": "items", "rules": list(rules or [BY_ORG]), **settings}}


def document(**sections):
    return {"electric": {"secret": ELECTRIC_SECRET}, "issuers": [API], **sections}


def load_text(text, env=None, **options):
    with tempfile.TemporaryDirectory() as directory:
        path = Path(directory, "authz.yaml")
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return load(path, env or {}, **options).config


def config(**sections):
    return load_text(yaml.safe_dump(document(**sections), sort_keys=False))


def token(key=SECRET, algorithm="HS256", kid=None, ttl=3600, **claims):
    claims = {"exp": int(time.time()) + ttl, "sub": "someone", **claims}
    claims = {name: value for name, value in claims.items() if value is not ...}
    return jwt.encode(claims, key, algorithm, {"kid": kid} if kid else None)


def signed_as(algorithm, key):
    """With a name for EdDSA that PyJWT does not know."""
    parts = [{"alg": algorithm, "kid": "k1"}, {"exp": 2**33, "sub": "someone", "aud": "api"}]
    text = b".".join(jwt.utils.base64url_encode(json.dumps(part).encode()) for part in parts)
    return (text + b"." + jwt.utils.base64url_encode(key.sign(text))).decode()


def query(**params):
    return urlencode({f"params[{k[1:]}]" if k[1:].isdigit() else k: v for k, v in params.items()})


def sent(outcome):
    """The parameters that Electric gets, but for the mark that hides a shape's past."""
    return unmarked(sent_with_mark(outcome))


def unmarked(params):
    marked = re.fullmatch(
        r"(?s)(?:\((.*)\) AND )?\$(\d+)::text IS NOT NULL", params.get("where", "")
    )
    if not marked:
        return params
    rest = params | {"where": marked[1]}
    del rest[f"params[{marked[2]}]"]
    return {name: value for name, value in rest.items() if value is not None}


def sent_with_mark(outcome):
    assert isinstance(outcome, Allow), outcome
    return dict(parse_qsl(outcome.target.partition("?")[2], keep_blank_values=True))


def reason(outcome):
    return "allowed" if isinstance(outcome, Allow) else outcome.reason


def sent_headers(bearer=None, **headers):
    headers |= {"authorization": f"Bearer {bearer}"} if bearer else {}
    return {name.encode(): value.encode() for name, value in headers.items()}


_LOOP = asyncio.new_event_loop()


class Core(Runtime):
    """It learns no schemas, as its Electric, if it has one, is a mock that knows only handles."""

    def _make_decider(self, closed):
        decider = super()._make_decider(closed)
        decider.guard = FilterGuard(self.config, None)
        return decider

    async def get(self, bearer=None, target="/shapes/items", method="GET", **request):
        usual = {name: request.pop(name, "") for name in ("authorization", "cookie", "origin")}
        usual = {name: value for name, value in usual.items() if value}
        headers = sent_headers(bearer, **usual | request.pop("headers", {}))
        proxy = Proxy(**{name: request.pop(name) for name in Proxy._fields if name in request})
        return await self.decider.decide(Request(method, target, headers, proxy=proxy, **request))

    def now(self, *args, **options):
        """Inside a running loop, for decisions that wait for nothing."""
        try:
            asyncio.get_running_loop()
        except RuntimeError:
            return run(self.get(*args, **options))
        return finish(self.get(*args, **options))


class CheckingCore(Core):
    """It learns schemas from its Electric, as `serve` does."""

    _make_decider = Runtime._make_decider


def run(coroutine):
    return _LOOP.run_until_complete(coroutine)


def finish(coroutine):
    try:
        coroutine.send(None)
    except StopIteration as done:
        return done.value
    raise AssertionError("it had to wait")


def core(**sections):
    return Core(config(**sections))


@contextlib.asynccontextmanager
async def running(earlier=None, kind=Core, **sections):
    """With `earlier`, it is as after a reload."""
    runtime = kind(config(**sections), earlier)
    await runtime.start()
    try:
        yield runtime
    finally:
        await runtime.close()


class KeyPair:
    def __init__(self, algorithm="ES256", kid="k1", bits=2048):
        self.algorithm, self.kid = algorithm, kid
        curves = {"ES256": ec.SECP256R1, "ES384": ec.SECP384R1, "ES512": ec.SECP521R1}
        if algorithm in curves:
            self.key = ec.generate_private_key(curves[algorithm]())
        elif algorithm == "EdDSA":
            self.key = ed25519.Ed25519PrivateKey.generate()
        else:
            self.key = rsa.generate_private_key(65537, bits)
        pem = serialization.Encoding.PEM
        public = self.key.public_key()
        self.public_pem = public.public_bytes(
            pem, serialization.PublicFormat.SubjectPublicKeyInfo
        ).decode()
        self.private_pem = self.key.private_bytes(
            pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        ).decode()

    def jwk(self, private=False, **members):
        key = self.key if private else self.key.public_key()
        jwk = jwt.get_algorithm_by_name(self.algorithm).to_jwk(key, as_dict=True)
        jwk.pop("key_ops", None)
        return {**jwk, "kid": self.kid, **members}

    def token(self, **claims):
        return token(self.key, self.algorithm, self.kid, **claims)


async def hang_up_on(deciding, remote):
    """Cancels a decision once it has made a call, or has ended without one."""
    task, calls = asyncio.create_task(deciding), len(remote.requests)
    while len(remote.requests) == calls and not task.done():
        await asyncio.sleep(0.005)
    task.cancel()
