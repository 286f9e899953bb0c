"""What is fixed when the service starts: checked then, and guarded on a reload."""

import ssl
from pathlib import Path

from authz.servers.listener import bind
from authz.settings.model import Config, Tls
from authz.settings.values import Address


class StartupError(Exception):
    pass


def listeners(config: Config) -> dict[str, Address]:
    listen = config.listen
    public = listen.public if config.gatekeeper else None
    named = {"grpc": listen.grpc, "http": listen.http, "admin": listen.admin, "public": public}
    return {name: address for name, address in named.items() if address}


def check_can_listen(config: Config) -> None:
    for name, address in listeners(config).items():
        # Workers share their ports, and would share them with another service just as silently.
        try:
            bind(address, shared=False).close()
        except OSError as error:
            cause = (error.strerror or "").partition(" (")[0]
            raise StartupError(f"listen.{name}: cannot listen on {address}: {cause}") from None
    if config.listen.tls:
        _check_tls(config.listen.tls)


def _check_tls(tls: Tls) -> None:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    try:
        for path in filter(None, (tls.cert, tls.key, tls.client_ca)):
            Path(path).read_bytes()
        context.load_cert_chain(tls.cert, tls.key, password="")
        if tls.client_ca:
            context.load_verify_locations(tls.client_ca)
    except ssl.SSLError:
        message = (
            "cert, key and client_ca must be PEM files, the key unencrypted and the cert's own"
        )
        raise StartupError(f"listen.tls: {message}") from None
    except OSError as error:
        raise StartupError(f"listen.tls: cannot read {error.filename}: {error.strerror}") from None


def needing_restart(running: Config, new: Config) -> list[str]:
    changed = {
        "the listeners (a gatekeeper section adds one)": listeners(running) != listeners(new),
        "listen.tls": running.listen.tls != new.listen.tls,
        "limits.body": running.limits.body != new.limits.body,
    }
    return [f"a change to {name} needs a restart" for name, differs in changed.items() if differs]
