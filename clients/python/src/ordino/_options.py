"""The keyword arguments that several calls share."""

from collections.abc import Mapping
from os import PathLike
from typing import Any, Literal, TypedDict, cast

from . import _kv
from ._errors import InvalidError
from ._values import Data, Point, split, to_bytes

Pem = str | bytes | PathLike[str]
"""A PEM file's path, or what it holds."""


DEFAULTS: dict[str, Any] = {
    "retry_for": 60.0,
    "read_only": False,
    "isolation": "serializable",
    "optimistic": False,
    "local": False,
    "reverse": False,
    "idle_timeout": 30.0,
    "ordering": "sequencer",
}
"""Every other option is `None` by default."""


class ClientOptions(TypedDict, total=False):
    retry_for: float
    """Seconds for which `transact`, `execute` and a watcher go on trying. Default: 60.

    It also ends a call that is waiting on a node that is not well. With 0, nothing is tried twice,
    and a call waits as long as the node lets it.
    """
    token: str | None
    """What `ordino token new` printed, for nodes that ask for a token."""
    ca: Pem | None
    """The issuers of nodes' certificates. It turns TLS on, as an `https://` address does."""
    client_cert: Pem | None
    """A client certificate. It turns TLS on too."""
    client_key: Pem | None
    """Its private key."""
    transport: Literal["native", "grpcio"] | None
    """What carries the calls. Default: the package `ordino-native` if it is installed."""


class BeginOptions(TypedDict, total=False):
    """The default is strict and serializable, and may write."""

    read_only: bool
    isolation: Literal["serializable", "snapshot"]
    """Snapshot isolation allows write skew."""
    optimistic: bool
    """Skip the begin's read of the store, and stay strictly serializable.

    The snapshot may be slightly old. If `transact`'s function then writes nothing or raises, the
    reads are checked, and the function is run again if they were stale. Outside `transact`, trust
    the reads only once `commit` has succeeded.
    """
    local: bool
    """Take the node's newest version. It is consistent, but may lag other nodes."""
    after: Point | int | None
    """Take this version or a newer one."""
    at: Point | int | None
    """Read the past: take exactly this version, and refuse writes."""


Mode = Literal["for_update", "peek"] | None
"""Whether another transaction's write to a key that was read is a conflict.

"for_update" means always, and "peek" means never. With `None`, the isolation level decides.
"""


class RangeOptions(TypedDict, total=False):
    """The bounds narrow each other."""

    start: Data | None
    """Leave out the keys below this."""
    end: Data | None
    """Leave out this key and those above it."""
    limit: int | None
    reverse: bool


class ScanOptions(RangeOptions, total=False):
    mode: Mode
    cursor: Data | None
    """Start past this key, in the scan's direction. Pass the cursor of the previous page."""


def check_names(options: Mapping[str, object], known: frozenset[str]) -> None:
    """Refuses unknown names. `**options` would otherwise silently ignore a mistyped option."""
    for name in options.keys() - known:
        raise TypeError(f"there is no option {name!r}; there are {', '.join(sorted(known))}")


def begin_request(options: BeginOptions) -> _kv.BeginRequest:
    if not options:
        return _kv.BeginRequest(isolation=_kv.ISOLATION_SERIALIZABLE)
    check_names(options, BeginOptions.__optional_keys__)
    levels = {"serializable": _kv.ISOLATION_SERIALIZABLE, "snapshot": _kv.ISOLATION_SNAPSHOT}
    isolation = levels.get(options.get("isolation", "serializable"))
    if isolation is None:
        raise InvalidError('isolation is "serializable" or "snapshot"')
    local, after, at = options.get("local") or None, options.get("after"), options.get("at")
    if [local, after, at].count(None) < 2:
        raise InvalidError("give only one of local, after and at")
    min_version, stamp = (None, None) if after is None else split(after)
    at_version, stamp = (None, stamp) if at is None else split(at)
    return _kv.BeginRequest(
        read_only=options.get("read_only", False) or at is not None,
        isolation=isolation,
        optimistic=options.get("optimistic", False),
        local=local,
        min_version=min_version,
        at_version=at_version,
        stamp=stamp,
    )


def read_mode(mode: Mode) -> "_kv.ReadMode":
    modes = {
        None: _kv.READ_MODE_UNSPECIFIED,
        "for_update": _kv.READ_MODE_FOR_UPDATE,
        "peek": _kv.READ_MODE_PEEK,
    }
    if mode not in modes:
        raise InvalidError('mode is "for_update", "peek" or None')
    return modes[mode]


def scan_request(prefix: Data, options: ScanOptions) -> _kv.ScanRequest | None:
    """Returns `None` for a `limit` of 0 or an empty `end`. A request reads those as no bound."""
    check_names(options, ScanOptions.__optional_keys__)
    start, end, limit = options.get("start"), options.get("end"), options.get("limit")
    # The cursor becomes a bound, which every release of the node knows.
    if (cursor := options.get("cursor")) is not None and options.get("reverse"):
        end = min(to_bytes(it) for it in (cursor, end) if it is not None)
    elif cursor is not None:
        start = max(to_bytes(cursor) + b"\0", to_bytes(start or b""))
    if limit is not None and limit < 0:
        raise InvalidError("a limit cannot be negative")
    request = _kv.ScanRequest(
        prefix=to_bytes(prefix),
        start=None if start is None else to_bytes(start),
        end=None if end is None else to_bytes(end),
        limit=limit if limit is not None and limit < 2**32 else None,
        reverse=options.get("reverse", False),
        mode=read_mode(options.get("mode")),
    )
    return None if limit == 0 or (end is not None and not request.end) else request


def key_range(prefix: Data, options: RangeOptions) -> _kv.Range:
    check_names(options, RangeOptions.__optional_keys__)
    scan = scan_request(prefix, cast(ScanOptions, options))
    if scan is None:
        # No key is below a zero byte.
        return _kv.Range(end=b"\0")
    return _kv.Range(
        prefix=scan.prefix, start=scan.start, end=scan.end, limit=scan.limit, reverse=scan.reverse
    )
