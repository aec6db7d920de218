"""Waiting by blocking a thread, or a greenlet. These coroutines never suspend."""

import threading
import time
from collections.abc import Awaitable, Callable, Collection, Coroutine
from concurrent import futures
from importlib import import_module
from typing import Any, Generic, TypeVar

from .._credentials import Target
from . import is_patched_by_gevent
from .grpc_blocking import GrpcConnection
from .native import LoopWaiter, ThreadWaiter, Waiter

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


class _Lock:
    def __init__(self) -> None:
        self._lock = threading.Lock()

    async def hold(self, work: Callable[[], Awaitable[T]]) -> T:
        with self._lock:
            return await work()

    def is_held(self) -> bool:
        return self._lock.locked()


class _Resumable(Generic[T]):
    """A wait with no time limit makes the call itself. Any other wait needs a thread for it."""

    def __init__(self, runtime: "BlockingRuntime", step: Callable[[], Coroutine[Any, Any, T]]):
        self._runtime, self._step = runtime, step
        self._job: futures.Future[T] | None = None

    async def wait(self, seconds: float | None) -> T:
        if self._job is None and seconds is None:
            return await self._step()
        job = self._job = self._job or self._runtime.spawn(self._step())
        if not futures.wait([job], seconds).done:
            raise TimeoutError
        self._job = None
        return job.result()


class _Hub:
    """The event loop of gevent."""

    def current(self) -> object:
        return import_module("gevent").get_hub()

    def watch(self, file: int, callback: Callable[[], None]) -> Callable[[], object]:
        watcher = import_module("gevent").get_hub().loop.io(file, 1)
        watcher.start(callback)
        return lambda: (watcher.stop(), watcher.close())

    def event(self) -> Any:
        return import_module("gevent.event").Event()

    async def wait(self, event: Any) -> None:
        event.wait()

    async def let_others_run(self) -> None:
        import_module("gevent").sleep(0)


class _Event(threading.Event):
    async def wait_for(self, seconds: float) -> bool:
        return self.wait(max(seconds, 0))


class BlockingRuntime:
    def event(self) -> _Event:
        return _Event()

    def connect_with_grpcio(self, target: Target) -> GrpcConnection:
        return GrpcConnection(target)

    def native_waiter(self) -> Waiter:
        # A wait that blocked its thread would stop every greenlet.
        has_greenlets = is_patched_by_gevent("threading") or is_patched_by_gevent("socket")
        return LoopWaiter(_Hub()) if has_greenlets else ThreadWaiter()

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
        return _Resumable(self, step)
