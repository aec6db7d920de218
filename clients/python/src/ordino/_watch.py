"""Following the commits to a range of keys, on whichever node is up."""

from typing import Self

from . import _kv
from ._errors import Error
from ._nodes import Node, Nodes, Patience
from ._transport import Replies
from ._values import Change, Point, value_of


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
        while (change := await self._step()) is not None:
            if change.writes or self._progress:
                return change
        raise StopAsyncIteration

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        self.close()

    async def _step(self) -> Change | None:
        """The next commit or progress mark, or `None` once it is closed."""
        patience = Patience(self._nodes)
        while not self._is_closed:
            try:
                return await self._receive(*(self._feed or await self._resume()))
            except Error as error:
                if not self._is_closed:
                    await patience.bear(error)
        self._hang_up()
        return None

    async def _resume(self) -> tuple[Node, Replies]:
        async def open_on(node: Node) -> tuple[Node, Replies]:
            feed = node, node.connection.stream("Watch", self._rest.SerializeToString())
            self._feed = feed
            # The first message is a mark. It settles "from now", and is no sign of progress.
            await self._receive(*feed)
            return feed

        return await self._nodes.on_any(open_on)

    async def _receive(self, node: Node, messages: Replies) -> Change:
        writes: dict[bytes, bytes | None] = {}
        try:
            while True:
                message = await node.expect(messages, _kv.WatchResponse)
                writes.update((write.key, value_of(write)) for write in message.writes)
                if not message.more:
                    break
        except BaseException:
            messages.cancel()
            self._feed = None
            raise
        self._rest.after_version, self._rest.stamp = message.version, message.stamp
        return Change(point=self.cursor, writes=writes)

    def _hang_up(self) -> None:
        feed, self._feed = self._feed, None
        if feed is not None:
            feed[1].cancel()
