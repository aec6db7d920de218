"""Following the commits to a range of keys, on whichever node is up."""

import time
from typing import Self

from . import _kv
from ._errors import Error, InvalidError, MisconfiguredError
from ._node import Node
from ._nodes import Backoff, Nodes
from ._transport import Replies
from ._values import Change, Point, value_of
from ._writes import Seconds, to_seconds

QUIET = 2.0
"""A node sends a message at least each second. It is suspected after this many."""


class Watcher:
    """Iterates over commits, in order, each once. If its node fails, it resumes on another.

    If a step fails or is cancelled, nothing is lost, and the iteration can go on.
    """

    def __init__(self, nodes: Nodes, request: _kv.WatchRequest, progress: bool) -> None:
        self._nodes = nodes
        self._rest = request
        self._progress = progress
        self._feed: tuple[Node, Replies] | None = None
        self._is_closed = False
        self._steps = nodes.runtime.resumable(self._step)

    @property
    def cursor(self) -> Point:
        """Every commit up to here has been given out. Pass it as `after` to resume."""
        return Point(self._rest.after_version, self._rest.stamp)

    def close(self) -> None:
        """Ends the iteration, even one that is waiting."""
        self._is_closed = True
        self._hang_up()

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Change:
        if (change := await self._next(None)) is None:
            raise StopAsyncIteration
        return change

    async def next(self, timeout: Seconds | None = None) -> Change | None:  # noqa: ASYNC109
        """The next change, or `None` if none comes within `timeout`. Nothing is lost either way."""
        try:
            change = await self._next(None if timeout is None else to_seconds(timeout))
        except TimeoutError:
            return None
        if change is None:
            raise InvalidError("the watcher is closed")
        return change

    async def _next(self, seconds: float | None) -> Change | None:
        """Returns `None` once the watcher is closed."""
        deadline = None if seconds is None or seconds > 2**32 else time.monotonic() + seconds
        while not self._is_closed:
            change = await self._steps.wait(deadline and max(deadline - time.monotonic(), 0))
            if change is None:
                break
            # Move the cursor here and not in the step, which may end while no caller is waiting.
            self._move_to(change.point)
            if change.writes or self._progress:
                return change
        return None

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        self.close()

    async def _step(self) -> Change | None:
        """The next commit or progress mark, or `None` once it is closed."""
        backoff = Backoff(self._nodes)
        while not self._is_closed:
            try:
                return await self._receive(*(self._feed or await self._resume()))
            except Error as error:
                if not self._is_closed:
                    await backoff.wait(error)
        self._hang_up()
        return None

    async def _resume(self) -> tuple[Node, Replies]:
        async def open_on(node: Node) -> tuple[Node, Replies]:
            feed = node, node.stream("Watch", self._rest)
            self._feed = feed
            # The first message is a progress mark. It fixes the start of a watch "from now", but
            # does not show that the watch is advancing.
            self._move_to((await self._receive(*feed)).point)
            return feed

        return await self._nodes.on_any(open_on)

    async def _receive(self, node: Node, messages: Replies) -> Change:
        writes: dict[bytes, bytes | None] = {}
        previous: list[bytes | None] = []
        try:
            while True:
                give_up_at = time.monotonic() + max(node.limit, QUIET)
                message = await node.expect(messages, _kv.WatchResponse, give_up_at)
                writes.update((write.key, value_of(write)) for write in message.writes)
                previous += map(value_of, message.previous)
                if not message.more:
                    break
            if self._rest.previous and len(previous) != len(writes):
                raise MisconfiguredError(f"{node.address} runs a release with no previous values")
        except BaseException:
            messages.cancel()
            self._feed = None
            raise
        point = Point(message.version, message.stamp)
        return Change(
            point=point, writes=writes, previous=dict(zip(writes, previous, strict=False))
        )

    def _move_to(self, point: Point) -> None:
        self._rest.after_version, self._rest.stamp = point.version, point.stamp

    def _hang_up(self) -> None:
        feed, self._feed = self._feed, None
        if feed is not None:
            feed[1].cancel()
