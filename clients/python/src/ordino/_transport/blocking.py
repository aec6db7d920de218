"""gRPC calls that block. These coroutines never suspend."""

import threading
import time
import weakref
from collections.abc import Callable, Collection, Coroutine, Iterator
from concurrent import futures
from functools import partial
from queue import SimpleQueue
from typing import Any, Generic, TypeVar

import grpc

from .._credentials import Target
from .._errors import Error, from_status
from . import CHANNEL_OPTIONS, cluster_in, headers, path_of

T = TypeVar("T")


def run(coroutine: Coroutine[Any, Any, T]) -> T:
    """Runs a coroutine that waits for nothing but this runtime."""
    try:
        coroutine.send(None)
    except StopIteration as done:
        result: T = done.value
        return result
    coroutine.close()
    raise RuntimeError("a blocking call tried to suspend")


def _error(address: str, error: grpc.RpcError) -> Error:
    trailers: Any = error.trailing_metadata()
    return from_status(address, error.code(), error.details(), trailers)


class _Replies:
    def __init__(self, address: str, call: Any) -> None:
        self._address = address
        self._call = call

    async def next(self) -> bytes | None:
        try:
            message: bytes | None = next(self._call, None)
        except grpc.RpcError as error:
            raise _error(self._address, error) from None
        return message

    async def cluster(self) -> str | None:
        return cluster_in(self._call.initial_metadata())

    def cancel(self) -> None:
        self._call.cancel()


class _Duplex(_Replies):
    def __init__(self, address: str, method: Callable[[Iterator[bytes]], object]) -> None:
        self._requests: SimpleQueue[bytes | None] = SimpleQueue()
        requests: Iterator[bytes] = iter(self._requests.get, None)
        super().__init__(address, method(requests))
        # gRPC has a thread waiting on the queue, which must end even if this is only dropped.
        self._end = weakref.finalize(self, self._requests.put, None)

    async def send(self, message: bytes) -> None:
        self._requests.put(message)

    def cancel(self) -> None:
        super().cancel()
        self._end()


class _Connection:
    def __init__(self, target: Target) -> None:
        self._address = target.address
        self._target = target
        self._channel: Any = (
            grpc.insecure_channel(target.address, CHANNEL_OPTIONS)
            if target.tls is None
            else grpc.secure_channel(target.address, target.tls, CHANNEL_OPTIONS)
        )

    async def call(self, method: str, request: bytes, cluster: str | None) -> bytes:
        try:
            reply: bytes = self._channel.unary_unary(path_of(method))(
                request, metadata=headers(self._target, cluster)
            )
        except grpc.RpcError as error:
            raise _error(self._address, error) from None
        return reply

    def stream(self, method: str, request: bytes, cluster: str | None) -> _Replies:
        call = self._channel.unary_stream(path_of(method))
        return _Replies(self._address, call(request, metadata=headers(self._target, cluster)))

    def duplex(self, method: str, cluster: str | None) -> _Duplex:
        call = self._channel.stream_stream(path_of(method))
        return _Duplex(self._address, partial(call, metadata=headers(self._target, cluster)))

    async def close(self) -> None:
        self._channel.close()


class _Lock:
    def __init__(self) -> None:
        self._lock = threading.Lock()

    async def __aenter__(self) -> None:
        self._lock.acquire()

    async def __aexit__(self, *_: object) -> None:
        self._lock.release()


class _Resumable(Generic[T]):
    """Nothing cancels a blocking wait, so each wait is one call."""

    def __init__(self, step: Callable[[], Coroutine[Any, Any, T]]) -> None:
        self._step = step

    async def wait(self) -> T:
        return await self._step()


class _Event(threading.Event):
    async def wait_for(self, seconds: float) -> bool:
        return self.wait(max(seconds, 0))


class BlockingRuntime:
    def event(self) -> _Event:
        return _Event()

    def connect(self, target: Target) -> _Connection:
        return _Connection(target)

    def lock(self) -> _Lock:
        return _Lock()

    async def sleep(self, seconds: float) -> None:
        time.sleep(seconds)  # noqa: ASYNC251

    def spawn(self, work: Coroutine[Any, Any, T]) -> futures.Future[T]:
        job: futures.Future[T] = futures.Future()

        def finish() -> None:
            try:
                job.set_result(run(work))
            except Exception as error:  # noqa: BLE001
                job.set_exception(error)

        threading.Thread(target=finish, name="ordino", daemon=True).start()
        return job

    async def wait_for_one(self, jobs: Collection[Any], seconds: float | None) -> None:
        futures.wait(jobs, seconds, futures.FIRST_COMPLETED)

    def resumable(self, step: Callable[[], Coroutine[Any, Any, T]]) -> _Resumable[T]:
        return _Resumable(step)
