"""One node: the calls to it, and whether it is healthy."""

import math
import time
from collections.abc import Awaitable
from contextvars import ContextVar
from dataclasses import dataclass
from typing import TypeVar

from google.protobuf.message import Message

from . import _kv
from ._errors import (
    CutOffError,
    Error,
    OutcomeUnknownError,
    TimeUpError,
    UnavailableError,
    WrongClusterError,
)
from ._transport import Connection, Duplex, Job, Replies, Runtime
from ._watchdog import Wait, Watchdog

M = TypeVar("M", bound=Message)
T = TypeVar("T")

PROBE_PAUSE = 1.0
"""The least seconds from a node's failure to the next probe of it."""
END_OF_TIME = 2**64 - 1
"""The time that asks `VersionAt` for the newest version."""
HEALTH_CHECK = "/grpc.health.v1.Health/Check"
SERVING = b"\x08\x01"
"""The answer of a node that is healthy."""
IDLE_STREAMS = 16
"""The most `Transact` streams that are kept for later transactions."""

_IS_IN_A_HURRY = ContextVar("ordino_is_in_a_hurry", default=False)


async def in_a_hurry(work: Awaitable[T]) -> T:
    """Does `work` after the time is up, so that only a node that is well gets to finish its calls."""
    token = _IS_IN_A_HURRY.set(True)
    try:
        return await work
    finally:
        _IS_IN_A_HURRY.reset(token)


@dataclass
class Cluster:
    """The client's cluster. Once a node has reported its name, every call sends that name."""

    name: str | None = None
    named_by: str = ""
    """The address of the node that reported the name."""


class Node:
    def __init__(
        self, address: str, connection: Connection, cluster: Cluster, runtime: Runtime, limit: float
    ) -> None:
        """A call may wait for `limit` seconds on a node that is not well."""
        self.address = address
        self.connection = connection
        self.limit = limit
        self.greeted_as: str | None = None
        """The node's cluster name, as of when the client connected or last saw a renaming."""
        self.failed_at = 0.0
        """When it last failed, or 0 if a probe has found it well since."""
        self._cluster, self._runtime = cluster, runtime
        self._probe: Job[None] | None = None
        self._watchdog = Watchdog(runtime, self._is_well)
        self._idle: list[tuple[Duplex, int]] = []
        """Streams with no open transaction, each with the number of its answers that are unread."""

    def blame(self, error: BaseException) -> None:
        """Marks this node as failed if `error` is the node's fault."""
        is_fault = isinstance(error, UnavailableError | OutcomeUnknownError)
        if is_fault and not isinstance(error, WrongClusterError):
            self.failed_at = time.monotonic()
            self.close_idle_streams()

    async def call(
        self, method: str, request: Message, reply: type[M], give_up_at: float | None = None
    ) -> M:
        replies = self.stream(method, request)
        try:
            return await self.expect(replies, reply, give_up_at)
        finally:
            replies.cancel()

    def stream(self, method: str, request: Message) -> Replies:
        return self.connection.stream(method, request.SerializeToString(), self._cluster.name)

    def new_stream(self) -> Duplex:
        return self.connection.duplex("Transact", self._cluster.name)

    def take_idle_stream(self) -> tuple[Duplex, int] | None:
        try:
            return self._idle.pop()
        except IndexError:
            return None

    def keep_idle_stream(self, stream: Duplex, unread: int) -> None:
        if len(self._idle) < IDLE_STREAMS:
            self._idle.append((stream, unread))
        else:
            stream.cancel()

    def close_idle_streams(self) -> None:
        while idle := self.take_idle_stream():
            idle[0].cancel()

    async def next(self, replies: Replies, give_up_at: float | None = None) -> bytes | None:
        """The next message of a call, or `None` at its end."""
        wait = Wait(replies, give_up_at or time.monotonic() + self.limit)
        try:
            if wait.give_up_at < math.inf:
                if _IS_IN_A_HURRY.get():
                    wait.give_up_at = 0
                self._watchdog.add(wait)
            return await replies.next()
        except Error as error:
            self.blame(error)
            if wait.has_given_up and isinstance(error, CutOffError):
                why = "does not answer, or cannot reach its store or a sequencer"
                raise TimeUpError(f"retry_for has passed, and {self.address} {why}") from None
            raise
        finally:
            self._watchdog.waits.discard(wait)

    async def expect(self, replies: Replies, reply: type[M], give_up_at: float | None = None) -> M:
        """The next message of a stream that should not end."""
        if (message := await self.next(replies, give_up_at)) is None:
            self.blame(closed := CutOffError(f"{self.address} closed the stream"))
            raise closed
        return reply.FromString(message)

    async def greet(self) -> str | None:
        """Makes a call that needs no store and changes nothing. Returns the node's cluster."""
        stream = self.connection.duplex("Transact", None)
        try:
            await stream.send(_kv.TransactRequest(rollback={}).SerializeToString())
            await self.expect(stream, _kv.TransactResponse, math.inf)
            self.greeted_as = await stream.cluster()
            return self.greeted_as
        except Error as error:
            self.blame(error)
            raise
        finally:
            stream.cancel()

    async def ask_for_cluster(self) -> str | None:
        """Has the node read its store, and returns the cluster that it found there."""
        request = _kv.VersionAtRequest(time_ms=END_OF_TIME).SerializeToString()
        answers = self.connection.stream("VersionAt", request, None)
        await self.expect(answers, _kv.VersionAtResponse, math.inf)
        return await answers.cluster()

    def probe_if_due(self) -> None:
        """If the node has failed, finds out in the background whether it is well again."""
        is_due = self.failed_at and time.monotonic() >= self.failed_at + PROBE_PAUSE
        if is_due and (self._probe is None or self._probe.done()):
            self._probe = self._runtime.spawn(self._run_probe(self.failed_at))

    async def _run_probe(self, failed_at: float) -> None:
        if not await self._is_well():
            self.failed_at = time.monotonic()
        elif self.failed_at == failed_at:
            self.failed_at = 0.0

    async def _is_well(self) -> bool:
        try:
            # The health check alone is not enough, because a node takes seconds to notice that its
            # store has stopped answering.
            await self.ask_for_cluster()
            return await self.connection.stream(HEALTH_CHECK, b"", None).next() == SERVING
        except Error as error:
            # Any other refusal shows that the node answers.
            return not isinstance(error, UnavailableError)

    async def close(self) -> None:
        self._watchdog.close()
        self.close_idle_streams()
        await self.connection.close()
