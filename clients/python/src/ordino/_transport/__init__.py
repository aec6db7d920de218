"""All that differs between the blocking client and the one for asyncio.

The rest of the package is coroutines that use these protocols. The blocking runtime's coroutines
never suspend, so the blocking client runs them to completion with no event loop.
"""

import sys
from collections.abc import Awaitable, Callable, Collection, Coroutine, Iterable
from typing import TYPE_CHECKING, Any, Literal, Protocol, TypeVar

import grpc

from .._credentials import Target

if TYPE_CHECKING:
    from .native import Waiter

T = TypeVar("T")
T_co = TypeVar("T_co", covariant=True)

SERVICE = "/ordino.v1.Kv/"
CLUSTER_HEADER = "ordino-cluster"

Metadata = Iterable[tuple[str, Any]]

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


def path_of(method: str) -> str:
    """A method of another service is given by its whole path."""
    return method if method.startswith("/") else SERVICE + method


def headers(target: Target, cluster: str | None) -> Metadata:
    pairs = ("authorization", target.token and f"Bearer {target.token}"), (CLUSTER_HEADER, cluster)
    return tuple((name, value) for name, value in pairs if value is not None)


def grpc_credentials(target: Target) -> grpc.ChannelCredentials | None:
    certificate, key = target.identity or (None, None)
    return grpc.ssl_channel_credentials(target.ca, key, certificate) if target.is_tls else None


def is_patched_by_gevent(module: str) -> bool:
    monkey = sys.modules.get("gevent.monkey")
    return monkey is not None and bool(monkey.is_module_patched(module))


def cluster_in(answer: Metadata | None) -> str | None:
    """The cluster's name in a response. `None` if the node's release does not send the name."""
    return next((str(value) for key, value in answer or () if key == CLUSTER_HEADER), None)


class Replies(Protocol):
    async def next(self) -> bytes | None:
        """The next message, or `None` at the end. Raises one of this package's errors."""

    async def cluster(self) -> str | None:
        """The cluster that the node named. Call it once a message has come."""

    def cancel(self) -> None: ...


class Duplex(Replies, Protocol):
    async def send(self, message: bytes) -> None:
        """Sends `message`. A failure of the stream may be reported only by `next`."""

    def send_now(self, message: bytes) -> bool:
        """Sends `message` without waiting. Returns `False` if that is not possible."""

    @property
    def cached(self) -> Callable[[object], bytes | Literal[False] | None] | None:
        """On an embedded node, makes a get from memory, or else returns `False`."""


class Connection(Protocol):
    """A connection to one node. It connects when it is first used, and again after a failure.

    A node refuses a call whose `cluster` is not its own.
    """

    def stream(self, method: str, request: bytes, cluster: str | None) -> Replies: ...

    def duplex(self, method: str, cluster: str | None) -> Duplex: ...

    async def close(self) -> None: ...


class Job(Protocol[T_co]):
    """A coroutine that runs in the background."""

    def done(self) -> bool: ...

    def result(self) -> T_co: ...


class Resumable(Protocol[T_co]):
    """Calls a function for a caller that may stop waiting."""

    async def wait(self, seconds: float | None) -> T_co:
        """Raises `TimeoutError` when the time is up.

        If an earlier wait was cancelled or timed out, this one gives the result of the same call.
        """


class Lock(Protocol):
    async def hold(self, work: Callable[[], Awaitable[T]]) -> T:
        """Runs `work` under the lock. Unlike an `async with`, this is safe against Ctrl-C."""

    def is_held(self) -> bool: ...


class Event(Protocol):
    def set(self) -> None: ...

    def is_set(self) -> bool: ...

    async def wait_for(self, seconds: float) -> bool:
        """Waits until it is set, or the time is up. Returns whether it is set."""


class Runtime(Protocol):
    def event(self) -> Event: ...

    def connect_with_grpcio(self, target: Target) -> Connection: ...

    def native_waiter(self) -> "Waiter": ...

    def lock(self) -> Lock: ...

    async def sleep(self, seconds: float) -> None: ...

    def spawn(self, work: Coroutine[Any, Any, T]) -> Job[T]: ...

    async def wait_for_one(self, jobs: Collection[Any], seconds: float | None) -> None:
        """Returns when one of `jobs` is done, or the time is up."""

    def resumable(self, step: Callable[[], Coroutine[Any, Any, T]]) -> Resumable[T]: ...
