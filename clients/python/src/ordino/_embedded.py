"""Opening a node inside this process."""

from typing import Any, Literal, TypedDict

from ._errors import InvalidError
from ._nodes import Nodes
from ._options import DEFAULTS, check_names
from ._transport import Connection, Runtime, native
from ._writes import Seconds, milliseconds


class NodeOptions(TypedDict, total=False):
    """The settings of a node. `None` gives the same default as `ordino node` has."""

    retry_for: float
    """As for `connect`."""
    namespace: str | None
    cache_bytes: int | None
    history: Seconds | None
    idempotency_retention: Seconds | None
    timeout: Seconds | None
    idle_timeout: Seconds
    ordering: Literal["sequencer", "lock"]
    sequencer: str | None
    """Also run a sequencer, at this `IP:PORT` and the next port. Port 0 picks a free pair."""
    advertise: str | None
    name: str | None


def _settings(options: NodeOptions) -> dict[str, object]:
    check_names(options, NodeOptions.__optional_keys__)
    given: dict[str, Any] = DEFAULTS | dict(options)
    if given["ordering"] not in ("sequencer", "lock"):
        raise InvalidError('ordering is "sequencer" or "lock"')
    if not 0 <= (options.get("cache_bytes") or 0) < 2**63:
        raise InvalidError("cache_bytes is a number of bytes that is not negative")
    settings: dict[str, object] = {"uses_lock": given["ordering"] == "lock"}
    for name in "namespace", "cache_bytes", "sequencer", "advertise", "name":
        settings[name] = given.get(name)
    for name in "history", "idempotency_retention", "timeout", "idle_timeout":
        settings[f"{name}_ms"] = None if given.get(name) is None else milliseconds(given[name])
        if settings[f"{name}_ms"] == 0 and name != "idempotency_retention":
            raise InvalidError(f"{name} must be more than zero")
    return settings


async def open_node(runtime: Runtime, url: str, options: NodeOptions) -> Nodes:
    native.check_is_installed("an embedded node")
    unused = [await native.open_node(url, _settings(options), runtime.native_waiter())]

    def connect() -> Connection:
        # A second connection is asked for only after a fork.
        if not unused:
            raise InvalidError(native.FORKED)
        return unused.pop()

    retry_for = options.get("retry_for", DEFAULTS["retry_for"])
    return Nodes(runtime, [(native.EMBEDDED, connect)], retry_for)
