"""Choosing a node, and deciding when to try again."""

import itertools
import random
import time
from collections.abc import Awaitable, Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Self, TypeVar

from google.protobuf.message import Message

from . import _kv
from ._credentials import Target, targets
from ._errors import (
    PASSING,
    AbortedError,
    CutOffError,
    Error,
    InvalidError,
    MisconfiguredError,
    OutcomeUnknownError,
    OverloadedError,
    UnavailableError,
)
from ._options import ClientOptions, check_names
from ._transport import Connection, Replies, Runtime
from ._values import Point

T = TypeVar("T")
M = TypeVar("M", bound=Message)

SHUNNED_FOR = 2.0
"""Seconds for which a node that has failed is tried only when all have."""
FIRST_PAUSE = 0.002
"""Before the third try. The second follows at once, since most conflicts are chance."""
LONGEST_PAUSE = 0.016
"""Pauses double up to this. It is short, because by then other writers are waiting for this one."""
OUTAGE_PAUSE = 0.2
"""When it is the cluster that is in trouble."""

_SYSTEM_RANDOM = random.SystemRandom()
"""Not the shared generator, which an application may have seeded alike in all its processes."""


class Node:
    def __init__(self, address: str, connection: Connection) -> None:
        self.address = address
        self.connection = connection
        self._shunned_until = 0.0

    def is_shunned(self) -> bool:
        return time.monotonic() < self._shunned_until

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Turns to other nodes for a while, if what fails in here is this one's fault."""
        try:
            yield
        except (UnavailableError, OutcomeUnknownError):
            self._shunned_until = time.monotonic() + SHUNNED_FOR
            raise

    async def call(self, method: str, request: Message, reply: type[M]) -> M:
        with self.blamed():
            return reply.FromString(await self.connection.call(method, request.SerializeToString()))

    async def expect(self, replies: Replies, reply: type[M]) -> M:
        """The next message of a stream that should not end."""
        with self.blamed():
            message = await replies.next()
            if message is None:
                raise CutOffError(f"{self.address} closed the stream")
            return reply.FromString(message)


class Nodes:
    """The nodes of one cluster."""

    def __init__(self, runtime: Runtime, nodes: list[Target], retry_for: float) -> None:
        self.runtime = runtime
        self.retry_for = retry_for
        self.known_version: int | None = None
        """That of the last answer to an `Execute`."""
        self._nodes = [Node(node.address, runtime.connect(node)) for node in nodes]
        self._turns = itertools.count(_SYSTEM_RANDOM.randrange(len(nodes)))
        self._is_closed = False

    @classmethod
    async def connect(
        cls, runtime: Runtime, addresses: str | Iterable[str], options: ClientOptions
    ) -> Self:
        check_names(options, ClientOptions.__optional_keys__)
        given = addresses.split(",") if isinstance(addresses, str) else addresses
        listed = targets(list(given), options)
        if not listed:
            raise InvalidError("give the address of at least one node")
        nodes = cls(runtime, listed, options.get("retry_for", 60.0))
        try:
            await nodes.on_any(_greet)
        except BaseException as error:
            await nodes.close()
            if isinstance(error, CutOffError):
                # Where the two ends differ over TLS, all that gRPC sees is a broken connection.
                error.add_note("If the node is up, check whether it has TLS: see ca, client_cert.")
            raise
        return nodes

    def in_turn(self) -> list[Node]:
        """Starting with the next in turn, and with those that have failed last."""
        if self._is_closed:
            raise InvalidError("the client is closed")
        first = next(self._turns) % len(self._nodes)
        return sorted(self._nodes[first:] + self._nodes[:first], key=Node.is_shunned)

    async def on_any(self, call: Callable[[Node], Awaitable[T]]) -> T:
        """Tries each node at most once."""
        errors: list[Error] = []
        for node in self.in_turn():
            try:
                return await call(node)
            except (UnavailableError, OverloadedError) as error:
                errors.append(error)
            except MisconfiguredError as error:
                # It may be of an older release, which lacks the call.
                errors.insert(0, error)
        raise errors[-1]

    async def point_at(self, time_ms: int) -> Point:
        request, reply = _kv.VersionAtRequest(time_ms=time_ms), _kv.VersionAtResponse
        found = await self.on_any(lambda node: node.call("VersionAt", request, reply))
        return Point(found.version, found.stamp)

    async def resolve(self, transaction: str) -> Point | None:
        request = _kv.ResolveRequest(txn=transaction)
        found = await self.on_any(lambda node: node.call("Resolve", request, _kv.ResolveResponse))
        if found.outcome == _kv.OUTCOME_COMMITTED:
            return Point(found.version, found.stamp)
        if found.outcome == _kv.OUTCOME_ABORTED:
            return None
        raise unknown_outcome(transaction, "it began too long ago to tell")

    async def close(self) -> None:
        self._is_closed = True
        for node in self._nodes:
            await node.connection.close()


def unknown_outcome(transaction: str, why: object) -> OutcomeUnknownError:
    error = OutcomeUnknownError(f"the outcome of transaction {transaction} is unknown: {why}")
    error.transaction = transaction
    return error


async def _greet(node: Node) -> None:
    """Asks for what needs no store, and changes nothing."""
    stream = node.connection.duplex("Transact")
    try:
        with node.blamed():
            await stream.send(_kv.TransactRequest(rollback={}).SerializeToString())
        await node.expect(stream, _kv.TransactResponse)
    finally:
        stream.cancel()


class Patience:
    """The time that one operation has for trying again."""

    def __init__(self, nodes: Nodes) -> None:
        self._runtime = nodes.runtime
        self._deadline = time.monotonic() + nodes.retry_for
        self._pause = 0.0

    async def bear(self, error: Error) -> None:
        """Pauses before another try, or else raises `error`."""
        if not isinstance(error, PASSING) or time.monotonic() >= self._deadline:
            raise error
        if self._pause:
            limit = self._pause if isinstance(error, AbortedError) else OUTAGE_PAUSE
            await self._runtime.sleep(limit * _SYSTEM_RANDOM.uniform(0.5, 1))
        self._pause = min(max(2 * self._pause, FIRST_PAUSE), LONGEST_PAUSE)
