"""The `Transact` stream of one transaction. The stream may have served earlier transactions."""

import contextlib
import threading
import time
from collections import deque
from collections.abc import Awaitable, Callable
from typing import Literal

from . import _kv
from ._errors import CutOffError, Error, InvalidError, MisconfiguredError, TimeUpError, from_failure
from ._nesting import has_inner_commit
from ._node import Node
from ._nodes import ANSWER_TIME, Backoff
from ._transport import Duplex, Runtime

UNANSWERED = 256
"""The most calls sent before their answers are read.

With no bound, both ends could block on writing.
"""
KEPT_BYTES = 256 << 10
"""A stream keeps a buffer as large as its largest message. Past this size, it is not used again."""
CLOSED_WITHIN = 1.0
"""A kept stream that fails within this many seconds had probably been closed while it was idle."""

INTERRUPTED = "the transaction ended when a call of it was interrupted"

_NO_ANSWER = _kv.TransactResponse()
_ROLLBACK = _kv.TransactRequest(rollback={}).SerializeToString()


def _not_cached(_: object) -> Literal[False]:
    return False


class Channel:
    """Sends calls in order. The first that fails ends the transaction, and the rest fail alike."""

    def __init__(
        self, runtime: Runtime, node: Node, begin: _kv.BeginRequest, backoff: Backoff
    ) -> None:
        self.node = node
        self.backoff = backoff
        self.begun: _kv.BeginResponse | None = None
        self.failure: Error | None = None
        self.cached: Callable[[object], bytes | Literal[False] | None] = _not_cached
        """Makes a plain get from an embedded node's memory, or else returns `False`."""
        self._has_only_read = True
        self._queued = deque([_kv.TransactRequest(begin=begin)])
        self._stream: Duplex | None = None
        self._unread = 0
        """The answers on the stream that belong to earlier transactions."""
        self._state: Literal["new", "busy", "open", "ended"] = "new"
        """What the transaction is on the node. It is busy during a call, and after a failed one."""
        self._is_reusable = True
        self._lock = runtime.lock()
        self._ending = threading.Lock()
        """Lets only one thread give the stream back."""

    def check(self) -> None:
        if self.failure is not None:
            raise self.failure

    def note_write(self) -> None:
        """From now on, a get must wait for what the client has queued or buffered."""
        self._has_only_read, self.cached = False, _not_cached

    def queue(self, call: _kv.TransactRequest) -> None:
        """Queues `call`, to be sent with the next call that needs an answer."""
        self.note_write()
        self._queued.append(call)

    def skip_strict_begin(self) -> None:
        """Makes the begin optimistic, unless a call has been made or is under way."""
        with contextlib.suppress(IndexError):
            if (first := self._queued[0]).HasField("begin"):
                first.begin.optimistic = True

    async def wait_for_earlier_calls(self) -> None:
        async def check() -> None:
            self.check()

        await self._lock.hold(check)

    def call(self, call: _kv.TransactRequest | None) -> Awaitable[_kv.TransactResponse]:
        """Sends what is queued, and then `call`. Returns the last answer."""
        return self._lock.hold(lambda: self._call(call))

    async def _call(self, call: _kv.TransactRequest | None) -> _kv.TransactResponse:
        # If another thread ends the transaction from here on, it cancels this stream.
        stream = self._stream
        self.check()
        if self._state == "busy" or (stream is None and self._state != "new"):
            self.end(Error(INTERRUPTED))
            self.check()
        try:
            self._state = "busy"
            # One by one, since another thread may be adding to the queue.
            calls = [self._queued.popleft() for _ in range(len(self._queued))]
            calls += [] if call is None else [call]
            answer = await (self._begin(calls) if stream is None else self._exchange(stream, calls))
        except BaseException as error:
            self.node.blame(error)
            # If it was cancelled, its answer would be taken for the next call's.
            self.end(error if isinstance(error, Error) else Error(INTERRUPTED))
            raise
        self._state = "ended" if answer.WhichOneof("answer") in ("commit", "rollback") else "open"
        if self.failure is not None:
            # Another thread has ended the transaction, perhaps before it had a stream.
            self.end()
        if self._has_only_read and self._stream is not None:
            self.cached = self._stream.cached or _not_cached
            if not self._has_only_read:
                # Another thread has written meanwhile.
                self.note_write()
        return answer

    async def _begin(self, calls: list[_kv.TransactRequest]) -> _kv.TransactResponse:
        if has_inner_commit():
            # A snapshot that lacks that commit would look like a nested conflict.
            calls[0].begin.optimistic = False
        if kept := self.node.take_idle_stream():
            (self._stream, self._unread), started = kept, time.monotonic()
            failed_at = self.node.failed_at
            try:
                return await self._exchange(self._stream, calls)
            except CutOffError as error:
                # No commit is among the calls, because a commit waits for the begin's answer.
                is_slow = (
                    isinstance(error, TimeUpError) or time.monotonic() > started + CLOSED_WITHIN
                )
                if is_slow or self.begun is not None or self.failure is not None:
                    raise
                kept[0].cancel()
                self.node.failed_at = failed_at
        self._stream, self._unread = self.node.new_stream(), 0
        return await self._exchange(self._stream, calls)

    async def _exchange(
        self, stream: Duplex, calls: list[_kv.TransactRequest]
    ) -> _kv.TransactResponse:
        answer = _NO_ANSWER
        for first in range(0, len(calls), UNANSWERED):
            some = calls[first : first + UNANSWERED]
            for call in some:
                await stream.send(message := call.SerializeToString())
                self._is_reusable &= len(message) <= KEPT_BYTES
            while self._unread:
                await self.node.next(stream, self.backoff.give_up_at())
                self._unread -= 1
            for call in some:
                kind = call.WhichOneof("call")
                give_up_at = self.backoff.give_up_at() + ANSWER_TIME * (kind == "commit")
                answer = await self.node.expect(stream, _kv.TransactResponse, give_up_at)
                if answer.WhichOneof("answer") != kind:
                    if answer.HasField("failure"):
                        raise from_failure(answer.failure)
                    raise MisconfiguredError("the server does not answer as an Ordino node does")
                if kind == "begin":
                    self.begun = answer.begin
                    self.backoff.note_answer()
                elif kind in ("get", "get_many", "scan"):
                    self._is_reusable &= answer.ByteSize() <= KEPT_BYTES
        return answer

    def end(self, failure: Error | None = None) -> None:
        """Rolls back whatever is open, and lets go of the stream."""
        self.note_write()
        self.failure = self.failure or failure or InvalidError("the transaction has ended")
        with self._ending:
            stream, self._stream = self._stream, None
        if stream is None:
            return
        # A call that another thread starts from now on sees the failure, and sends nothing.
        is_free = (
            self._state in ("open", "ended") and self._is_reusable and not self._lock.is_held()
        )
        if is_free and (self._state == "ended" or stream.send_now(_ROLLBACK)):
            self.node.keep_idle_stream(stream, int(self._state == "open"))
        else:
            stream.cancel()
