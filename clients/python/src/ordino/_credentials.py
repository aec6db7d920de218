"""A client's credentials, and how it checks a node's certificate."""

import os
import re
from dataclasses import dataclass, field
from pathlib import Path

from ._errors import InvalidError
from ._options import ClientOptions, Pem


@dataclass(frozen=True)
class Target:
    """One node, and how to call it."""

    address: str
    is_tls: bool
    ca: bytes | None
    identity: tuple[bytes, bytes] | None = field(repr=False)
    """A client certificate, and its private key."""
    token: str | None = field(repr=False)


def targets(addresses: list[str], options: ClientOptions) -> list[Target]:
    ca = _read("ca", options.get("ca"))
    cert = _read("client_cert", options.get("client_cert"))
    key = _read("client_key", options.get("client_key"))
    if (cert is None) != (key is None):
        raise InvalidError("give both client_cert and client_key, or neither")
    token, wants_tls = _token(options.get("token")), bool(ca or cert)
    identity = None if cert is None or key is None else (cert, key)

    def target(address: str) -> Target:
        parts = re.fullmatch(r"(?:(https?)://)?([^\s/]+:\d+)", address)
        if parts is None:
            raise InvalidError(f"{address!r} is not HOST:PORT")
        if parts[1] == "http" and wants_tls:
            raise InvalidError(f"{address!r} has no TLS; write https://")
        return Target(parts[2], wants_tls or parts[1] == "https", ca, identity, token)

    return [target(address.strip()) for address in addresses]


def _token(token: str | None) -> str | None:
    if token is None:
        return None
    if not re.fullmatch(r"[!-~]+", token.strip()):
        raise InvalidError("a token must be ASCII with no spaces")
    return token.strip()


def _read(name: str, pem: Pem | None) -> bytes | None:
    """Loads `pem`. Error messages never include it, because it may be a private key."""
    if pem is None:
        return None
    if isinstance(pem, str) and "-----BEGIN " in pem:
        return pem.encode()
    try:
        content = pem if isinstance(pem, bytes) else Path(os.fspath(pem)).read_bytes()
    except OSError as error:
        raise InvalidError(f"cannot read the file that {name} names: {error.strerror}") from None
    if b"-----BEGIN " not in content:
        raise InvalidError(f"{name} is not in PEM")
    return content
