"""Calls through `grpcio` that block. These coroutines never suspend."""

import _queue
import functools
import os
import queue
import sys
import threading
import weakref
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import grpc

from .._credentials import Target
from .._errors import from_status
from . import CHANNEL_OPTIONS, cluster_in, grpc_credentials, headers, is_patched_by_gevent, path_of

T = TypeVar("T")


def _has_greenlets() -> bool:
    return is_patched_by_gevent("threading")


def _new_queue() -> Any:
    """gevent can patch queues and leave threads alone. Its queues do not work between threads."""
    return queue.SimpleQueue() if _has_greenlets() else _queue.SimpleQueue()


class _Shield:
    """Runs the main thread's calls of `grpcio` in other threads.

    Ctrl-C raises an exception in the main thread, between any two steps. Inside `grpcio` that can
    leave a lock held, which blocks every later call on the connection. The exit stops other threads
    in the same way, so from then on the main thread must not touch `grpcio` at all.
    """

    def __init__(self) -> None:
        self._idle: list[queue.SimpleQueue[Any]] = []
        self._process = os.getpid()
        self._held: dict[int, list[Any]] = {}
        self._dropped: queue.SimpleQueue[int | None] = _new_queue()
        if not _has_greenlets():
            self._start_thread(functools.partial(_hold, self._held, self._dropped))

    def holder_for(self, owner: object) -> list[Any]:
        """A list that another thread empties once `owner` is gone.

        A call or a channel takes its lock when it is deleted, so the main thread must not delete it.
        """
        holder: list[Any] = []
        if not _has_greenlets():
            self._held[id(holder)] = holder
            weakref.finalize(owner, self._dropped.put, id(holder)).atexit = False
        return holder

    def run(self, function: Callable[[], T]) -> T:
        is_main = threading.current_thread() is threading.main_thread()
        # No other thread runs at the exit, and the child of a fork has none of the helpers.
        has_helpers = not sys.is_finalizing() and self._process == os.getpid()
        if not is_main or not has_helpers or _has_greenlets():
            return function()
        work = self._idle.pop() if self._idle else self._start_helper()
        if work is None:
            return function()
        done: queue.SimpleQueue[tuple[T, BaseException | None]] = _new_queue()
        work.put((function, done))
        result, error = done.get()
        if error is not None:
            raise error
        return result

    def _start_helper(self) -> "queue.SimpleQueue[Any] | None":
        work: queue.SimpleQueue[Any] = _new_queue()

        def serve(function: Callable[[], object], done: "queue.SimpleQueue[Any]") -> None:
            outcome: tuple[object, BaseException | None]
            try:
                outcome = function(), None
            except BaseException as error:  # noqa: BLE001
                outcome = None, error
            self._idle.append(work)
            done.put(outcome)

        def help_until_closed() -> None:
            while (task := work.get()) is not None:
                serve(*task)
                del task

        return work if self._start_thread(help_until_closed) else None

    def _start_thread(self, work: Callable[[], None]) -> bool:
        try:
            threading.Thread(target=work, name="ordino", daemon=True).start()
        except RuntimeError:
            # From Python 3.12 on, a handler of `atexit` cannot start a thread.
            return False
        return True

    def close(self) -> None:
        self._dropped.put(None)
        while self._idle:
            self._idle.pop().put(None)


def _hold(held: dict[int, list[Any]], dropped: "queue.SimpleQueue[int | None]") -> None:
    """The exit does not unwind this thread, so whatever it still holds is never deleted."""
    for key in iter(dropped.get, None):
        held.pop(key).clear()


class _Stream:
    cached = None

    def __init__(self, connection: "GrpcConnection", start: Callable[[], object]) -> None:
        self._address, self._shield = connection.target.address, connection.shield
        self._call = self._shield.holder_for(self)
        self._shield.run(lambda: self._call.append(start()))

    async def next(self) -> bytes | None:
        message = self._shield.run(self._receive)
        if isinstance(message, Exception):
            raise message
        return message

    def _receive(self) -> bytes | Exception | None:
        """Returns an error in place of raising it, because `grpcio`'s error is the call itself."""
        try:
            message: bytes | None = next(self._call[0], None)
        except grpc.RpcError as error:
            error.__traceback__ = None
            trailers: Any = error.trailing_metadata()
            details = dict(trailers or ()).get("grpc-status-details-bin")
            return from_status(self._address, error.code().name, error.details(), details)
        return message

    async def cluster(self) -> str | None:
        return cluster_in(self._shield.run(lambda: self._call[0].initial_metadata()))

    def cancel(self) -> None:
        if not sys.is_finalizing():
            self._shield.run(lambda: self._call[0].cancel())


class _Duplex(_Stream):
    def __init__(
        self, connection: "GrpcConnection", start: Callable[[Iterator[bytes]], object]
    ) -> None:
        self._requests: queue.SimpleQueue[bytes | None] = _new_queue()
        # gRPC has a thread waiting on the queue, which must end even if this is only dropped.
        self._end = weakref.finalize(self, self._requests.put, None)
        self._end.atexit = False
        requests: Iterator[bytes] = iter(self._requests.get, None)
        super().__init__(connection, lambda: start(requests))

    async def send(self, message: bytes) -> None:
        self.send_now(message)

    def send_now(self, message: bytes) -> bool:
        self._requests.put(message)
        return True

    def cancel(self) -> None:
        self._end()
        super().cancel()


@functools.cache
def _cooperate_with_gevent() -> None:
    """Otherwise `grpcio` waits in C, where no other greenlet can run."""
    from grpc.experimental import gevent  # type: ignore[import-untyped,unused-ignore]

    gevent.init_gevent()


class GrpcConnection:
    def __init__(self, target: Target) -> None:
        if _has_greenlets():
            _cooperate_with_gevent()
        self.target, self.shield = target, _Shield()
        weakref.finalize(self, self.shield.close)
        tls = grpc_credentials(target)
        self._channel: Any = (
            grpc.insecure_channel(target.address, CHANNEL_OPTIONS)
            if tls is None
            else grpc.secure_channel(target.address, tls, CHANNEL_OPTIONS)
        )
        self.shield.holder_for(self).append(self._channel)

    def stream(self, method: str, request: bytes, cluster: str | None) -> _Stream:
        path, metadata = path_of(method), headers(self.target, cluster)
        return _Stream(self, lambda: self._channel.unary_stream(path)(request, metadata=metadata))

    def duplex(self, method: str, cluster: str | None) -> _Duplex:
        path, metadata = path_of(method), headers(self.target, cluster)
        return _Duplex(
            self, lambda sent: self._channel.stream_stream(path)(sent, metadata=metadata)
        )

    async def close(self) -> None:
        if not sys.is_finalizing():
            self.shield.run(self._channel.close)
        self.shield.close()
