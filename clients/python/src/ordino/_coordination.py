"""Leases, locks and queues, as coroutines. Each of their calls is safe to send again."""

import contextlib
import math
import threading
import time
from collections.abc import Awaitable, Callable
from typing import Self, TypeVar

from google.protobuf.message import Message

from . import _kv
from ._errors import Error, ExpiredError, InvalidError, OutcomeUnknownError, UnavailableError
from ._node import Node
from ._nodes import Backoff, Nodes
from ._transport import Event
from ._transport import Job as Task
from ._values import Job
from ._writes import HasId, Seconds, lasting, milliseconds, to_seconds

M = TypeVar("M", bound=Message)
T = TypeVar("T")

RENEWALS = 3
"""How many times a lease is renewed in each time to live."""
PATIENCE = 9
"""A renewal that has no answer after this fraction of the time to live goes to the next node too."""
COPIES = 6
"""The most renewals of one lease that are under way at once."""
LONGEST_WAIT_MS = 30_000


async def _call(nodes: Nodes, method: str, request: Message, reply: type[M]) -> M:
    """Makes a call on one node after another, until it is answered."""

    async def send(node: Node) -> M:
        try:
            give_up_at = backoff.give_up_at() if backoff else time.monotonic() + nodes.limit
            wait = min(getattr(request, "wait_ms", 0), LONGEST_WAIT_MS) / 1000
            return await node.call(method, request, reply, give_up_at + wait)
        except OutcomeUnknownError as error:
            raise UnavailableError(str(error)) from None

    # The time for retries starts at the first failure, since a call may wait for long before that.
    backoff: Backoff | None = None
    while True:
        try:
            return await nodes.on_any(send)
        except Error as error:
            backoff = backoff or Backoff(nodes)
            await backoff.wait(error)


async def _wait(limit: Seconds | None, look: Callable[[int], Awaitable[T | None]]) -> T | None:
    """Calls `look`, with the milliseconds that are left, until it finds something or time is up."""
    deadline = time.monotonic() + (math.inf if limit is None else to_seconds(limit))
    while True:
        found = await look(milliseconds(max(deadline - time.monotonic(), 0)))
        if found is not None or time.monotonic() >= deadline:
            return found


class Lease:
    """A time to live that many keys share. When it ends, one commit deletes them all.

    As a context manager, it starts, keeps itself alive in the background, and is revoked on exit.
    If this process dies, it ends `ttl` after its last renewal.
    """

    def __init__(self, nodes: Nodes, ttl: Seconds) -> None:
        self._nodes = nodes
        self._ttl_ms = milliseconds(ttl)
        self._running: tuple[int, Event] | None = None
        """The id, and an event that is set when the lease is known to have ended."""

    @property
    def id(self) -> int:
        """Names the lease on any node. Another process can pass it to `put` as `lease`."""
        if self._running is None:
            raise InvalidError("the lease has not been started; use it as a context manager")
        return self._running[0]

    @property
    def has_ended(self) -> bool:
        """Whether it was revoked, or was found to have run out. It can end before this says so."""
        return self._running is not None and self._running[1].is_set()

    async def start(self) -> None:
        """Starts the lease and its renewals. The context manager calls this."""
        if self._running is not None and not self.has_ended:
            raise InvalidError("the lease has been started already")
        request = _kv.GrantLeaseRequest(ttl_ms=self._ttl_ms)
        granted = await _call(self._nodes, "GrantLease", request, _kv.GrantLeaseResponse)
        self._running = granted.lease, self._nodes.runtime.event()
        self._nodes.keep_until_closed(self._running[1])
        self._nodes.runtime.spawn(self._keep_alive(*self._running))

    async def revoke(self) -> None:
        """Ends the lease, and deletes its keys. The context manager calls this."""
        if self._running is not None:
            lease, ended = self._running
            ended.set()
            request = _kv.RevokeLeaseRequest(lease=lease)
            await _call(self._nodes, "RevokeLease", request, _kv.RevokeLeaseResponse)

    async def __aenter__(self) -> Self:
        await self.start()
        return self

    async def __aexit__(self, raised: type[BaseException] | None, *_: object) -> None:
        # The lease runs out anyway, so a failure to revoke it must not hide the block's own error.
        with contextlib.suppress(*([] if raised is None else [Error])):
            await self.revoke()

    async def _keep_alive(self, lease: int, ended: Event) -> None:
        runtime, ttl = self._nodes.runtime, self._ttl_ms / 1000
        copies: list[Task[None]] = []
        due = time.monotonic() + ttl / RENEWALS
        while not await ended.wait_for(due - time.monotonic()):
            started, copies = time.monotonic(), [copy for copy in copies if not copy.done()]
            if len(copies) < COPIES:
                copies.append(runtime.spawn(self._renew(lease, ended)))
            await runtime.wait_for_one(copies[-1:], ttl / PATIENCE)
            due = started + ttl / RENEWALS if copies[-1].done() else started

    async def _renew(self, lease: int, ended: Event) -> None:
        request = _kv.RenewLeaseRequest(lease=lease)
        with contextlib.suppress(Error):
            try:
                await _call(self._nodes, "RenewLease", request, _kv.RenewLeaseResponse)
            except ExpiredError:
                ended.set()


class Lock:
    """A lock across transactions and processes. Callers get it in the order in which they asked.

    As a context manager, it is acquired and released. A holder that is paused or cut off loses the
    lock without knowing, so make each transaction that the lock protects `require` it.
    """

    def __init__(self, nodes: Nodes, name: bytes, ttl: Seconds, timeout: Seconds | None) -> None:
        self.name = name
        self.lease = Lease(nodes, ttl)
        """The lease on which the lock is held. Keys that are put on it end with the lock."""
        self._nodes = nodes
        self._timeout = timeout
        self._fence: int | None = None
        self._turn = threading.Lock()
        """Held from the acquire to the release, for threads or tasks that share this object."""
        self._turn_ended = nodes.runtime.event()
        self._release = contextlib.AsyncExitStack()

    @property
    def fence(self) -> int:
        """The fencing version. It is higher for each later holder of the lock."""
        if self._fence is None:
            raise InvalidError("the lock has not been acquired; use it as a context manager")
        return self._fence

    async def acquire(self) -> None:
        """Waits for the lock. Raises `TimeoutError` if the timeout passes first."""
        has_turn, undo = False, contextlib.AsyncExitStack()

        async def look(wait_ms: int) -> int | None:
            nonlocal has_turn
            if not has_turn:
                if not self._turn.acquire(blocking=False):
                    await self._turn_ended.wait_for(min(wait_ms, LONGEST_WAIT_MS) / 1000)
                    return None
                has_turn, self._turn_ended = True, self._nodes.runtime.event()
                undo.callback(self._turn_ended.set)
                undo.callback(self._turn.release)
                await undo.enter_async_context(self.lease)
            request = _kv.LockRequest(name=self.name, lease=self.lease.id, wait_ms=wait_ms)
            answer = await _call(self._nodes, "Lock", request, _kv.LockResponse)
            return answer.fence if answer.HasField("fence") else None

        async with undo:
            if (fence := await _wait(self._timeout, look)) is None:
                raise TimeoutError(f"the lock {self.name!r} was not free in time")
            self._fence, self._release = fence, undo.pop_all()

    async def release(self) -> None:
        """Releases the lock, if it has been acquired."""
        await self.__aexit__(None, None, None)

    async def __aenter__(self) -> Self:
        await self.acquire()
        return self

    async def __aexit__(
        self, kind: type[BaseException] | None, raised: BaseException | None, *_: object
    ) -> None:
        await self._release.pop_all().__aexit__(kind, raised, None)


class Queue:
    """A queue of jobs. It needs no creating, and an empty queue takes no space.

    Add jobs with a transaction's `push`. Finish each claimed job with `acknowledge`, in the
    transaction that does its work.
    """

    def __init__(self, nodes: Nodes, name: bytes) -> None:
        self.name = name
        self._nodes = nodes

    async def claim(
        self,
        timeout: Seconds | None = None,  # noqa: ASYNC109
        *,
        ttl: Seconds | None = None,
        lease: HasId | int | None = None,
    ) -> Job | None:
        """Claims one of the oldest free jobs. Returns `None` if none is free within `timeout`.

        The claim lasts for `ttl` seconds, 30 by default, or as long as `lease` does. A job that is
        not acknowledged by then is free again.
        """

        async def look(wait_ms: int) -> Job | None:
            request = _kv.ClaimRequest(queue=self.name, wait_ms=wait_ms, hold=lasting(ttl, lease))
            answer = await _call(self._nodes, "Claim", request, _kv.ClaimResponse)
            job = Job(queue=self.name, id=answer.job.id, value=answer.job.value)
            return job if answer.HasField("job") else None

        return await _wait(timeout, look)
