"""One node: the calls to it, and whether it is healthy."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TypeVar

from google.protobuf.message import Message

from . import _kv
from ._errors import CutOffError, Error, OutcomeUnknownError, UnavailableError, WrongClusterError
from ._transport import Connection, Duplex, Job, Replies, Runtime

M = TypeVar("M", bound=Message)

PROBE_PAUSE = 1.0
"""The least seconds from a node's failure to the next probe of it."""
END_OF_TIME = 2**64 - 1
"""The time that asks `VersionAt` for the newest version."""
HEALTH_CHECK = "/grpc.health.v1.Health/Check"
SERVING = b"\x08\x01"
"""The answer of a node that is healthy."""


@dataclass
class Cluster:
    """The client's cluster. Once a node has reported its name, every call sends that name."""

    name: str | None = None
    named_by: str = ""
    """The address of the node that reported the name."""


class Node:
    def __init__(self, address: str, connection: Connection, cluster: Cluster) -> None:
        self.address = address
        self.connection = connection
        self.greeted_as: str | None = None
        """The node's cluster name, as of when the client connected or last saw a renaming."""
        self.failed_at = 0.0
        """When it last failed, or 0 if a probe has found it well since."""
        self._cluster = cluster
        self._probe: Job[None] | None = None

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Marks this node as failed if the block raises an error that is the node's fault."""
        try:
            yield
        except WrongClusterError:
            raise
        except (UnavailableError, OutcomeUnknownError):
            self.failed_at = time.monotonic()
            raise

    async def call(self, method: str, request: Message, reply: type[M]) -> M:
        with self.blamed():
            sent = request.SerializeToString()
            return reply.FromString(await self.connection.call(method, sent, self._cluster.name))

    def stream(self, method: str, request: Message) -> Replies:
        return self.connection.stream(method, request.SerializeToString(), self._cluster.name)

    def transact(self) -> Duplex:
        return self.connection.duplex("Transact", self._cluster.name)

    async def expect(self, replies: Replies, reply: type[M]) -> M:
        """The next message of a stream that should not end."""
        with self.blamed():
            message = await replies.next()
            if message is None:
                raise CutOffError(f"{self.address} closed the stream")
            return reply.FromString(message)

    async def greet(self) -> str | None:
        """Makes a call that needs no store and changes nothing. Returns the node's cluster."""
        stream = self.connection.duplex("Transact", None)
        try:
            with self.blamed():
                await stream.send(_kv.TransactRequest(rollback={}).SerializeToString())
            await self.expect(stream, _kv.TransactResponse)
            self.greeted_as = await stream.cluster()
            return self.greeted_as
        finally:
            stream.cancel()

    async def ask_for_cluster(self) -> str | None:
        """Has the node read its store, and returns the cluster that it found there."""
        request = _kv.VersionAtRequest(time_ms=END_OF_TIME).SerializeToString()
        # As a stream, which shows the headers of the answer.
        answers = self.connection.stream("VersionAt", request, None)
        await self.expect(answers, _kv.VersionAtResponse)
        return await answers.cluster()

    def probe_if_due(self, runtime: Runtime) -> None:
        """If the node has failed, finds out in the background whether it is well again."""
        is_due = self.failed_at and time.monotonic() >= self.failed_at + PROBE_PAUSE
        if is_due and (self._probe is None or self._probe.done()):
            self._probe = runtime.spawn(self._run_probe(self.failed_at))

    async def _run_probe(self, failed_at: float) -> None:
        try:
            # The health check alone is not enough, because a node takes seconds to notice that its
            # store has stopped answering.
            await self.ask_for_cluster()
            is_well = await self.connection.call(HEALTH_CHECK, b"", None) == SERVING
        except Error as error:
            # Any other refusal shows that the node answers.
            is_well = not isinstance(error, UnavailableError)
        if not is_well:
            self.failed_at = time.monotonic()
        elif self.failed_at == failed_at:
            self.failed_at = 0.0
