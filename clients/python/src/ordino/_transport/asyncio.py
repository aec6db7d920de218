"""gRPC calls on the running event loop."""

import asyncio
from collections.abc import Callable, Collection, Coroutine
from contextlib import suppress
from typing import Any, Generic, TypeVar

import grpc

from .._credentials import Target
from .._errors import CutOffError, Error, from_status
from . import CHANNEL_OPTIONS, cluster_in, headers, path_of

T = TypeVar("T")


def _error(address: str, error: grpc.aio.AioRpcError | asyncio.CancelledError) -> Error:
    if isinstance(error, grpc.aio.AioRpcError):
        trailers: Any = error.trailing_metadata()
        return from_status(address, error.code(), error.details(), list(trailers or ()))
    # gRPC raises this too when it is only the call that was cancelled, as by a close.
    task = asyncio.current_task()
    if task is None or task.cancelling():
        raise error
    return CutOffError(f"{address}: the call was cancelled")


class _Stream:
    def __init__(self, address: str, call: Any) -> None:
        self._address = address
        self._call = call

    async def next(self) -> bytes | None:
        try:
            message = await self._call.read()
        except (grpc.aio.AioRpcError, asyncio.CancelledError) as error:
            raise _error(self._address, error) from None
        return message if isinstance(message, bytes) else None

    async def cluster(self) -> str | None:
        return cluster_in(await self._call.initial_metadata())

    def cancel(self) -> None:
        self._call.cancel()


class _Duplex(_Stream):
    def __init__(self, address: str, call: Any, reopen: Callable[[], _Stream]) -> None:
        """`reopen` makes the same call with one empty request."""
        super().__init__(address, call)
        self._reopen = reopen
        self._has_answered = False

    async def send(self, message: bytes) -> None:
        try:
            with suppress(asyncio.InvalidStateError):
                await self._call.write(message)
        except grpc.aio.AioRpcError as error:
            if error.code() == grpc.StatusCode.INTERNAL and not self._has_answered:
                # If a node refuses a call during a write, gRPC loses the reason. So ask again.
                await self._reopen().next()
            raise _error(self._address, error) from None
        except asyncio.CancelledError as error:
            raise _error(self._address, error) from None

    async def next(self) -> bytes | None:
        message = await super().next()
        self._has_answered = True
        return message


class _Connection:
    def __init__(self, target: Target) -> None:
        self._address = target.address
        self._target = target
        self._channel: Any = (
            grpc.aio.insecure_channel(target.address, CHANNEL_OPTIONS)
            if target.tls is None
            else grpc.aio.secure_channel(target.address, target.tls, CHANNEL_OPTIONS)
        )

    async def call(self, method: str, request: bytes, cluster: str | None) -> bytes:
        try:
            reply: bytes = await self._channel.unary_unary(path_of(method))(
                request, metadata=headers(self._target, cluster)
            )
        except (grpc.aio.AioRpcError, asyncio.CancelledError) as error:
            raise _error(self._address, error) from None
        return reply

    def stream(self, method: str, request: bytes, cluster: str | None) -> _Stream:
        call = self._channel.unary_stream(path_of(method))
        return _Stream(self._address, call(request, metadata=headers(self._target, cluster)))

    def duplex(self, method: str, cluster: str | None) -> _Duplex:
        call = self._channel.stream_stream(path_of(method))(metadata=headers(self._target, cluster))
        return _Duplex(self._address, call, lambda: self.stream(method, b"", cluster))

    async def close(self) -> None:
        await self._channel.close(None)


class _Resumable(Generic[T]):
    def __init__(self, start: Callable[[], asyncio.Task[T]]) -> None:
        self._start = start
        self._task: asyncio.Task[T] | None = None

    async def wait(self) -> T:
        while True:
            task = self._task = self._task or self._start()
            # Unlike awaiting the task, this does not pass a cancellation on to it.
            await asyncio.wait([task])
            if self._task is task:
                self._task = None
                return task.result()


class _Event(asyncio.Event):
    async def wait_for(self, seconds: float) -> bool:
        try:
            async with asyncio.timeout(seconds):
                return await self.wait()
        except TimeoutError:
            return False


class AsyncioRuntime:
    def __init__(self) -> None:
        self._tasks: set[asyncio.Task[Any]] = set()
        """Keeps the tasks alive, since the event loop holds only weak references to them."""

    def connect(self, target: Target) -> _Connection:
        return _Connection(target)

    def event(self) -> _Event:
        return _Event()

    def lock(self) -> asyncio.Lock:
        return asyncio.Lock()

    async def sleep(self, seconds: float) -> None:
        await asyncio.sleep(seconds)

    def spawn(self, work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._forget)
        return task

    def _forget(self, task: asyncio.Task[Any]) -> None:
        self._tasks.discard(task)
        # Asking for the exception keeps asyncio from logging it if nobody waits for the task.
        if not task.cancelled():
            task.exception()

    async def wait_for_one(self, jobs: Collection[Any], seconds: float | None) -> None:
        await asyncio.wait(jobs, timeout=seconds, return_when=asyncio.FIRST_COMPLETED)

    def resumable(self, step: Callable[[], Coroutine[Any, Any, T]]) -> _Resumable[T]:
        return _Resumable(lambda: self.spawn(step()))
