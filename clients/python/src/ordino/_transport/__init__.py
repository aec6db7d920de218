"""All that differs between the blocking client and the one for asyncio.

The rest of the package is coroutines over these protocols. The blocking runtime's never suspend, so
its client runs them to their end with no event loop.
"""

from contextlib import AbstractAsyncContextManager
from typing import Protocol

from .._credentials import Target

SERVICE = "/ordino.v1.Kv/"

CHANNEL_OPTIONS = [
    # A node that has hung is given up on after 3 s with no answer to a ping.
    ("grpc.keepalive_time_ms", 3000),
    ("grpc.keepalive_timeout_ms", 3000),
    ("grpc.http2.ping_timeout_ms", 3000),
    ("grpc.http2.max_pings_without_data", 0),
    # Despite its name, this is how long one attempt to connect may take.
    ("grpc.min_reconnect_backoff_ms", 3000),
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 1000),
    ("grpc.use_local_subchannel_pool", 1),
    ("grpc.enable_http_proxy", 0),
]


class Replies(Protocol):
    async def next(self) -> bytes | None:
        """The next message, or `None` at the end. Raises one of this package's errors."""

    def cancel(self) -> None: ...


class Duplex(Replies, Protocol):
    async def send(self, message: bytes) -> None:
        """If the stream has failed, it may be `next` that says so."""


class Connection(Protocol):
    """To one node. It connects when it is first used, and again after a failure."""

    async def call(self, method: str, request: bytes) -> bytes: ...

    def stream(self, method: str, request: bytes) -> Replies: ...

    def duplex(self, method: str) -> Duplex: ...

    async def close(self) -> None: ...


class Runtime(Protocol):
    def connect(self, target: Target) -> Connection: ...

    def lock(self) -> AbstractAsyncContextManager[object]: ...

    async def sleep(self, seconds: float) -> None: ...
