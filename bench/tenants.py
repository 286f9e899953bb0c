"""Many Electrics, schemas or realms, each beside the same policy with one."""

import json
import statistics
from collections.abc import Callable
from typing import Any

from authz.identity import keys
from authz.loopback.network import free_address, http_get
from authz.loopback.stack import StackError
from authz.shape_tokens.signing import sign
from bench import common, users
from bench.load import Load
from harness.stack import Stack

_TOKENS = 10_000
Kind = Callable[[int], tuple[dict[str, Any], Callable[[int], dict[str, str]]]]


def _with(**placed: str) -> dict[str, Any]:
    return {
        name: shape | {"rules": [rule | placed for rule in shape["rules"]]}
        for name, shape in users.POLICY.items()
    }


def _provider(stack: Stack) -> str:
    address, key_set = (
        free_address(),
        {"keys": [keys.write_jwk(keys.verifier_of(users.KEYS["ES256"]))]},
    )
    server = f"server {{ listen {address}; return 200 '{json.dumps(key_set)}'; }}"
    stack.proxy("nginx", f"events {{}}\nhttp {{ access_log off; {server} }}", address)
    return f"http://{address}"


def _kinds(electric: str, provider: str) -> dict[tuple[str, int], Kind]:
    """Each gives the policy's sections for so many tenants, and a tenant's claims."""
    one = {"url": electric, "secret": common.ELECTRIC_SECRET}
    realm = f"{provider}/{{tenant}}"
    issuer = {"name": "realms", "issuer": realm, "jwks_url": realm, "audience": users.AUDIENCE}
    return {
        ("Electrics", 50): lambda count: (
            {
                "electrics": {f"e{n}": one for n in range(count)},
                "shapes": _with(electric="claims.at"),
            },
            lambda n: {"at": f"e{n}"},
        ),
        ("Schemas", 10_000): lambda _: (
            {"shapes": _with(schema='"tenant_" + claims.at')},
            lambda n: {"at": f"{n:05}"},
        ),
        ("Realms", 1000): lambda _: (
            {"issuers": [issuer], "shapes": _with(schema='"tenant_" + tenant')},
            lambda n: {"iss": f"{provider}/r{n:04}"},
        ),
    }


def _start(stack: Stack, electric: str, proxy: str, kind: Kind, count: int) -> tuple[Load, Any]:
    sections, claims_of = kind(count)
    replica = common.Replica(stack, electric, sections=sections)
    front = common.start_proxy(stack, proxy, [replica])
    tokens = [
        sign(users.KEYS["ES256"], users.claims_of("ES256", n) | claims_of(n % count))
        for n in range(_TOKENS)
    ]
    status, body = http_get(
        front.url + users.TARGET.format("notes", 1), {"authorization": f"Bearer {tokens[-1]}"}
    )
    if status != 200 or not common.reached_as(body, users.value_for("notes", _TOKENS - 1)):
        raise StackError("a tenant got a wrong answer")
    load = Load(stack, front.url, tokens)
    while load.sent < len(users.SHAPES) * _TOKENS:
        load.run(3)
    return load, (replica, front)


def run(seconds: int, rounds: int) -> None:
    rows = []
    with Stack() as outer:
        electric = common.start_static_upstream(outer)
        for (name, many), kind in _kinds(electric, _provider(outer)).items():
            for proxy in ("envoy-http", "caddy") if name == "Electrics" else ("envoy-http",):
                with Stack() as stack:
                    (one, _), (all_, (replica, front)) = (
                        _start(stack, electric, proxy, kind, count) for count in (1, many)
                    )
                    ratios = []
                    for number in range(rounds):
                        order = (one, all_)[:: -1 if number % 2 else 1]
                        rates = {load: load.run(seconds)["rate"] for load in order}
                        ratios.append(rates[all_] / rates[one])
                    sizes = (common.family(replica.process)[1:], common.family(front.process))
                    megabytes = [f"{common.megabytes(processes):.0f}" for processes in sizes]
                    ratio = f"{statistics.median(ratios):.2f}"
                    rows.append([f"{name}: {many:,}", proxy, ratio, *megabytes])
    common.print_table(["Tenants", "Proxy", "Of the rate with one", "Worker MB", "Proxy MB"], rows)
