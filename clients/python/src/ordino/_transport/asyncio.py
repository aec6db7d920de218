"""Waiting on the running event loop."""

import asyncio
from collections.abc import Awaitable, Callable, Collection, Coroutine
from typing import Any, Generic, TypeVar

from .._credentials import Target
from .grpc_asyncio import GrpcConnection
from .native import LoopWaiter

T = TypeVar("T")


class _Resumable(Generic[T]):
    def __init__(self, start: Callable[[], asyncio.Task[T]]) -> None:
        self._start = start
        self._task: asyncio.Task[T] | None = None

    async def wait(self, seconds: float | None) -> T:
        while True:
            task = self._task = self._task or self._start()
            # Unlike awaiting the task, this does not pass a cancellation on to it.
            await asyncio.wait([task], timeout=seconds)
            if not task.done():
                raise TimeoutError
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


class _Lock(asyncio.Lock):
    async def hold(self, work: Callable[[], Awaitable[T]]) -> T:
        async with self:
            return await work()

    def is_held(self) -> bool:
        return self.locked()


class _Loop:
    def current(self) -> object:
        return asyncio.get_running_loop()

    def watch(self, file: int, callback: Callable[[], None]) -> Callable[[], object]:
        loop = asyncio.get_running_loop()
        loop.add_reader(file, callback)
        return lambda: loop.remove_reader(file)

    def event(self) -> asyncio.Event:
        return asyncio.Event()

    async def wait(self, event: asyncio.Event) -> None:
        await event.wait()

    async def let_others_run(self) -> None:
        await asyncio.sleep(0)


class AsyncioRuntime:
    def __init__(self) -> None:
        self._tasks: set[asyncio.Task[Any]] = set()
        """Keeps the tasks alive, since the event loop holds only weak references to them."""

    def connect_with_grpcio(self, target: Target) -> GrpcConnection:
        return GrpcConnection(target)

    def native_waiter(self) -> LoopWaiter:
        return LoopWaiter(_Loop())

    def event(self) -> _Event:
        return _Event()

    def lock(self) -> _Lock:
        return _Lock()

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
