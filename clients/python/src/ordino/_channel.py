"""The `Transact` stream of one transaction."""

import contextlib
from collections import deque

from . import _kv
from ._errors import Error, InvalidError, from_failure
from ._nesting import has_inner_commit
from ._node import Node
from ._transport import Duplex, Runtime

UNANSWERED = 256
"""The most calls sent before their answers are read.

With no bound, both ends could block on writing.
"""


class Channel:
    """Sends calls in order. The first that fails ends the transaction, and the rest fail alike."""

    def __init__(self, runtime: Runtime, node: Node, begin: _kv.BeginRequest) -> None:
        self.node = node
        self.begun: _kv.BeginResponse | None = None
        self.failure: Error | None = None
        self._queued = deque([_kv.TransactRequest(begin=begin)])
        self._stream: Duplex | None = None
        self._lock = runtime.lock()

    def check(self) -> None:
        if self.failure is not None:
            raise self.failure

    def queue(self, call: _kv.TransactRequest) -> None:
        """Queues `call`, to be sent with the next call that needs an answer."""
        self._queued.append(call)

    def skip_strict_begin(self) -> None:
        """Makes the begin optimistic, unless a call has been made or is under way."""
        with contextlib.suppress(IndexError):
            if (first := self._queued[0]).HasField("begin"):
                first.begin.optimistic = True

    async def wait_for_earlier_calls(self) -> None:
        async with self._lock:
            self.check()

    async def call(self, call: _kv.TransactRequest | None) -> _kv.TransactResponse:
        """Sends what is queued, and then `call`. Returns the last answer."""
        async with self._lock:
            self.check()
            # One by one, since another thread may be adding to the queue.
            calls = [self._queued.popleft() for _ in range(len(self._queued))]
            if self._stream is None and has_inner_commit():
                # A snapshot that lacks that commit would look like a nested conflict.
                calls[0].begin.optimistic = False
            calls += [] if call is None else [call]
            try:
                with self.node.blamed():
                    return await self._exchange(calls)
            except BaseException as error:
                # If it was cancelled, its answer would be taken for the next call's.
                interrupted = Error("the transaction ended when a call of it was interrupted")
                self.end(error if isinstance(error, Error) else interrupted)
                raise

    async def _exchange(self, calls: list[_kv.TransactRequest]) -> _kv.TransactResponse:
        stream = self._stream = self._stream or self.node.transact()
        answer = _kv.TransactResponse()
        for first in range(0, len(calls), UNANSWERED):
            some = calls[first : first + UNANSWERED]
            for call in some:
                await stream.send(call.SerializeToString())
            for _ in some:
                answer = await self.node.expect(stream, _kv.TransactResponse)
                if answer.HasField("failure"):
                    raise from_failure(answer.failure)
                if answer.HasField("begin"):
                    self.begun = answer.begin
        return answer

    def end(self, failure: Error | None = None) -> None:
        """Closes the stream, which rolls back whatever is open on it."""
        self.failure = self.failure or failure or InvalidError("the transaction has ended")
        if self._stream is not None:
            self._stream.cancel()
